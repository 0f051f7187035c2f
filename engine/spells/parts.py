"""Taking a rate apart into what depends on the time in the state, and what is done to that.

Scaling, limiting, shifting, improving and adding a rate are all affine in it. So evaluating the
whole rate once with 0 and once with 1 in place of a part gives the rest, and the part's factor. A
shock to a yearly probability is not affine. It counts as a part itself, is taken apart in turn, and
is applied to each cohort's own intensity.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ultimo.engine.bases.probability_shocks import ProbabilityShock, Shocked
from ultimo.engine.errors import ModelError
from ultimo.engine.grid.time_grid import Grid, Steps
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.rates.base import Derived, Rate
from ultimo.engine.rates.laws import Makeham
from ultimo.engine.rates.time_in_state import ByTimeInState, inner_rates, parts_by_time_in_state

_NOTHING = Makeham(0.0)


@dataclass(frozen=True, eq=False)
class CohortShock:
    """A ``shock`` to the intensity rest + factor × v, where v is a cohort's value so far.

    ``inputs`` is [6, step, model point]: the rest and the factor at the two Gauss points, 1 where
    the shock acts, and the mortality loading that it is applied after.
    """

    shock: ProbabilityShock
    inputs: Floats

    @property
    def terms(self) -> tuple[float, float, float, float]:
        """The shock's numbers, as ``shock_values`` takes them."""
        own, staying = self.shock, self.shock.staying_factor
        return own.factor, own.add, own.max_change, -1.0 if staying is None else staying


@dataclass(frozen=True, eq=False)
class Part:
    """A part of a rate: ``factor`` [point, step, model point] times the ``shape`` after ``shocks``.

    The shape is read as for lives with these ``issue_ages``, which an age shift may have changed.
    """

    shape: ByTimeInState
    issue_ages: Floats
    shocks: tuple[CohortShock, ...]
    factor: Floats


@dataclass(frozen=True)
class _Probe(Derived):
    """Stands in for a part, and notes the steps that it is asked about."""

    seen: list[Steps] = field(default_factory=list)

    def intensity(self, steps: Steps) -> Floats | None:
        self.seen.append(steps)
        return self.rate.intensity(steps)


def without_parts(rate: Rate) -> Rate:
    """A rate with 0 in place of all that depends on the time in the state."""
    return _replaced(rate, lambda _: _NOTHING)


def parts_of(rate: Rate, beyond_rest: Callable[[Rate], Floats], grid: Grid) -> Iterator[Part]:
    """Take a rate apart. ``beyond_rest`` gives an intensity less that of ``without_parts``."""
    found: list[Rate] = []
    _replaced(rate, lambda own: found.append(own) or own)  # type: ignore[func-returns-value]
    for k, own in enumerate(found):
        probe = _Probe((own.times if isinstance(own, ByTimeInState) else None) or Makeham(1.0))
        stand_ins = iter([probe if n == k else _NOTHING for n in range(len(found))])
        factor = beyond_rest(_replaced(rate, lambda _, rest=stand_ins: next(rest)))  # type: ignore[misc]
        if isinstance(own, ByTimeInState):
            yield Part(own, probe.seen[0].policies.issue_age, (), factor)
        else:
            assert isinstance(own, Shocked)
            yield replace(_under_shock(own, probe.seen[0], grid), factor=factor)


def _under_shock(shocked: Shocked, steps: Steps, grid: Grid) -> Part:
    """The one part of a shocked rate, with that shock as its last."""

    def intensity(rate: Rate) -> Floats:
        found = rate.intensity(steps)
        assert found is not None
        return grid.padded(found)

    rest, now, shock = (
        intensity(without_parts(shocked.rate)),
        steps.policies.duration,
        shocked.shock,
    )
    part, *others = parts_of(shocked.rate, lambda own: intensity(own) - rest, grid)
    if others:
        raise ModelError(
            "a shock to probabilities cannot act on a sum of two rates by time in a state; "
            "give them as one table, or use scale"
        )
    acts = grid.padded(steps.between(now + shock.since, now + shock.until).open.astype(np.float64))
    loading = np.ones_like(acts) * (steps.policies.mortality_loading if shocked.is_loaded else 1.0)
    inputs = np.stack([*rest, *part.factor, acts, loading])
    return replace(part, shocks=(*part.shocks, CohortShock(shock, inputs)))


def _replaced(rate: Rate, change: Callable[[Rate], Rate]) -> Rate:
    """The rate with each outermost part replaced, in order."""
    if not parts_by_time_in_state(rate):
        return rate
    if isinstance(rate, ByTimeInState | Shocked):
        return change(rate)
    inner = {name: _replaced(own, change) for name, own in inner_rates(rate)}
    return replace(rate, **inner)  # type: ignore[type-var]
