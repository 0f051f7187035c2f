"""Which instalments a model sums within steps, and the further dates that it may then need."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from ultimo.engine.products.dates import VALUATION, Dates, Moment, Window, is_among
from ultimo.engine.products.payments import Annuity, Payment

WINDOWS = HALF_YEARLY, QUARTERLY, STEEP, LAST_EXIT, NEAR_A_FLOOR, OLD_AGE = tuple(
    Window(Moment(f"{name} from"), Moment(f"{name} until"))
    for name in (
        "half-yearly steps",
        "quarterly steps",
        "steep rates",
        "last exit",
        "near a floor",
        "half-yearly steps in old age",
    )
)
"""Where a policy whose instalments are summed needs more nodes, as ``refinement`` finds."""


def summed_annuities(
    payments: Sequence[Payment], rate_dates: Iterable[Dates], steps_per_year: int | None
) -> frozenset[Annuity]:
    """The annuities among the ``payments`` of all bases whose instalments are to be summed.

    They are those that come at least quarterly and more often than the regular steps, and whose
    dates the grid would not have anyway. Expenses per policy are small enough to go with them at
    any frequency.
    """
    periods = {
        own: 1 / own.frequency
        for own in payments
        if isinstance(own, Annuity) and own.frequency != "continuous"
    }
    frequent = [own for own in periods if periods[own] < 1 / max(steps_per_year or 0, 3)]
    others = [*rate_dates, *(date for own in payments if own not in frequent for date in own.dates)]
    summed = [own for own in frequent if not is_among(own.instalment_dates, others)]
    small = [own for own in periods if own.category == "expense" and own.per is None]
    return frozenset(summed + small if summed else ())


def within(dates: Iterable[Dates], window: Window) -> tuple[Dates, ...]:
    """Those dates of some series of instalments that lie in a window, or just around it."""
    return tuple(replace(own, window=window.widened(_margin(own))) for own in dates)


def finer_dates(instalments: Sequence[Dates]) -> list[Dates]:
    """The dates that the ``WINDOWS`` add, given those of the summed ``instalments``.

    Near a floor they make the very grid that has a node for every instalment. The quarterly window
    lies within the half-yearly one, and every grid has the anniversaries of the valuation date.
    """
    dates = [
        *(Dates(VALUATION.later(1 / 2), 1, window=own) for own in (HALF_YEARLY, OLD_AGE)),
        Dates(VALUATION.later(1 / 4), 1 / 2, window=QUARTERLY),
        Dates(VALUATION, 1 / 4, window=NEAR_A_FLOOR.widened(1 / 6)),
    ]
    dates += [date for own in (STEEP, NEAR_A_FLOOR) for date in within(instalments, own)]
    return dates + [
        replace(own, window=replace(LAST_EXIT, closes=LAST_EXIT.closes.later(_margin(own))))
        for own in instalments
    ]


def _margin(instalments: Dates) -> float:
    """The years beyond a window in which instalments are put on nodes too."""
    return 2 * min(instalments.every, 0.25)
