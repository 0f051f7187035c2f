"""Cash flows under a treaty, made from a policy's gross ones: original terms, and commission.

They are for a policy that is wholly ceded. ``CededModel`` counts each policy by its share.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.payments import Annuity
from ultimo.engine.solver.cash_flows import CashFlow, Flow, SummedFlow, with_nodes_apart
from ultimo.engine.solver.escalation import by_policy_year


def on_original_terms(gross: Iterable[Flow]) -> list[Flow]:
    """The premiums and all benefits, surrender values included. The insurer keeps its costs."""
    return [flow for flow in gross if flow.category in ("premium", "benefit")]


def commission_on(ceded: Iterable[Flow], shares: tuple[float, ...], grid: Grid) -> Iterator[Flow]:
    """The reinsurer's commission: the ``shares`` by policy year of the premiums that it gets."""
    premiums = (flow for flow in ceded if flow.category == "premium" and any(shares))
    for flow in with_nodes_apart(premiums):
        share = by_policy_year(shares, _earned_at(flow, grid))
        yield replace(scaled(flow, -share), category="commission")


def _earned_at(flow: Flow, grid: Grid) -> Floats:
    """A duration within the policy year that each premium is for, [step, model point].

    A premium in arrears that falls on an anniversary, or a sum at the term, is for the year before.
    """
    if isinstance(flow, SummedFlow) or flow.timing not in (Timing.AFTER_VALUE, Timing.BEFORE_VALUE):
        return grid.middle
    in_arrears = isinstance(flow.payment, Annuity) and not flow.payment.in_advance
    is_late = in_arrears | (grid.start > grid.policies.term - NUDGE)
    return grid.start + NUDGE * (1 - 2 * is_late)


def scaled(flow: Flow, factor: Floats) -> Flow:
    """A flow from ``with_nodes_apart`` times a ``factor``, [step, model point]."""
    if isinstance(flow, CashFlow):
        return replace(flow, amount=flow.amount * factor)
    own = flow.instalments
    both = factor if own.factor is None else own.factor * factor
    return replace(flow, instalments=replace(own, factor=both))
