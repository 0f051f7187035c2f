"""Listing, showing and comparing versions."""

import re

import polars as pl
import pytest

from harness import DATE, cli, example, value
from ultimo.tasks.report.listing import Listing, with_total


def lines(*arguments):
    """The output's lines, with single spaces."""
    ran = cli(*arguments)
    assert ran.code == 0, ran.err
    return [" ".join(line.split()) for line in ran.out.splitlines()]


def test_versions_says_which_is_which(history):
    rows = lines("versions", "--store", history)[2:-1]
    assert [row.split()[3] for row in rows] == [
        "latest",
        "superseded",
        "latest",
        *["unofficial"] * 2,
    ]
    assert rows[2].endswith("Interest corrected")
    assert rows[3].endswith("stages reserves only")
    assert rows[4].endswith("stress heavy")


def test_show_prints_the_latest_totals_or_a_table(history):
    assert lines("show", "--store", history)[0] == f"textbook at {DATE}, version 2"
    # Dhaene's example 7.1 at durations 10 and 11: 190,339.4455 + 214,757.1437.
    assert any(
        row.startswith("main endowment 2 405,096.59")
        for row in lines("show", "v1", "--store", history)
    )
    table = lines("show", "policy_values", "--store", history, "--version", 1, "--rows", 1)
    assert "190,339.45" in table[5]
    assert table[6].startswith("The first 1 of 4 rows")


def test_report_prints_or_copies_the_page(history, tmp_path):
    page = history / "textbook" / DATE / "v0002/report.html"
    assert lines("report", "--store", history) == [str(page)]
    lines("report", "--store", history, "--output", tmp_path / "copy.html")
    assert (tmp_path / "copy.html").read_bytes() == page.read_bytes()


@pytest.mark.parametrize("command", ["show", "diff", "report", "approve", "check", "explain E1"])
def test_a_missing_or_empty_store_is_bad_input(tmp_path, command):
    for store in (tmp_path, tmp_path / "none"):
        ran = cli(*command.split(), "--store", store)
        assert (ran.code, str(store) in ran.err) == (2, True)
    assert not any(tmp_path.iterdir())


def test_of_several_valuations_commands_show_the_last_run_and_approve_none(store, tmp_path):
    value(example(tmp_path, "textbook", replace={'name = "textbook"': 'name = "annex"'}))
    assert lines("show", "--store", store)[0].startswith("annex at")
    assert lines("show", "textbook", "--store", store)[0].startswith("textbook at")
    assert "name one of them" in cli("approve", "--store", store, "--by", "someone").err


def test_diff_names_the_changed_inputs_settings_and_results(history):
    out = lines("diff", 1, 2, "--store", history)
    for expected in (
        "added 1 T2",
        "removed 1 T1",
        "changed in premium 1 W1",
        "bases.technical.interest.effective 0.05 0.04",
    ):
        assert expected in out
    assert "Policies whose values differ: 5" in out
    old, new = (
        pl.read_parquet(history / f"textbook/{DATE}/v000{n}/policy_values.parquet") for n in (1, 2)
    )
    before, after = old["market_value"].sum(), new["market_value"].sum()
    assert f"market_value {before:,.2f} {after:,.2f} {after - before:,.2f}" in out


def test_diff_defaults_to_the_newest_against_the_official_one_before(history):
    out = lines("diff", "--store", history)
    assert out[:2] == [f"Old: textbook/{DATE}/v0002", f"New: textbook/{DATE}/v0004 (unofficial)"]
    assert "INPUTS: no difference" in out
    assert 'run.stress not set "heavy"' in out
    assert "cash_flows removed" in lines("diff", 2, 3, "--store", history)
    assert lines("diff", "2026-06-30", "--store", history)[0] == "Old: textbook/2026-06-30/v0001"
    assert "nothing to compare" in lines("diff", "--date", "2026-06-30", "--store", history)[0]


def test_diff_finds_nothing_in_a_repeat_and_one_cell_in_a_rate_table(tmp_path):
    file = example(tmp_path, "solvency")
    for _ in range(2):
        value(file, stages="reserves")
    assert (
        sum(row.endswith("no difference") for row in lines("diff", "--store", tmp_path / "store"))
        == 3
    )
    rates = tmp_path / "canada_1991_male.csv"
    rates.write_text(re.sub(r"\n31,.*", "\n31,0.002", rates.read_text()))
    value(file, stages="reserves")
    out = lines("diff", "--store", tmp_path / "store")
    assert any(row.startswith("rates") and "1 of 100 rows differ" in row for row in out)
    assert "SETTINGS: no difference" in out


def test_figures_have_no_negative_zero_and_a_gap_has_no_total():
    frame = pl.DataFrame({"Fund": ["a", "b"], "Value": [-1e-9, 1234.5], "Assets": [1.0, None]})
    assert Listing("", with_total(frame)).cells() == [
        ["a", "0.00", "1.00"],
        ["b", "1,234.50", ""],
        ["Total", "1,234.50", ""],
    ]
