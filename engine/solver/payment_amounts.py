"""The amounts of one payment on a grid, per unit of its driver and as if it were certain.

Arrays are [step, model point], after an axis of Gauss points for what varies within a step.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.products.indexation import price_index
from ultimo.engine.products.payments import Annuity, ExpenseRule, LumpSum, Payment
from ultimo.engine.products.policies import Policies
from ultimo.engine.solver.discounts import Discounts, undiscounted
from ultimo.engine.solver.escalation import escalation, has_steps
from ultimo.engine.solver.instalments import InstalmentDates, Instalments


def _instalments(annuity: Annuity, policies: Policies) -> tuple[Floats, int, Floats]:
    """The first duration, the frequency and the number of an annuity's instalments."""
    assert annuity.frequency != "continuous"
    (start, stop), frequency = annuity.window(policies), annuity.frequency
    if annuity.in_advance:
        first, number = start, np.ceil((stop - start - TOLERANCE) * frequency)
    else:
        first, number = start + 1 / frequency, np.floor((stop - start + TOLERANCE) * frequency)
    return first, frequency, np.maximum(number, 0.0)


def _sized(payment: Payment, policies: Policies, number: Floats, amount: Floats) -> Floats:
    """Apply to ``amount``, in place, the rule of an expense that is due so many times."""
    if payment.rule.total_of:
        amount *= total_premiums(payment.rule, policies)
    if payment.rule.spread_years:
        amount /= np.clip(number, 1, payment.rule.spread_years)
    return amount


def inside_steps(annuity: Annuity, discounts: Discounts) -> Instalments:
    """The instalments of an annuity that are not on a node."""
    grid, policies = discounts.grid, discounts.grid.policies
    key = annuity.moments, annuity.frequency, annuity.in_advance
    if key not in grid.known:
        grid.known[key] = InstalmentDates.on(grid, *_instalments(annuity, policies))
    dates: InstalmentDates = grid.known[key]
    size = np.full(len(policies), annuity.sign * annuity.amount / dates.frequency)
    size = _sized(annuity, policies, dates.number, size)
    level = Instalments(dates, size, discounts, None, annuity.inflation)
    if not (has_steps(annuity) and dates.steps):
        return level
    head = grid.head(dates.steps.stop)
    factor = escalation(annuity, policies, head.middle, annuity.window(policies)[0])
    return replace(level, factor=grid.padded(np.broadcast_to(factor, head.start.shape)))


def amounts_in_state(payment: Payment, discounts: Discounts) -> Iterator[tuple[Timing, Floats]]:
    """The amounts of an annuity or a lump sum by timing, as if its state were never left.

    They are on the grid of the ``discounts``. Instalments that are summed within steps are left
    out.
    """
    grid = discounts.grid
    start, stop = payment.window(grid.policies)
    if isinstance(payment, LumpSum):
        first = payment.at.duration(grid.policies)
        number = ((first > start - TOLERANCE) & (first < stop + TOLERANCE)).astype(np.float64)
        # A sum at the end of the term belongs to the last policy year, and to the value then.
        at_term = first > grid.policies.term - TOLERANCE
        frequency, lean, is_after = 1, np.where(at_term, -NUDGE, NUDGE), at_term
    elif isinstance(payment, Annuity) and payment.frequency != "continuous":
        first, frequency, number = _instalments(payment, grid.policies)
        is_after = np.zeros(len(start), dtype=bool)
        lean = np.full(len(start), (NUDGE if payment.in_advance else -NUDGE))
    else:
        yield Timing.WITHIN_STEP, running_amount(payment, discounts)
        return
    last = np.where(number > 0, first + (number - 1) / frequency, -np.inf)
    if not (last > grid.start[0] - TOLERANCE).any():
        return
    instalment = payment.sign * payment.amount / frequency
    is_summed = isinstance(payment, Annuity) and payment.summed
    head = grid.head(grid.steps_before(last) + 2)
    amount = head.due(first, frequency, number, instalment, exactly=is_summed)
    if has_steps(payment):
        amount *= escalation(payment, grid.policies, head.start + lean, start)
    _sized(payment, grid.policies, number, amount)
    if payment.inflation and is_summed:
        amount *= discounts.prices(payment.inflation)[0][: len(amount)]
    elif payment.inflation:
        amount *= price_index(payment.inflation, head.time)
    amount = grid.padded(amount)
    if not payment.on_benefit_side or is_after.all():
        yield Timing.AFTER_VALUE, amount
    elif ((first < TOLERANCE) & (grid.start[0] < TOLERANCE)).any() or is_after.any():
        # Nothing is paid before the value at issue.
        after = amount * (is_after | (grid.start < TOLERANCE))
        yield Timing.BEFORE_VALUE, amount - after
        yield Timing.AFTER_VALUE, after
    else:
        yield Timing.BEFORE_VALUE, amount


def running_amount(payment: Payment, discounts: Discounts, when: Floats | None = None) -> Floats:
    """A payment's size in each step in which it runs.

    It is inflated to the durations ``when``, or else to the Gauss points.
    """
    grid = discounts.grid
    start, stop = payment.window(grid.policies)
    amount = np.empty_like(grid.middle)
    _between(grid.middle, start, stop, float(payment.sign * payment.amount), amount)
    if has_steps(payment):
        amount *= escalation(payment, grid.policies, grid.middle, start)
    if payment.inflation and when is None:
        return amount * discounts.prices(payment.inflation)[1]
    if payment.inflation and when is not None:
        return amount * price_index(payment.inflation, when - grid.policies.duration)
    return amount


@kernel
def _between(middle: Floats, start: Floats, stop: Floats, amount: float, out: Floats) -> None:
    """Fill ``out`` with ``amount`` in the steps whose middle is between ``start`` and ``stop``."""
    for n in range(len(middle)):
        for model_point in range(len(start)):
            inside = (middle[n, model_point] > start[model_point]) & (
                middle[n, model_point] < stop[model_point]
            )
            out[n, model_point] = amount if inside else 0.0


def charged_once(payment: Payment, state: str, grid: Grid, amount: Floats, when: Floats) -> Floats:
    """A claim expense's amounts at the durations ``when``, unless another one is charged then."""
    if not payment.rule.unless:
        return amount
    return amount * ~_is_any_due(payment.rule.unless, state, grid, when)


def _is_any_due(payments: Iterable[Payment], state: str, grid: Grid, when: Floats) -> Flags:
    """Where a lump sum falls due in a state, or another payment runs at the durations ``when``."""
    found = np.zeros(grid.start.shape, dtype=bool)
    for payment in (payment for payment in payments if state in payment.states):
        if isinstance(payment, LumpSum):
            is_due = np.any(
                [amount != 0 for _, amount in amounts_in_state(payment, undiscounted(grid))], axis=0
            )
        else:
            start, stop = payment.window(grid.policies)
            is_paid = escalation(payment, grid.policies, when, start) != 0
            is_due = (when > start) & (when < stop) & is_paid
        found |= is_due & ~_is_any_due(payment.rule.unless, state, grid, when)
    return found


def total_premiums(rule: ExpenseRule, policies: Policies) -> Floats:
    """The sum of the premiums that a rule names, per unit of yearly premium, for each policy.

    All are taken to be paid, and none earns interest. The policies must have their terms.
    """
    issued, total = policies.at_issue(), np.zeros(len(policies))
    if math.isfinite(rule.total_years):
        issued = replace(issued, term=np.minimum(issued.term, rule.total_years))
    grid = Grid.through(issued, [date for premium in rule.total_of for date in premium.dates])
    for premium in rule.total_of:
        for timing, amount in amounts_in_state(premium, undiscounted(grid)):
            total -= (amount * grid.length if timing == Timing.WITHIN_STEP else amount).sum(axis=0)
    return total
