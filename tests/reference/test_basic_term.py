"""lifelib's BasicTerm_ME, valued by configuration alone."""

import numpy as np
import polars as pl
import pytest

import ultimo
from harness import DATE, ROOT, cli


def test_all_policies_and_months_match_lifelib(shared, tmp_path):
    folder = shared("reference/basic_term")
    file, portfolio = ROOT / "tests/reference/basic_term.toml", folder / "model_point_table.csv"
    ran = cli(
        "run", file, "--date", DATE, "--portfolio", portfolio, "--store", tmp_path, "--direct"
    )
    assert ran.code == 0, ran.err
    version = ultimo.open_store(tmp_path).version()
    ours, theirs = version.table("policy_values"), pl.read_csv(folder / "result_pv.csv")
    assert ours["policy_id"].cast(pl.Int64).equals(theirs["policy_id"])
    flows, monthly = version.table("cash_flows"), pl.read_csv(folder / "result_cf.csv")
    names = {
        "premiums": "Premiums",
        "benefits": "Claims",
        "expenses": "Expenses",
        "commission": "Commissions",
    }
    for name, their_name in names.items():
        np.testing.assert_allclose(
            ours[f"pv_{name}"], theirs[f"PV {their_name}"], rtol=1e-9, atol=0
        )
        assert flows[name].to_numpy() == pytest.approx(monthly[their_name].to_numpy(), rel=1e-9)
