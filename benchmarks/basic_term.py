"""BasicTerm_ME, compute only, beside lifelib as shipped."""

import tempfile
from functools import partial
from pathlib import Path

import modelx
import numpy as np
import polars as pl
from measure import DATE, compare, in_turns
from term_book import MODEL, draw_policies, write_valuation
from threads import present_values

from ultimo.flows.executor import open_executor
from ultimo.flows.plan import prepare
from ultimo.tasks.builders.models import model_of, policies_of
from ultimo.tasks.runtime.request import Request

POLICIES = 100_000  # a million would take lifelib 40 GB


def by_lifelib(frame: pl.DataFrame):
    model = modelx.read_model(str(MODEL))
    space = model.Projection
    space.model_point_table = frame.to_pandas().set_index("policy_id")

    def run():
        model.clear_all()
        cells = space.pv_premiums, space.pv_claims, space.pv_expenses, space.pv_commissions
        return np.array([cell() for cell in cells])

    return run


def by_ultimo(file: Path):
    with open_executor() as executor:
        book = prepare(Request.of(file, DATE), executor)
        frame = pl.concat(batch.read() for batch in book.batches)
        cohort = book.batches[0].cohort
        policies = policies_of(book.setup, cohort, frame.sort(pl.col("policy_id").cast(pl.Int64)))
        return partial(present_values, model_of(book.setup, cohort), policies)


def main() -> None:
    frame = draw_policies(POLICIES)
    with tempfile.TemporaryDirectory() as folder:
        ours = by_ultimo(write_valuation(Path(folder), frame))
    theirs = by_lifelib(frame)
    np.testing.assert_allclose(ours(), theirs(), rtol=1e-9)
    own, peer = in_turns(ours, theirs, turns=3)
    compare(f"BasicTerm_ME, {POLICIES:,} policies", own, "lifelib", peer)


if __name__ == "__main__":
    main()
