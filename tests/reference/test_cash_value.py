"""lifelib's CashValue_ME, valued by configuration alone."""

import numpy as np
import polars as pl

import ultimo
from harness import DATE, ROOT, cli


def test_all_policies_match_lifelib_on_the_flat_path(shared, tmp_path):
    folder = shared("reference/unit_linked")
    file, portfolio = ROOT / "tests/reference/cash_value.toml", folder / "model_points.csv"
    ran = cli(
        "run", file, "--date", DATE, "--portfolio", portfolio, "--store", tmp_path, "--direct"
    )
    assert ran.code == 0, ran.err
    ours = ultimo.open_store(tmp_path).version().table("policy_values")
    theirs = pl.read_csv(folder / "present_values.csv", infer_schema_length=None)
    theirs = theirs.filter(path="flat").with_columns(
        benefits=pl.col("death") + pl.col("surrender") + pl.col("maturity")
    )
    assert ours["policy_id"].cast(pl.Int64).equals(theirs["point_id"])
    for name in ("premiums", "benefits", "expenses", "commission"):
        np.testing.assert_allclose(ours[f"pv_{name}"], theirs[name], rtol=1e-8, atol=0)
