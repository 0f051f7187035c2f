"""The change in the best estimate, at every future year, when some payments become dearer then.

With prices I(s) on the basis and J(s) under a higher inflation, a payment b(s) that is shocked from
time t on by a factor f becomes f b(s) (J(s) / I(s)) (I(t) / J(t)). The last ratio does not depend
on s, so one backward solution for b J / I serves every t.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.capital.position import Position, scaled_flows
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.indexation import Inflation, price_index
from ultimo.engine.products.payments import Payment
from ultimo.engine.solver.cash_flows import Flow, SummedFlow
from ultimo.engine.solver.instalments import Instalments
from ultimo.engine.solver.thiele import solve_together


@dataclass(frozen=True)
class PaymentShock:
    """The flows that ``is_hit`` times ``factor``, with ``more_inflation`` if they inflate."""

    is_hit: Callable[[Flow], bool]
    factor: float
    more_inflation: float = 0.0
    inflates: Callable[[Payment | None], bool] = lambda _: True


def changes(position: Position, shocks: Sequence[PaymentShock]) -> list[Floats]:
    """For each shock, the expected change in the best estimate at each whole year."""
    parts = [(k, *part) for k, shock in enumerate(shocks) for part in _parts(position, shock)]
    found = [np.zeros_like(position.years) for _ in shocks]
    if parts:
        solved = solve_together(position.chain, position.discounts, [part[1] for part in parts])
        for (k, _, scale), reserves in zip(parts, solved, strict=True):
            found[k] += scale * position.total(position.by_year(reserves.discounted))
    return found


def _parts(position: Position, shock: PaymentShock) -> list[tuple[list[Flow], Floats | float]]:
    """Sets of flows whose values, each times a number for every year, add up to the change."""
    level: list[Flow] = []
    by_inflation: dict[float | Inflation, list[Flow]] = {}
    for flow in filter(shock.is_hit, position.flows):
        if shock.more_inflation and shock.inflates(flow.payment):
            by_inflation.setdefault(flow.payment.inflation if flow.payment else 0.0, []).append(
                flow
            )
        else:
            level.append(flow)
    rest = scaled_flows(level, shock.factor - 1)
    parts: list[tuple[list[Flow], Floats | float]] = []
    for usual, flows in by_inflation.items():
        more = shock.more_inflation
        higher = usual.plus(more) if isinstance(usual, Inflation) else usual + more
        rest += scaled_flows(flows, -1.0)
        rebased = price_index(usual, position.years) / price_index(higher, position.years)
        parts.append((_inflated(position, flows, usual, higher), shock.factor * rebased))
    return [*parts, (rest, 1.0)] if rest else parts


def _inflated(
    position: Position, flows: Iterable[Flow], usual: float | Inflation, higher: float | Inflation
) -> list[Flow]:
    """Flows that grow with the ``usual`` inflation, as they are with the ``higher`` one."""
    grid, series, ratios = position.grid, dict[int, Instalments](), dict[object, Floats]()

    def inflated(flow: Flow) -> Flow:
        if isinstance(flow, SummedFlow):
            own = flow.instalments
            return replace(
                flow, instalments=series.setdefault(id(own), replace(own, inflation=higher))
            )
        key = flow.timing if flow.paid is None else id(flow.paid)
        if key not in ratios:
            if flow.paid is not None:
                time = flow.paid
            elif flow.timing == Timing.WITHIN_STEP:
                time = grid.point_times
            else:
                time = grid.node_times[1:] if flow.timing.is_at_end else grid.time
            ratios[key] = price_index(higher, time) / price_index(usual, time)
        return replace(flow, amount=flow.amount * ratios[key])

    return [inflated(flow) for flow in flows]
