"""Today's values of risks with one state that share timings, found without keeping any step.

The arithmetic is that of ``kolmogorov``. Only mortality is laid lane by lane, and a table of
constant forces only once for each of its own steps.
"""

from dataclasses import dataclass

import numpy as np

from ultimo.engine.grid.broadcast import Spread
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.products.dates import Dates
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.product import DEAD, Transition
from ultimo.engine.rates.base import Rate
from ultimo.engine.solver.cash_flows import Flow
from ultimo.engine.solver.magnus_one_state import Exposure, swept_values
from ultimo.engine.solver.markov_chain import EXIT, Chain, edge_of, is_personal
from ultimo.engine.valuation.model import Model


@dataclass(frozen=True, eq=False)
class Sweep:
    """What the lanes of some timings share. ``mortality`` is laid on a ``coarse`` grid."""

    death: Transition
    mortality: Rate
    coarse: Grid
    flows: tuple[Flow, ...]
    exposures: Ints
    table: Floats

    @classmethod
    def of(cls, model: Model, chain: Chain, flows: tuple[Flow, ...]) -> "Sweep | None":
        """From the market basis, laid by timing.

        None unless the exits are death, at an intensity, and at most one that a timing shares.
        """
        rates, grid = model.market.transitions(model.product), chain.grid
        own = [edge for edge in chain.edges if is_personal(edge.transition, rates[edge.transition])]
        others = [edge for edge in chain.edges if edge not in own]
        if len(chain.states) > 1 or len(own) != 1 or len(others) > 1:
            return None
        death, mortality = own[0].transition, rates[own[0].transition]
        if death.target != DEAD or own[0].mass is not None:
            return None
        table = np.empty((5 + 2 * len(flows), *grid.start.shape))
        table[0], table[1] = grid.length, grid.middle
        lapse = others[0].rates if others else {}
        table[2:4], table[4] = lapse.get("during", 0.0), lapse.get("mass", 0.0)
        exposures = np.empty(len(flows), dtype=np.int64)
        for k, flow in enumerate(flows):
            worth = table[5 + 2 * k : 7 + 2 * k] if flow.slot == "during" else table[5 + 2 * k]
            np.multiply(flow.amount, flow.discount, out=worth)
            worth[0] *= flow.slot != "before"
            exposures[k] = Exposure.DEATHS if flow.edge is own[0] else _exposure(flow)
        if mortality.is_stepwise:
            # Lives of a timing share the model's dates by age, but need not share their birthdays.
            by_age = (dates for dates in model.dates if dates.by_age)
            own_dates = (dates for dates in mortality.dates if not dates.by_age)
            grid = Grid.through(grid.policies, (*by_age, *own_dates, Dates(death.until)))
        return cls(death, mortality, grid, flows, exposures, table)

    def values(self, columns: Ints, risks: Policies) -> list[tuple[Flow, Floats]] | None:
        """Each flow with its value for ``risks`` of these timings; None if a rate is large."""
        spread = Spread.of(self.coarse, columns)
        grid = spread.grid(self.coarse, risks)
        forces = edge_of(self.death, self.mortality, grid, 0, EXIT, ()).intensity
        if forces is None:
            return None
        values = swept_values(forces, self.coarse.end, self.table, self.exposures, spread)
        return None if values is None else list(zip(self.flows, values, strict=True))


def _exposure(flow: Flow) -> Exposure:
    if flow.slot == "during":
        return Exposure.LAPSES if flow.edge else Exposure.YEARS
    return Exposure.LAPSES_AT_END if flow.edge else Exposure.LIVES
