"""A valuation file's with-profit fund, projected under controls written in Python."""

import datetime
from pathlib import Path

from ultimo.engine.bonus import BonusValue
from ultimo.engine.bonus.rules import DividendRule, Strategy
from ultimo.flows.executor import open_executor
from ultimo.flows.plan import prepare
from ultimo.tasks.bonus.on_request import value_with
from ultimo.tasks.request import Request

__all__ = ["value_fund"]


def value_fund(
    file: str | Path,
    date: str | datetime.date,
    fund: str | None = None,
    *,
    portfolio: str | Path | None = None,
    dividends: DividendRule | None = None,
    investment: Strategy | None = None,
) -> BonusValue:
    """Value a fund's bonus with these controls in place of the file's. Nothing is published.

    ``fund`` may be left out if only one has with-profit policies. The result's cohorts are in the
    order of their names, and one that is cut into batches appears once for each.
    """
    with open_executor() as executor:
        book = prepare(Request.of(file, date, portfolio, stages=["bonus"]), executor)
        return value_with(book.setup, book.batches, fund, dividends, investment)
