"""The forward solution of a semi-Markov system, and the probabilities of cohorts that it keeps."""

from dataclasses import dataclass

import numpy as np

from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.simd import SIMD_WIDTH, padded
from ultimo.engine.spells.forward import follow_cohorts
from ultimo.engine.spells.layout import Space, System
from ultimo.engine.spells.profiles import Profiles


@dataclass(frozen=True, eq=False)
class Followed:
    """The ``means``, ``kept_at`` and ``kept`` of ``follow_cohorts``, for a ``span`` of a system."""

    span: tuple[int, int]
    means: Floats
    kept_at: Floats
    kept: Floats

    @classmethod
    def of(
        cls,
        system: System,
        profiles: Profiles,
        at: Flags | None = None,
        span: tuple[int, int] | None = None,
    ) -> "Followed":
        """Solve the forward equation, and keep the cohorts ``at`` some [step, model point]."""
        span = span or (0, system.nodes.shape[1])
        kept_at = np.zeros_like(system.nodes) if at is None else padded(at.astype(np.float64))
        vectors = slice(span[0] // SIMD_WIDTH, span[1] // SIMD_WIDTH)
        kept = np.empty((0 if at is None else places_for(system, at)[vectors].sum(), SIMD_WIDTH))
        means, space = (
            np.zeros((len(system.state_of), 2, *kept_at.shape)),
            Space.of(system, profiles),
        )
        used = follow_cohorts(system, profiles, space, span, means, kept_at, kept)
        return cls(span, means, kept_at, kept[:used])


def places_for(system: System, at: Flags) -> Ints:
    """The most places that the cohorts at some nodes can take, by vector of model points."""
    is_kept = np.logical_or.reduceat(at, np.arange(0, at.shape[1], SIMD_WIDTH), axis=1)
    return np.asarray((2 * np.arange(len(at)) + 1) @ is_kept) * len(system.horizon)
