"""Income protection by claim duration, against an independent solution of its Volterra equation."""

import numpy as np
import polars as pl
import pytest

import ultimo
from harness import DATE, ROOT, cli


@pytest.fixture
def errors(shared, tmp_path):
    """Give the relative error of each policy's benefits, with some further top-level settings."""
    portfolio = shared("reference/claim_duration") / "policies.csv"
    theirs = pl.read_csv(portfolio, infer_schema_length=None)

    def run(settings=""):
        file = ROOT / "tests/reference/claim_duration.toml"
        if settings:
            text, file = file.read_text(), tmp_path / "valuation.toml"
            file.write_text(f"{settings}\n{text}")
        store = tmp_path / "store"
        ran = cli(
            "run", file, "--date", DATE, "--portfolio", portfolio, "--store", store, "--direct"
        )
        assert ran.code == 0, ran.err
        ours = ultimo.open_store(store).version().table("policy_values")
        assert ours["policy_id"].cast(pl.Int64).equals(theirs["policy"])
        return (ours["pv_benefits"] / theirs["pv_benefit"] - 1).to_numpy()

    return run


def test_all_policies_match_at_default_settings(errors):
    found = errors()
    assert len(found) == 40
    assert np.abs(found).max() < 1e-5


def test_the_error_falls_to_that_of_the_reference(errors):
    """The reference has nine digits, so its rounding alone is up to 5e-9."""
    assert np.abs(errors("steps_per_year = 48")).max() < 1e-8
