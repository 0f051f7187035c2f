"""Partial and stressed runs, and valuing a published version again."""

import pickle
import shutil

import polars as pl
import pytest

import ultimo
from harness import DATE, cli, example, value
from support.books import assert_same_results, book, policies
from ultimo.tasks.runtime.request import Request


@pytest.mark.parametrize(
    "options",
    [
        {"stages": "reserves"},
        {"funds": "north"},
        {"products": ["term"]},
        {"stress": "mortality_up"},
    ],
)
def test_a_departure_never_becomes_the_official_result(tmp_path, options):
    file = book(tmp_path)
    official = value(file, reason="the close")
    other = value(file, **options)
    assert (official.official, other.official) == (True, False)
    assert official.manifest["run"]["reason"] == "the close"
    assert other.manifest["run"]["identical_to"] is None
    assert ultimo.open_store(tmp_path / "store").version().number == 1


def test_a_part_of_the_book_has_the_whole_runs_values_and_reconciles(tmp_path):
    file = book(tmp_path)
    whole = value(file).table("policy_values")
    part = value(file, funds="south", products="term, endowment", fresh=True)
    wanted = whole.filter(pl.col("product") != "whole_life", fund="south")
    assert part.table("policy_values").equals(wanted)
    assert part.table("reconciliation").row(0) == ("rows", 24, 16, 8)


def test_a_stress_moves_market_values_and_leaves_premiums(tmp_path):
    file = book(tmp_path)
    base, stressed = (
        value(file, stress=stress).table("policy_values") for stress in (None, "mortality_up")
    )
    assert stressed["premium"].equals(base["premium"])
    assert (stressed["market_value"] > base["market_value"]).all()


def test_scenarios_and_seed_replace_the_files(tmp_path):
    file = example(tmp_path, "with-profit")
    request = Request.of(file, DATE, stages="reserves,means,bonus,surplus", scenarios=64, seed=5)
    settings = request.settings
    assert (settings.scenarios.count, settings.scenarios.seed, settings.surplus.seed) == (64, 5, 5)
    assert not request.is_official
    assert Request.of(file, DATE, seed=Request.of(file, DATE).settings.scenarios.seed).is_official


def test_stages_that_need_the_whole_fund_are_left_out_of_a_part(tmp_path):
    file = example(tmp_path, "with-profit")
    assert "bonus" in Request.of(file, DATE, funds="main").stages
    assert "bonus" not in Request.of(file, DATE, products="pension").stages


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--funds nort", "funds, value 'nort': has no policies; did you mean 'north'?"),
        ("--funds north --products term", "none of them has policies in the chosen funds"),
        ("--stress mortality", "did you mean 'mortality_up'?"),
        ("--stages reserve", "did you mean 'reserves'?"),
        ("--stages bonus --products term", "needs each fund's whole balance sheet"),
        ("--stages movement --funds north", "explains the whole book's change"),
        ("--seed 3", "would change nothing without one of the stages bonus"),
        ("--stages savings --scenarios 8", "without one of the stages bonus, guarantees, stresses"),
        ("--stages surplus --seed -1", "seed, value '-1': must be greater"),
        ("--workers 0", "workers, value '0': must be a whole number, at least 1"),
    ],
)
def test_a_bad_request_is_refused(tmp_path, options, message):
    file, store = book(tmp_path, policies(5, ["south"]) | {"fund": ["north", *["south"] * 4]}), "s"
    ran = cli(
        "run", file, "--date", DATE, "--store", tmp_path / store, "--direct", *options.split()
    )
    assert ran.code == 2
    assert message in ran.err
    assert not (tmp_path / store).exists()


def test_bad_input_can_cross_between_processes(tmp_path):
    with pytest.raises(ultimo.InputError) as raised:
        value(book(tmp_path, policies(2) | {"benefit": [-1, 1]}))
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)


@pytest.mark.parametrize("options", [{}, {"funds": "north", "stress": "mortality_up"}])
def test_a_version_is_valued_again_without_its_source_files(tmp_path, options):
    file, store = book(tmp_path / "in"), tmp_path / "store"
    original = ultimo.run(file, DATE, store=store, direct=True, **options)
    shutil.rmtree(file.parent)
    ran = cli("rerun", original.path, "--direct", "--reason", "audit")
    assert ran.code == 0
    assert "Every table is exactly as in version 1" in ran.out
    again = ultimo.open_store(store).version(number=2)
    assert_same_results(original, again)
    run = again.manifest["run"]
    assert (run["repeats"], run["identical_to"], run["tasks_reused"]) == (1, 1, 0)
    assert not again.official


def test_a_rerun_that_gives_other_figures_fails(tmp_path, monkeypatch):
    original = value(book(tmp_path))
    monkeypatch.setattr("ultimo.tasks.builders.premiums.with_table_premiums", _flat_premiums)
    ran = cli("rerun", original.path, "--direct")
    assert ran.code == 1
    assert "Differs from version 1 in: cash_flows" in ran.out


def _flat_premiums(setup, product, frame):
    return frame.with_columns(premium=1000.0)


@pytest.mark.parametrize("name", ["portfolio.parquet", "setup.json"])
def test_changed_stored_inputs_are_refused(tmp_path, name):
    original = value(book(tmp_path))
    stored = original.path / "inputs" / name
    stored.chmod(0o644)
    stored.write_bytes(stored.read_bytes()[:-1])
    ran = cli("rerun", original.path, "--direct")
    assert ran.code == 2
    assert f"{name}: is missing or has changed since it was published" in ran.err
