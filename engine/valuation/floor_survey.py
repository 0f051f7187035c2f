"""Finding when a value that an option floors at 0 is near it, which is where it has a kink."""

import math
from collections.abc import Mapping

import numpy as np

from ultimo.engine.features.options import options_until, steps_with_options
from ultimo.engine.features.surrender_values import SurrenderValues
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import inlined, lean_kernel
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.solver.cash_flows import SummedFlow
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis
from ultimo.engine.valuation.model import Model


def find_kinks(model: Model, technical: Chain, edges: Floats) -> None:
    """Widen a window to the times of kinks. Its ``edges`` are durations, [2, model point].

    ``technical`` is the chain of the technical basis on the grid of the survey. The reserve itself
    counts if there are free policies, whose factor changes quickly where the reserve is small.
    """
    options, offered = model.product.options, {own.rate for own in model.option_rates}
    is_floored = "surrender" in offered and options.floor and options.surrender_of == "reserve"
    if not (is_floored or "free_policy" in offered):
        return
    steps = steps_with_options(model.product, technical.grid)
    grid, basis = technical.grid.head(steps), DiscretisedBasis.on(model, model.technical, technical)
    drivers = [driver for driver in model.technical_drivers if driver.kind != DriverKind.BONUS]
    reserves, swing = basis.reserves_by_driver(drivers, point_steps=steps), _swing(basis, grid)
    until = options_until(model.product).duration(grid.policies)

    def look_at(
        parts: Mapping[AmountDriver, Floats], left_out: DriverKind | None, swing: Floats
    ) -> None:
        value = np.zeros((2, *swing.shape))
        for driver, part in parts.items():
            if driver.kind != left_out:
                value += part * grid.policies.weight(driver)
        _find_zeros(grid.start, grid.length, until, value, swing, edges)

    if "free_policy" in offered:
        parts = {driver: own.at_points_of(steps)[:, 0] for driver, own in reserves.items()}
        look_at(parts, DriverKind.KEPT, swing)
    if is_floored:
        values = SurrenderValues(model.product, grid, reserves)
        parts = values.parts(Timing.WITHIN_STEP)
        swing = swing * values.by_year(options.surrender_share, Timing.WITHIN_STEP)
        look_at(parts, None, swing)
        if "free_policy" in offered and any(options.surrender_charge):
            look_at(parts, DriverKind.STOPS, swing)


def _swing(technical: DiscretisedBasis, grid: Grid) -> Floats:
    """The jump of the first state's reserve at a summed instalment, [step, model point]."""
    swing = np.zeros_like(grid.start)
    for flow in technical.flows:
        if isinstance(flow, SummedFlow) and flow.state == 0:
            own, dates = flow.instalments, flow.instalments.dates
            size = np.abs(own.size * grid.policies.weight(flow.driver))
            last = dates.first + dates.number / dates.frequency
            is_paid = (grid.end > dates.first) & (grid.start < last)
            swing += (
                size * is_paid * (1.0 if own.factor is None else np.abs(own.factor[: len(swing)]))
            )
    return swing


@lean_kernel
def _find_zeros(
    start: Floats, length: Floats, until: Floats, value: Floats, swing: Floats, edges: Floats
) -> None:
    """Widen the window ``edges`` to the times at which ``value`` is within its ``swing`` of 0.

    The value is taken to be linear in each step, through its values at the Gauss points.
    Nothing is looked for after the durations ``until``.
    """
    for n in range(len(swing)):
        for i in range(start.shape[1]):
            middle = 0.5 * (value[0, n, i] + value[1, n, i])
            rise = math.sqrt(3) * (value[1, n, i] - value[0, n, i])
            margin = swing[n, i] + 0.05 * abs(rise)
            if (
                abs(middle) < margin + 0.5 * abs(rise)
                and length[n, i] > 0
                and start[n, i] < until[i] - TOLERANCE
            ):
                zero, reach = 0.0, 1.0
                if abs(rise) > 1e-3 * margin:
                    zero, reach = -middle / rise, margin / abs(rise)
                opens = start[n, i] + length[n, i] * max(0.5 + zero - reach, 0.0)
                closes = start[n, i] + length[n, i] * min(0.5 + zero + reach, 1.0)
                widen(edges, i, opens, closes)


@inlined
def widen(edges: Floats, model_point: int, opens: float, closes: float) -> None:
    """Make a model point's window, whose ``edges`` are [2, model point], contain another."""
    edges[0, model_point] = min(edges[0, model_point], opens)
    edges[1, model_point] = max(edges[1, model_point], closes)
