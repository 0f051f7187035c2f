"""The first commands that a user tries, on each small example."""

from functools import partial

import pytest

import ultimo
from harness import DATE, cli
from ultimo.data import examples


@pytest.mark.parametrize(
    ("name", "tables"),
    [
        ("textbook", {"policy_values"}),
        ("with-profit", {"policy_values", "cash_flows", "portfolio_means", "bonus_values"}),
        ("solvency", {"surplus_moments", "insolvency"}),
    ],
)
def test_init_validate_run_versions_and_show(tmp_path, monkeypatch, name, tables):
    monkeypatch.chdir(tmp_path)
    for command in (
        f"init book --example {name}",
        f"validate book/valuation.toml --date {DATE}",
        f"run book/valuation.toml --date {DATE} --direct",
        "versions",
        "show",
    ):
        ran = cli(*command.split())
        assert ran.code == 0, ran.err
    assert name in ran.out
    assert tables <= set(ultimo.open_store().version(name, DATE).tables)


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / "portfolio.csv").write_text("mine")
    ran = cli("init", tmp_path, "--example", "textbook")
    assert (ran.code, "exists already" in ran.err) == (2, True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [
        ("portfolio.csv", "mine")
    ]


def test_the_demo_takes_only_its_first_quarter_from_an_empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("ULTIMO_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(examples, "write_example", partial(examples.write_example, demo_size=400))
    ran = cli("demo", "--direct", "--store", tmp_path / "store")
    assert ran.code == 0
    first, second = ultimo.open_store(tmp_path / "store").versions()
    assert first.manifest["run"]["tasks_reused"] == 0
    # The movement prices and values the earlier quarter's cohorts again, as the first run did.
    cohorts = first.table("policy_values")["cohort"].n_unique()
    assert second.manifest["run"]["tasks_reused"] == 2 * cohorts
