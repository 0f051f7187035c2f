"""Projecting savings accounts and surplus by state, for each cohort and for chosen policies."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.data.frames import read_frame
from ultimo.engine.products.policies import Policies
from ultimo.engine.savings.projection import Projection, Strategy, project, reporting_times
from ultimo.engine.savings.sharing import Declared
from ultimo.engine.valuation.model import Model
from ultimo.schemas.results.savings import ACCOUNTS, BONUS_PROGNOSIS, SAVINGS_PATHS, SAVINGS_VALUES
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.policies import has_matured
from ultimo.tasks.builders.variants import Variant, variants_of
from ultimo.tasks.runtime.task_io import (
    Batch,
    Cohort,
    Output,
    Setup,
    write_check,
    write_result,
    write_warnings,
)
from ultimo.tasks.savings.strategy import savings_model, settings_of, strategy_of

_PATHS, _CUTS = "paths.arrow", "cuts.arrow"
_CUT_COLUMNS = pl.Schema({"policy_id": pl.String, "state": pl.String, "time": pl.Float64})
_AMOUNTS = [column.name for column in ACCOUNTS]
_VALUES = ["policies", *_AMOUNTS]


def project_batch(
    folder: Path, setup: Setup, batch: Batch, declared: Declared | None = None
) -> None:
    """Project a batch's with-profit policies, and write the prognoses of the chosen ones.

    The paths, and the policies whose benefits negative dividends cut, are saved for
    ``gather_savings``. ``declared`` are the dividends from the fund's shared surplus, if any.
    """
    cuts: list[tuple[str, str, float]] = []
    paths = []
    for number, variant in enumerate(saving_variants(setup, batch)):
        with blamed_on(setup, f"products.{batch.cohort.product}"):
            result, ids = _project_variant(folder, variant, declared), variant.rows["policy_id"]
        paths.append(_frame(result).with_columns(variant=number))
        cuts += ((ids[cut.policy], cut.state, round(cut.time, 6)) for cut in result.cuts)
    pl.concat(paths).write_ipc(folder / _PATHS)
    pl.DataFrame(cuts, _CUT_COLUMNS, orient="row").write_ipc(folder / _CUTS)


def saving_variants(setup: Setup, batch: Batch) -> list[Variant]:
    """Return the variants of a batch that have a savings account."""
    return [variant for variant in variants_of(setup, batch) if variant.settings.with_profit]


def _project_variant(folder: Path, variant: Variant, declared: Declared | None) -> Projection:
    """Project a variant's policies together, and write the prognoses of the chosen ones."""
    setup, frame, policies = variant.setup, variant.rows, variant.policies
    model = savings_model(setup, variant.cohort)
    strategy = replace(strategy_of(setup, variant.cohort, model), declared=declared)
    chosen = frame["policy_id"].is_in(list(settings_of(setup).prognosis_for))
    for row in (
        chosen & ~frame.select(has_matured(pl.lit(model.product.end_age))).to_series()
    ).arg_true():
        prognosis = _prognosis(model, policies.take(np.array([row])), strategy)
        policy = pl.lit(frame["policy_id"][row])
        write_result(folder, BONUS_PROGNOSIS, prognosis.with_columns(policy_id=policy))
    return project(model, policies, strategy, reporting_times(model, policies))


def _frame(result: Projection) -> pl.DataFrame:
    return pl.concat(
        pl.DataFrame({"time": result.time, "state": state, **{n: getattr(own, n) for n in _VALUES}})
        for state, own in result.by_state.items()
    )


def _prognosis(model: Model, policy: Policies, strategy: Strategy) -> pl.DataFrame:
    """Return one policy's probability of each state by time, and its amounts given that state.

    Dividing by a small probability magnifies errors, so every instalment gets its own node.
    """
    model, one = model.with_instalments_on_nodes, replace(policy, count=np.ones(1))
    result = project(model, one, strategy, reporting_times(model, one))
    # Conditioning on an all but impossible state would only magnify rounding errors.
    possible = _frame(result).filter(pl.col("policies") > 1e-9)
    given = possible.with_columns(pl.col(_AMOUNTS) / pl.col("policies"))
    return given.rename({"policies": "probability"}).sort("time", "state")


def gather_savings(
    folder: Path, setup: Setup, batches: Sequence[Batch], outputs: Sequence[Output]
) -> None:
    """Add up a cohort's batches, and check that its opening assets are all accounted for."""
    cohort = batches[0].cohort
    parts = [p for out in outputs for p in read_frame(out.folder / _PATHS).partition_by("variant")]
    variants = [variant for batch in batches for variant in saving_variants(setup, batch)]
    time = max((part["time"].unique().sort() for part in parts), key=len).to_numpy()
    totals: dict[str, np.ndarray] = {}
    remaining = 0.0
    for part, variant in zip(parts, variants, strict=True):
        discount = variant.model.market.interest.discount(time)
        for (state,), rows in part.partition_by("state", as_dict=True).items():
            values, last = np.empty((len(time), len(_VALUES))), len(rows) - 1
            values[: last + 1] = rows.select(_VALUES).to_numpy()
            # After a batch's last time its policies have ended, and their surplus earns interest.
            values[last:, 0] = values[last, 0]
            values[last:, 1:] = np.outer(discount[last] / discount[last:], values[last, 1:])
            remaining += values[-1, _VALUES.index("surplus")] * discount[-1]
            totals[str(state)] = totals.get(str(state), 0.0) + values
    paths = pl.concat(
        pl.DataFrame(values, _VALUES, orient="row").with_columns(time=time, state=pl.lit(state))
        for state, values in totals.items()
    )
    paths = paths.filter(pl.col("policies") != 0).sort("time", "state")
    write_result(folder, SAVINGS_PATHS, paths.with_columns(**cohort.columns))
    write_warnings(folder, _cuts(cohort, outputs))
    total = dict(zip(_VALUES, np.sum(list(totals.values()), axis=0).T, strict=True))
    now = {name: total[name][0] for name in ("savings_account", "surplus", "guaranteed_value")}
    bonus = total["total_benefits"][0] - total["guaranteed_benefits"][0]
    row = pl.DataFrame([{**now, "bonus_value": bonus, "remaining_value": remaining}])
    write_result(folder, SAVINGS_VALUES, row.with_columns(**cohort.columns))
    # The surplus comes from the forward equations, and the two values from backward ones.
    gap = now["savings_account"] + now["surplus"] - now["guaranteed_value"] - bonus - remaining
    size = max(abs(total["total_benefits"][0]), abs(now["guaranteed_value"]), 1.0)
    write_check(folder, "opening assets are paid out or remain", cohort.name, gap / size, 1e-8)


def _cuts(cohort: Cohort, batches: Sequence[Output]) -> Iterator[tuple[str, str]]:
    """Warn of policies whose benefits negative dividends cut, and name the first to be cut."""
    cuts = pl.concat(read_frame(batch.folder / _CUTS) for batch in batches)
    for policy, state, time in cuts.sort("time", "policy_id").head(1).iter_rows():
        message = (
            "negative dividends take the benefit below the contract's own and its opening bonus "
            f"in {len(cuts):,} of the cohort's rows, first for policy '{policy}' in the state "
            f"'{state}' from time {time:g}; see pooled_risk and non_negative"
        )
        yield cohort.name, message


def warn_of_omissions(folder: Path, setup: Setup, batches: Sequence[Output]) -> None:
    """Warn if there was no policy to project, and of each chosen policy that has no prognosis.

    That is no fault, as a policy may have left the book since the valuation file was written.
    """
    name = BONUS_PROGNOSIS.name
    found = {id_ for b in batches if name in b.tables for id_ in b.table(name)["policy_id"]}
    warnings = [
        ("savings.prognosis_for", f"the book has no with-profit policy '{policy}'")
        for policy in settings_of(setup).prognosis_for
        if policy not in found
    ]
    nothing = [] if batches else [("savings", "the book has no with-profit policy to project")]
    write_warnings(folder, [*nothing, *warnings])
