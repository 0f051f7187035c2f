"""The movement in each fund's future bonus since an earlier version."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.data.store.version import Version
from ultimo.schemas.results.bonus import BONUS_VALUES
from ultimo.schemas.results.fund import BONUS_DECLARATIONS, BONUS_MOVEMENT, FUND_CASH_FLOWS
from ultimo.tasks.runtime.task_io import Output, write_result, write_warnings


@dataclass(frozen=True)
class Expected:
    """What an earlier version expected of a fund's period, in money of its end.

    The ``opening`` bonus value earns ``interest`` and loses what is ``granted``. ``free_assets``
    are the assets above the guaranteed value at the end; None if the version does not tell them.
    """

    opening: float
    interest: float = 0.0
    granted: float = 0.0
    free_assets: float | None = None


def expected_of(earlier: Output, fund: str, years: float) -> Expected | None:
    """Read what the earlier version expected after so many ``years``; None without any bonus.

    Within a year of that version, what it grants and what its owners take are spread evenly.
    """
    version = Version(earlier.folder)
    if BONUS_VALUES.name not in version.tables:
        return None
    if (rows := version.table(BONUS_VALUES.name).filter(fund=fund)).is_empty():
        return Expected(0.0)
    row = rows.row(0, named=True)
    if BONUS_DECLARATIONS.name not in version.tables:
        return Expected(row["bonus_value"])

    def so_far(by_year: pl.Series) -> float:
        totals = np.cumsum([0.0, *by_year])
        return float(np.interp(years, np.arange(len(totals)), totals))

    declared = version.table(BONUS_DECLARATIONS.name).filter(fund=fund)
    growth = float(np.exp(-np.interp(years, declared["time"], np.log(declared["discount"]))))
    is_of_owners = pl.col("kind").is_in(["owners_share", "injections"])
    flows = version.table(FUND_CASH_FLOWS.name).filter(is_of_owners, fund=fund)
    taken = so_far(flows.group_by("time").agg(pl.sum("deflated")).sort("time")["deflated"])
    opening, granted = row["bonus_value"], so_far(declared["value"])
    free = row["assets"] - row["guaranteed_value"] - granted - taken
    return Expected(opening, opening * (growth - 1), -granted * growth, free * growth)


def write_movement(
    folder: Path, earlier: Output, expected: Expected | None, closing: Output, as_expected: Output
) -> None:
    """Write a fund's ``bonus_movement``, or warn that the earlier version has no bonus.

    ``closing`` is the fund's result, and ``as_expected`` the same with the expected free assets.
    """
    since, fund = Version(earlier.folder).date, closing.table(BONUS_VALUES.name)["fund"].item()
    if expected is None:
        message = f"the version of {since} has no bonus values, so their movement is left out"
        write_warnings(folder, [(fund, message)])
        return
    now, without = (
        own.table(BONUS_VALUES.name)["bonus_value"].item() for own in (closing, as_expected)
    )
    steps = {
        "opening": expected.opening,
        "interest": expected.interest,
        "granted": expected.granted,
        "free_assets": now - without,
    }
    steps |= {"other": now - sum(steps.values()), "closing": now}
    rows = [(fund, since, *step) for step in steps.items()]
    write_result(folder, BONUS_MOVEMENT, pl.DataFrame(rows, BONUS_MOVEMENT.dtypes, orient="row"))
