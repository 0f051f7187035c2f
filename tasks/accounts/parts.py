"""Writing the unit and non-unit parts of the policies that have an account."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.data.frames import read_frame, write_frame
from ultimo.engine.accounts.parts import CHARGES, INCOME, OUTGO, AccountParts, account_parts
from ultimo.engine.valuation.policy_values import BookValues
from ultimo.schemas.results.accounts import ACCOUNT_MEANS, ACCOUNT_VALUES
from ultimo.tasks.builders.variants import Variant
from ultimo.tasks.inputs.policy_warnings import as_warnings
from ultimo.tasks.runtime.task_io import Output, write_check, write_result, write_warnings

_MEANS = "account_means.arrow"


def write_account_values(
    folder: Path, subject: str, valued: Sequence[tuple[Variant, BookValues]], with_means: bool
) -> None:
    """Split the values of those variants of the batch ``subject`` that have an account.

    Where accounts earn the forward rates until they are paid, the parts must add up to the market
    value, and a check says whether they do.
    """
    frames, means, gaps = [], [], []
    for variant, values in (pair for pair in valued if pair[0].product.account):
        parts = account_parts(variant.model, variant.policies)
        frames.append(rows := _rows(variant, values, parts))
        means.append(pl.DataFrame(parts.means).with_row_index("period"))
        if not variant.model.market.account_returns and not _has_own_leavers_return(variant):
            size = parts.account + np.sum(list(values.present_values.values()), axis=0)
            gaps.append((np.abs(rows["pv_excess_return"].to_numpy()).sum(), size.sum()))
            frames[-1] = rows.with_columns(pv_excess_return=0.0)
        is_due = parts.runs_out < 1
        if is_due.any() and not (variant.product.account and variant.product.account.no_lapse):
            text = "have an account that runs out within a year, and then end without value"
            ids = variant.rows["policy_id"].filter(is_due)
            write_warnings(folder, as_warnings([(variant.cohort.product, text, ids)]))
    write_result(folder, ACCOUNT_VALUES, pl.concat(frames))
    if gaps:
        gap, size = np.sum(gaps, axis=0)
        check = "accounts, charges and outgo add up to the market value"
        write_check(folder, check, subject, gap / max(size, 1.0), 1e-9)
    if with_means:
        write_frame(folder / _MEANS, pl.concat(means))


def _has_own_leavers_return(variant: Variant) -> bool:
    """Whether the contract sets the share of a period's return that leavers get."""
    account = variant.product.account
    return account is not None and account.leavers_return is not None


def _rows(variant: Variant, values: BookValues, parts: AccountParts) -> pl.DataFrame:
    """The rows of ``account_values`` for a variant's policies."""
    present, non_unit = parts.present_values, values.market_value - parts.account
    explained = sum(present[name] for name in OUTGO) - sum(present[name] for name in INCOME)
    return variant.rows.select(
        "policy_id",
        **variant.cohort.columns,
        unit_value=parts.account,
        non_unit_reserve=values.technical_reserve - parts.account,
        non_unit_value=non_unit,
        **{f"pv_{name}": own for name, own in present.items()},
        pv_excess_return=non_unit - explained,
        runs_out=pl.Series(parts.runs_out, nan_to_null=True),
    )


def write_account_means(folder: Path, means: pl.DataFrame, batches: Sequence[Output]) -> None:
    """Add up the expected accounts of a cohort's batches, beside the cohort's other ``means``."""
    paths = (batch.folder / _MEANS for batch in batches)
    totals = {name: np.zeros(len(means)) for name in ("account", *CHARGES)}
    for part in (read_frame(path) for path in paths if path.exists()):
        for name, total in totals.items():
            total += np.bincount(part["period"].to_numpy(), part[name].to_numpy(), len(means))
    rows = means.with_columns(**totals).with_columns(
        unit_value="account", non_unit_value=pl.col("market_value") - pl.col("account")
    )
    write_result(folder, ACCOUNT_MEANS, rows.select(list(ACCOUNT_MEANS.dtypes)))
