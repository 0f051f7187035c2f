"""The demo's two quarters, on a tenth of its book."""

import polars as pl
import pytest

from harness import value
from two_quarters import by_source, messages
from ultimo.data.examples import DATE, EARLIER_DATE, write_example
from ultimo.data.examples.demo_book import demo_portfolio
from ultimo.data.examples.demo_quarters import write_demo_quarters


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    file = write_example("demo", folder)
    assert len(pl.read_parquet(folder / "portfolio-2026Q3.parquet")) == 20_000
    write_demo_quarters(folder, EARLIER_DATE, DATE, 2_000)
    # With a node for every quarterly instalment the two dates share their grid, to rounding error.
    file.write_text("steps_per_year = 4\n" + file.read_text())
    return file


@pytest.fixture(scope="module")
def earlier(file):
    return value(file, EARLIER_DATE, stages="reserves")


def test_the_demo_leaves_nothing_unexplained(file, earlier):
    version = value(file, stages="reserves,movement")
    for column, name in (("amount", "market_value"), ("technical_amount", "technical_reserve")):
        steps = by_source(version, column=column)
        assert abs(steps.pop("unexplained")) < 1e-12 * steps["closing"]
        assert steps["opening"] == pytest.approx(earlier.table("policy_values")[name].sum())
        assert steps.pop("closing") == pytest.approx(version.table("policy_values")[name].sum())
        assert sum(steps.values()) == pytest.approx(version.table("policy_values")[name].sum())
    absent = [source for source, amount in by_source(version).items() if abs(amount) < 1]
    assert absent == ["model_change", "unexplained"]
    assert version.table("vanished_policies").is_empty()
    assert not messages(version)


def test_the_demo_takes_another_portfolio_of_its_products(file, earlier):
    other = file.parent / "other.csv"
    demo_portfolio(DATE, 200, seed=5).write_csv(other)
    version = value(file, portfolio=other, stages="movement")
    gone = version.table("vanished_policies")
    assert len(gone) > 1_500
    assert by_source(version)["unexplained"] == pytest.approx(-gone["amount"].sum(), rel=1e-10)
