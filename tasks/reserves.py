"""The tasks of the reserves stage: values by policy, and means and cash flows by cohort."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.data.frames import read_frame, write_frame
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.valuation.policy_values import BookValues, value_policies
from ultimo.engine.valuation.portfolio_means import Means
from ultimo.schemas.results.accounts import ACCOUNT_VALUES
from ultimo.schemas.results.reinsurance import ALLOWANCE, NET_VALUES
from ultimo.schemas.results.reserves import CASH_FLOWS, POLICY_VALUES, PORTFOLIO_MEANS, STATE_COUNTS
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.variants import Variant, variants_in
from ultimo.tasks.inputs.policy_warnings import Doubt, as_warnings
from ultimo.tasks.runtime.task_io import (
    Batch,
    Cohort,
    Output,
    Setup,
    write_check,
    write_result,
    write_warnings,
)
from ultimo.vocabulary import CATEGORY_COLUMNS, Category

_VALUES = ("technical_reserve", "market_value")
_PARTS = tuple(f"pv_{name}" for name in CATEGORY_COLUMNS.values())
_CEDED_MEANS = "ceded_means.arrow"


def value_batch(folder: Path, setup: Setup, batch: Batch, with_means: bool) -> None:
    """Write the technical reserve, market value and present values of a priced batch's policies.

    If ``with_means`` is set, the batch's expected cash flows, counts and reserves by time come from
    the same solution, and are saved for ``gather_means``. If the valuation has treaties, the ceded
    and net values are written too.
    """
    cohort, frame = batch.cohort, batch.read()
    variants = variants_in(setup, frame, cohort.fund)
    with blamed_on(setup, f"products.{cohort.product}"):
        parts = [value_policies(v.model, v.policies, means=with_means) for v in variants]
    figures = {
        "technical_reserve": [part.technical_reserve for part in parts],
        "market_value": [part.market_value for part in parts],
        **{
            f"pv_{name}": [part.present_values[category] for part in parts]
            for category, name in CATEGORY_COLUMNS.items()
        },
    }
    named = dict.fromkeys(setup.settings.portfolio.dimensions)
    dimensions = [name for name in named if name not in POLICY_VALUES.dtypes]
    result = frame.select(
        "policy_id",
        "state",
        "count",
        pl.col("benefit", "premium") * pl.col("count"),
        *dimensions,
        **cohort.columns,
        **{name: pl.Series(np.concatenate(values)) for name, values in figures.items()},
    )
    write_result(folder, POLICY_VALUES, result, fold=True)
    if any(variant.product.account for variant in variants):
        from ultimo.tasks.accounts.parts import write_account_values

        valued = list(zip(variants, parts, strict=True))
        write_account_values(folder, batch.name, valued, with_means)
    doubts = (doubt for own in zip(variants, parts, strict=True) for doubt in _doubts(*own))
    if warnings := as_warnings(doubts):
        write_warnings(folder, warnings)
    if with_means:
        means = _added([_means_columns(part.means) for part in parts if part.means])
        write_frame(folder / "means.arrow", pl.DataFrame(means))
        totals = {name: float(result[name].to_numpy().sum()) for name in _VALUES}
        totals["size"] = sum(float(np.abs(result[name].to_numpy()).sum()) for name in _PARTS)
        (folder / "totals.json").write_text(json.dumps(totals), encoding="utf-8")
    if setup.settings.treaties and setup.treaty is None:
        _cede(folder, variants, result, with_means)


def _cede(folder: Path, variants: Sequence[Variant], gross: pl.DataFrame, with_means: bool) -> None:
    """Write a batch's ceded and net values, and save each treaty's means for ``gather_means``."""
    from ultimo.tasks.reinsurance.values import cessions_of, write_net_values

    cessions = list(cessions_of(variants, means=with_means))
    write_net_values(folder, gross, cessions)
    by_treaty: dict[str, list[dict[str, Floats]]] = {}
    for own in cessions:
        if means := own.ceded.values.means:
            columns = {**_means_columns(means), ALLOWANCE: own.ceded.later_allowances}
            by_treaty.setdefault(own.treaty, []).append(columns)
    frames = [
        pl.DataFrame(_added(own)).with_columns(treaty=pl.lit(n)) for n, own in by_treaty.items()
    ]
    if frames:
        write_frame(folder / _CEDED_MEANS, pl.concat(frames, how="diagonal").fill_null(0.0))


def _doubts(variant: Variant, values: BookValues) -> Iterator[Doubt]:
    """Yield warnings about values that follow from the model but are probably not intended."""
    cohort, model, policies = variant.cohort, variant.model, variant.policies
    ids = variant.rows["policy_id"]
    size = policies.count * policies.amounts["benefit"]
    present = values.present_values
    smaller = np.minimum(present["benefit"], np.abs(values.technical_reserve) + present["premium"])
    is_nothing = (smaller < 1e-6 * size) & model.near_the_end(policies).any(axis=0)
    text = (
        "are valued at 0, as their mortality table closes before their next payment; "
        "give a longer table, or set after_last_age"
    )
    if is_nothing.any():
        yield cohort.product, text, ids.filter(is_nothing)
    product = model.product
    if product.linked_to("reserve") and product.options.floor and not product.floors_reserve:
        text = "have a negative reserve, which with free_policy is not floored where it is paid out"
        yield cohort.product, text, ids.filter(values.technical_reserve < -1e-9 * size)


def _means_columns(means: Means) -> dict[str, Floats]:
    """Return the means of some policies by time, under the result tables' column names."""

    def net(amounts: dict[Category, np.ndarray]) -> np.ndarray:
        return np.asarray(
            amounts["benefit"] + amounts["expense"] + amounts["commission"] - amounts["premium"]
        )

    return {
        "time": means.time,
        **{CATEGORY_COLUMNS[name]: amounts for name, amounts in means.cash_flows.items()},
        "net_outgo": net(means.cash_flows),
        "pv_net_outgo": net(means.present_values),
        "in_force": np.sum(list(means.in_force.values()), axis=0),
        "free_policies": means.free_policies,
        "technical_reserve": means.technical_reserve,
        "market_value": means.market_value,
        "claims_outstanding": means.claims_outstanding,
        **{f"in {state}": count for state, count in means.in_force.items()},
    }


def _added(parts: Sequence[dict[str, Floats]]) -> dict[str, Floats]:
    """Add up the means of several sets of policies, which may end at different times."""
    time = max((part["time"] for part in parts), key=len)
    sums: dict[str, Floats] = {}
    for part in parts:
        for name, values in part.items():
            sums.setdefault(name, np.zeros(len(time)))[: len(values)] += values
    return {**sums, "time": time}


def gather_means(folder: Path, cohort: Cohort, batches: Sequence[Output]) -> None:
    """Add up the means of a cohort's batches, and check them against its policies' values."""
    sums = _added([_columns(read_frame(batch.folder / "means.arrow")) for batch in batches])
    frame = pl.DataFrame(sums).with_columns(**cohort.columns)
    for schema in (CASH_FLOWS, PORTFOLIO_MEANS):
        write_result(folder, schema, frame.select(list(schema.dtypes)))
    if any(ACCOUNT_VALUES.name in batch.tables for batch in batches):
        from ultimo.tasks.accounts.parts import write_account_means

        write_account_means(folder, frame, batches)
    counts = frame.select("cohort", "time", pl.col("^in .*$").name.map(lambda name: name[3:]))
    counts = counts.unpivot(index=["cohort", "time"], variable_name="state", value_name="in_force")
    write_result(folder, STATE_COUNTS, counts)
    totals = [json.loads((batch.folder / "totals.json").read_bytes()) for batch in batches]
    size = max(sum(own["size"] for own in totals), 1.0)
    gap = max(abs(frame[name][0] - sum(own[name] for own in totals)) for name in _VALUES)
    write_check(folder, "means start at the policies' values", cohort.name, gap / size, 1e-10)
    if NET_VALUES.name in batches[0].tables:
        _gather_ceded_means(folder, cohort, sums, batches)


def _columns(frame: pl.DataFrame) -> dict[str, Floats]:
    return {column.name: column.to_numpy() for column in frame}


def _gather_ceded_means(
    folder: Path, cohort: Cohort, gross: dict[str, Floats], batches: Sequence[Output]
) -> None:
    """Add up each treaty's means over a cohort's batches, and write them with the gross and net."""
    from ultimo.tasks.reinsurance.means import write_net_cash_flows

    by_treaty: dict[str, list[dict[str, Floats]]] = {}
    for path in (batch.folder / _CEDED_MEANS for batch in batches):
        for part in read_frame(path).partition_by("treaty") if path.exists() else ():
            by_treaty.setdefault(part["treaty"][0], []).append(_columns(part.drop("treaty")))
    write_net_cash_flows(folder, cohort, gross, {n: _added(own) for n, own in by_treaty.items()})
