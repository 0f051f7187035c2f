"""lifelib's BasicTerm_ME as a valuation file, and fresh policies for it."""

from pathlib import Path

import lifelib
import numpy as np
import pandas as pd
import polars as pl

MODEL = Path(lifelib.__file__).parent / "libraries" / "basiclife" / "BasicTerm_ME"


def write_valuation(folder: Path, policies: pl.DataFrame) -> Path:
    """The reference valuation file, with lifelib's own tables beside it."""
    for name in ("disc_rate_ann", "mort_table", "premium_table"):
        table = pd.read_excel(MODEL / f"{name}.xlsx").ffill()
        table.to_csv(folder / f"{name}.csv", index=False)
    policies.write_parquet(folder / "policies.parquet")
    text = (Path(__file__).parent.parent / "tests/reference/basic_term.toml").read_text()
    text = text.replace("../../../shared/reference/basic_term/", "")
    text = text.replace("model_point_table.csv", "policies.parquet")
    (folder / "valuation.toml").write_text(text.replace("periods_per_year = 12\n", ""))
    return folder / "valuation.toml"


def draw_policies(size: int) -> pl.DataFrame:
    """Draw policies from the ranges of lifelib's sample."""
    random = np.random.default_rng(size)
    term = random.choice([10, 15, 20], size)
    return pl.DataFrame(
        {
            "policy_id": np.arange(1, size + 1),
            "age_at_entry": random.integers(20, 60, size),
            "sex": pl.Series(["M", "F"]).gather(random.integers(2, size=size)),
            "policy_term": term,
            "policy_count": random.integers(1, 101, size),
            "sum_assured": random.integers(10, 1001, size) * 1000,
            "duration_mth": random.integers(-36, 12 * term + 1),
        }
    )
