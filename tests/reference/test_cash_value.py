"""lifelib's CashValue_ME, valued by configuration alone."""

import numpy as np
import polars as pl
import pytest

import ultimo
from harness import DATE, ROOT, cli

FILE = ROOT / "tests/reference/cash_value.toml"
FLAT = "account_returns.force_of_interest = 0.02"
RANDOM = """account_returns.file = "../../../shared/reference/unit_linked/returns.csv"
account_returns.columns = { period = "month", return = "random" }
account_returns.frequency = 12"""
NAMES = {
    "premiums": "premiums",
    "benefits": "benefits",
    "expenses": "expenses",
    "commission": "commission",
    "premium_loads": "premium_load",
    "fund_fees": "fund_fee",
    "cost_of_insurance": "cost_of_insurance",
    "surrender_charges": "surrender_charge",
    "death_guarantee": "death_above_account",
}


@pytest.mark.parametrize("path", ["flat", "random"])
def test_all_policies_match_lifelib(shared, tmp_path, path):
    folder, file = shared("reference/unit_linked"), FILE
    if path == "random":
        text, file = FILE.read_text("utf-8").replace(FLAT, RANDOM), tmp_path / FILE.name
        file.write_text(text.replace("../../../shared/reference/unit_linked", folder.as_posix()))
    portfolio, store = folder / "model_points.csv", tmp_path / "store"
    ran = cli("run", file, "--date", DATE, "--portfolio", portfolio, "--store", store, "--direct")
    assert ran.code == 0, ran.err
    version = ultimo.open_store(store).version()
    ours = version.table("policy_values").join(
        version.table("account_values"), on="policy_id", maintain_order="left"
    )
    theirs = pl.read_csv(folder / "present_values.csv", infer_schema_length=None)
    theirs = theirs.filter(path=path).with_columns(
        benefits=pl.col("death") + pl.col("surrender") + pl.col("maturity")
    )
    assert ours["policy_id"].cast(pl.Int64).equals(theirs["point_id"])
    for name, their_name in NAMES.items():
        # A part of next to nothing is the difference of two large sums, and has their rounding.
        noise = 1e-7 if name in ("surrender_charges", "death_guarantee") else 0
        np.testing.assert_allclose(ours[f"pv_{name}"], theirs[their_name], rtol=1e-8, atol=noise)
