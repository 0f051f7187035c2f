"""A store that the first release wrote with all eight stages stays usable.

Never write the folder ``all_stages/store`` anew. It holds the reserves at 30 June and every stage
at 30 September; the files beside it are its inputs, and those of the quarter after.
"""

import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ultimo
from harness import DATE, cli, value
from ultimo.tasks.versions.explain import explain

FOLDER = Path(__file__).with_name("all_stages")
STORE = FOLDER / "store"
POLICIES = ["A1", "A2", "A3", "E1", "E2", "P1", "T1", "T2"]


@pytest.fixture
def copy(tmp_path):
    """The store and its inputs, in a folder that a test may write to."""
    return shutil.copytree(FOLDER, tmp_path / "book")


def published(store=STORE, date=DATE, number=1):
    """One version of the fixture's valuation."""
    return ultimo.open_store(store).versions("book", date)[number - 1]


def test_it_opens_whole():
    assert cli("check", "--store", STORE).code == 0
    version = published()
    assert len(version.manifest["run"]["stages"]) == 8
    assert version.table("policy_values")["policy_id"].to_list() == POLICIES
    for name, entry in version.manifest["tables"].items():
        table = version.table(name)
        assert (len(table), table.columns) == (entry["rows"], list(entry["columns"]))


@pytest.mark.parametrize(
    ("command", "words"),
    [("show", "Movement since 2026-06-30"), ("versions", "latest"), ("report", "report.html")],
)
def test_the_commands_read_it(command, words):
    ran = cli(command, "--store", STORE)
    assert ran.code == 0, ran.err
    assert words in ran.out


@pytest.mark.parametrize("date", ["2026-06-30", DATE])
def test_its_stored_inputs_explain_each_published_value(date):
    version = published(date=date)
    for row in version.table("policy_values").iter_rows(named=True):
        totals = {d.measure: d.total for d in explain(version, row["policy_id"]).derivations}
        expected = {name: row[name] for name in ("technical_reserve", "market_value")}
        assert totals == pytest.approx(expected, rel=1e-9)


def test_a_rerun_gives_its_reserves_again(copy):
    for file in copy.glob("*.csv"):
        file.unlink()
    ran = cli("rerun", f"book/{DATE}/v0001", "--store", copy / "store", "--direct")
    assert f"book at {DATE}, version 2" in ran.out, ran.err
    before = published().table("policy_values")
    after = published(copy / "store", number=2).table("policy_values")
    assert_frame_equal(after.select(before.columns), before, rel_tol=1e-9)


def test_it_opens_the_next_quarters_movement(copy):
    version = value(copy / "valuation.toml", "2026-12-31", stages="reserves,movement")
    movement = version.table("movement")
    assert movement["since"].cast(pl.String).unique().to_list() == [DATE]
    for column, measure in (("amount", "market_value"), ("technical_amount", "technical_reserve")):
        opening = movement.filter(source="opening")[column].sum()
        assert opening == pytest.approx(published().table("policy_values")[measure].sum())
        unexplained = movement.filter(source="unexplained")[column].to_list()
        assert unexplained == pytest.approx([0] * 5, abs=1e-3)
    # That release left out what was due on 1 October: a yearly and two monthly instalments.
    changes = movement.filter(source="model_change")
    assert changes["technical_amount"].sum() == pytest.approx(12_000 + 2 * 6000 / 12)
    assert cli("check", "--store", copy / "store").code == 0
    assert (
        f"Old: book/{DATE}/v0001"
        in cli("diff", f"book/{DATE}/v0001", "book/2026-12-31/v0001", "--store", copy / "store").out
    )
