"""Values per policy, and means and cash flows per cohort."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.data.frames import read_frame
from ultimo.engine.valuation.policy_values import value_policies
from ultimo.engine.valuation.portfolio_means import Means
from ultimo.schemas.results.reserves import CASH_FLOWS, POLICY_VALUES, PORTFOLIO_MEANS, STATE_COUNTS
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import model_of, policies_of
from ultimo.tasks.runtime.task_io import Batch, Cohort, Output, Setup, write_check, write_result

_PLURALS = {
    "premium": "premiums",
    "benefit": "benefits",
    "expense": "expenses",
    "commission": "commission",
}
_VALUES = ("technical_reserve", "market_value")


def value_batch(folder: Path, setup: Setup, batch: Batch, with_means: bool) -> None:
    """Value a priced batch. Its means come from the same solution, for ``gather_means``."""
    cohort, frame = batch.cohort, batch.read()
    with blamed_on(setup, f"products.{cohort.product}"):
        policies = policies_of(setup, cohort, frame)
        values = value_policies(model_of(setup, cohort), policies, means=with_means)
    named = dict.fromkeys(setup.settings.portfolio.dimensions)
    dimensions = [name for name in named if name not in POLICY_VALUES.dtypes]
    result = frame.select(
        "policy_id",
        "state",
        "count",
        pl.col("benefit", "premium") * pl.col("count"),
        *dimensions,
        **cohort.columns,
        technical_reserve=pl.Series(values.technical_reserve),
        market_value=pl.Series(values.market_value),
        **{f"pv_{_PLURALS[name]}": pl.Series(pv) for name, pv in values.present_values.items()},
    )
    write_result(folder, POLICY_VALUES, result, fold=True)
    if values.means:
        _means_frame(values.means).write_ipc(folder / "means.arrow")


def _means_frame(means: Means) -> pl.DataFrame:
    def net(flows: dict[str, np.ndarray]) -> np.ndarray:
        return np.asarray(
            flows["benefit"] + flows["expense"] + flows["commission"] - flows["premium"]
        )

    return pl.DataFrame(
        {
            "time": means.time,
            **{_PLURALS[name]: flows for name, flows in means.cash_flows.items()},
            "net_outgo": net(dict(means.cash_flows.items())),
            "pv_net_outgo": net(dict(means.present_values.items())),
            "in_force": np.sum(list(means.in_force.values()), axis=0),
            "free_policies": means.free_policies,
            "technical_reserve": means.technical_reserve,
            "market_value": means.market_value,
            "claims_outstanding": means.claims_outstanding,
            **{f"in {state}": count for state, count in means.in_force.items()},
        }
    )


def gather_means(folder: Path, cohort: Cohort, batches: Sequence[Output]) -> None:
    """Add up the means of a cohort's batches, and check them against its policies' values."""
    parts = [read_frame(batch.folder / "means.arrow") for batch in batches]
    longest = max(parts, key=len)
    sums = np.zeros((len(longest), longest.width - 1))
    for part in parts:
        sums[: len(part)] += part.drop("time").to_numpy()
    frame = pl.DataFrame(sums, longest.columns[1:], orient="row")
    frame = frame.with_columns(longest["time"], **cohort.columns)
    for schema in (CASH_FLOWS, PORTFOLIO_MEANS):
        write_result(folder, schema, frame.select(list(schema.dtypes)))
    counts = frame.select("cohort", "time", pl.col("^in .*$").name.map(lambda name: name[3:]))
    counts = counts.unpivot(index=["cohort", "time"], variable_name="state", value_name="in_force")
    write_result(folder, STATE_COUNTS, counts)
    values = pl.concat(batch.table(POLICY_VALUES.name) for batch in batches)
    parts_of_value = pl.col(f"pv_{name}" for name in _PLURALS.values())
    size = max(values.select(pl.sum_horizontal(parts_of_value.abs()).sum()).item(), 1.0)
    gap = max(abs(frame[name][0] - values[name].to_numpy().sum()) for name in _VALUES)
    write_check(folder, "means start at the policies' values", cohort.name, gap / size, 1e-10)
