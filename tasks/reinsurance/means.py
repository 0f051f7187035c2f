"""A cohort's gross, ceded and net cash flows and values by time."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.numerics.arrays import Floats
from ultimo.schemas.results.reinsurance import ALLOWANCE, NET_CASH_FLOWS
from ultimo.tasks.runtime.task_io import Cohort, write_result

_AMOUNTS = [own.name for own in NET_CASH_FLOWS.columns if own.unit == "money"]


def write_net_cash_flows(
    folder: Path,
    cohort: Cohort,
    gross: Mapping[str, Floats],
    ceded: Mapping[str, Mapping[str, Floats]],
) -> None:
    """Write a cohort's rows of ``net_cash_flows``, from its gross means and those of each treaty.

    The means are columns by name. They may end at different times, and are 0 from then on.
    """
    time = max((own["time"] for own in (gross, *ceded.values())), key=len)

    def padded(means: Mapping[str, Floats]) -> dict[str, Floats]:
        columns = {name: means.get(name, np.zeros(0)) for name in _AMOUNTS}
        return {name: np.pad(own, (0, len(time) - len(own))) for name, own in columns.items()}

    def rows(part: str, treaty: str | None, amounts: Mapping[str, Floats]) -> pl.DataFrame:
        labels = {**cohort.columns, "part": pl.lit(part), "treaty": pl.lit(treaty, pl.String)}
        return pl.DataFrame({"time": time, **amounts}).with_columns(**labels)

    net = padded(gross)
    parts = [rows("gross", None, net)]
    for treaty in sorted(ceded):
        own = padded(ceded[treaty])
        own["market_value"] = own["market_value"] - own[ALLOWANCE]
        parts.append(rows("ceded", treaty, own))
        net = {name: net[name] + own[name] * (1 if name == ALLOWANCE else -1) for name in net}
    write_result(folder, NET_CASH_FLOWS, pl.concat([*parts, rows("net", None, net)]))
