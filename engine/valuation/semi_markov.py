"""A basis on which rates or payments depend on the time in a state, as the stages read it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.features.refunds import with_refunds
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.policies import AmountDriver
from ultimo.engine.solver.cash_flows import CashFlow, written_out
from ultimo.engine.solver.discounts import Discounts
from ultimo.engine.spells.equivalent import Equivalent
from ultimo.engine.spells.reserves import spell_reserves
from ultimo.engine.spells.system import Spells
from ultimo.engine.valuation.blocks import Block
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis, Held
from ultimo.engine.valuation.model import Model


@dataclass(frozen=True, eq=False, kw_only=True)
class SemiMarkovBasis(DiscretisedBasis):
    """A discretised basis whose chain and flows are the ``equivalent`` Markov ones.

    Its probabilities and expected cash flows are those of the semi-Markov model, and so is its
    reserve at the valuation date in the model point's own state. Its later ``reserves`` add up to
    the right expected value on this basis, but none is that of a particular life; the methods here
    give those. ``in_full`` has the cash flows without their terms by time in the state.
    """

    equivalent: Equivalent
    in_full: tuple[CashFlow, ...]

    @classmethod
    def solved(cls, model: Model, basis: Basis, grid: Grid) -> "SemiMarkovBasis":
        """Discretise the model's product, and solve the forward equation for the means."""
        payments, discounts = model.payments(basis), Discounts(basis.interest, grid)
        weighs_reserves = basis is model.market and not model.has_one_value
        keeps_at = _period_starts(model, grid) if weighs_reserves else None
        equivalent = Equivalent(Spells.of(model.product, basis, payments, grid), keeps_at)
        chain, paid = equivalent.chain, model.benefits_paid
        flows = with_refunds(model.product, payments, chain, discounts, benefits_paid=paid)
        in_full = written_out(flows)
        return cls(
            chain, discounts, equivalent.expected(in_full), equivalent=equivalent, in_full=in_full
        )

    @property
    def cash_flows_if_staying(self) -> tuple[CashFlow, ...]:
        """The cash flows with the amounts for a life whose present spell never ends."""
        return tuple(map(self.equivalent.unbroken, self.in_full))

    def reserves_if_staying(self, driver: AmountDriver, reserves: Floats) -> Floats:
        """The discounted reserves of a life whose present spell has not ended."""
        flows = self._weighted(lambda own: float(own == driver))
        return spell_reserves(self.equivalent.spells, flows).unbroken

    def mean_reserves(self, held: Held, lives: DiscretisedBasis, at: Flags) -> Floats:
        """The mean discounted reserve of the lives in each state, [state, step, model point].

        The lives entered their states as the basis ``lives`` expects. Only the nodes ``at``, [step,
        model point], are filled.
        """
        assert isinstance(lives, SemiMarkovBasis)
        spells = self.equivalent.spells
        return spell_reserves(spells, self._weighted(held), lives.equivalent, at).mean

    def _weighted(self, held: Held) -> Iterator[tuple[CashFlow, Floats | float]]:
        """The cash flows ``in_full`` that anything is held of, each with those units."""
        return ((own, held(own.driver)) for own in self.in_full if np.any(held(own.driver)))


def _period_starts(model: Model, grid: Grid) -> Flags:
    """Which nodes start a reporting period, [step, model point]; a term counts only once."""
    periods = grid.time * model.periods_per_year
    is_start = np.abs(periods - np.round(periods)) < 2 * NUDGE * model.periods_per_year
    return is_start & (np.arange(len(periods))[:, None] < grid.steps)


def mean_technical_reserves(block: Block, held: Held) -> Floats:
    """The mean discounted technical reserve of the lives that the market basis has in each state.

    It is [state, step, model point], for the units ``held``, at the start of each reporting period.
    """
    at = _period_starts(block.model, block.grid)
    means = block.technical.mean_reserves(held, block.market, at)
    # Today's reserves are the published ones to the last digit, not just to the solver's error.
    today = (own.discounted[:, 0] * held(d) for d, own in block.technical_reserves.items())
    means[:, 0] = sum(today, np.zeros_like(means[:, 0]))
    return means
