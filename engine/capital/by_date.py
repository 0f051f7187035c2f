"""Shocking the rates of a policy's options only at the dates at which that raises its value."""

from dataclasses import replace

from ultimo.engine.capital.position import Position
from ultimo.engine.capital.rate_shocks import Shocks, under
from ultimo.engine.capital.strains import Strains
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Flags
from ultimo.engine.products.policies import Policies
from ultimo.engine.solver.markov_chain import Edge
from ultimo.engine.valuation.blocks import blocks
from ultimo.engine.valuation.model import Model


def rise_by_date(model: Model, policies: Policies, shocks: Shocks) -> float:
    """The rise in the policies' market value under ``shocks`` to the rates of their options.

    A shock that raises a rate acts while taking the option raises the unshocked value, and one
    that lowers it while taking the option lowers that value.
    """
    dates = (date for shock in shocks.values() for date in shock.dates)
    has_units = bool(policies.bonus_units.any())
    model = replace(model, bonus=has_units, extra_dates=(*model.extra_dates, *dates))
    own = (Position.of(b, b.market.flows) for b in blocks(model, policies, by_amounts=True))
    return sum(_rise(position, shocks) for position in own)


def _rise(position: Position, shocks: Shocks) -> float:
    strains = Strains(position)

    def is_adverse(edge: Edge, timing: Timing) -> Flags:
        shock = shocks[edge.transition.rate]
        is_up = shock.factor > 1 or shock.add > 0
        return (strains.raises_value if is_up else strains.lowers_value)(edge, timing)

    shocked = position.by_year(under(position, shocks, is_adverse).discounted)
    return float(position.adverse(shocked - position.values)[0])
