"""The stage, from the valuation file to the store."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from harness import DATE, ROOT, cli, example, value

MOMENTS = pl.read_csv(ROOT / "tests/engine/surplus/surplus_moments.csv", infer_schema=False)
POLICY = {"sex": "M", "issue_age": 40, "duration_months": 24, "term_years": 6, "benefit": 1000}
MIXED = [
    {**POLICY, "product": "endowment", "count": 30},
    {**POLICY, "product": "endowment", "count": 2, "benefit": 20_000, "duration_months": 7},
    {**POLICY, "product": "term", "count": 200, "issue_age": 60},
]


def solvency(folder, section, policies=None):
    return example(folder, "solvency", policies, replace={"opening_assets = 0": section})


def assert_recomputed(version, table, policies):
    expected = MOMENTS.filter(table=table, loading="0.0")
    found = version.table("surplus_moments").filter(cohort="ALL", quantity="accounting_surplus")
    assert found["year"].to_list() == list(range(1, 11))
    for statistic in ("mean", "sd"):
        figures = expected.filter(statistic=statistic)["recomputed"].cast(float).to_list()
        assert (found[statistic] / policies).to_list() == pytest.approx(figures, abs=1e-5)


def test_the_example_gives_table_b1_by_recursion(tmp_path):
    version = value(example(tmp_path, "solvency"))
    assert_recomputed(version, "B.1", 100)
    last = version.table("insolvency").filter(cohort="ALL", year=10).row(0, named=True)
    assert last["method"] == "recursion"
    assert last["probability"] == pytest.approx(0.46771, abs=0.001)
    assert last["probability_by_year"] == pytest.approx(0.78441, abs=0.001)
    assert version.table("checks")["passed"].all()
    assert version.table("warnings").is_empty()
    bins = version.table("surplus_density").filter(cohort="ALL", year=5)
    mass = bins.group_by("quantity").agg(
        ((pl.col("high") - pl.col("low")) * pl.col("density")).sum()
    )
    assert mass["high"].to_list() == pytest.approx([0.999, 0.999], abs=1e-4)


def test_the_limiting_portfolio_gives_table_b2(tmp_path):
    version = value(solvency(tmp_path, "opening_assets = 0\nlimiting = true\npaths = 2000"))
    assert_recomputed(version, "B.2", 100)
    assert set(version.table("insolvency")["method"]) == {"recursion"}


def test_a_mixed_book_is_simulated_and_adds_up(tmp_path):
    section = "initial_surplus = 3000\npaths = 20000\nfind_loading = true\ngiven_in_force = [190]"
    version = value(solvency(tmp_path, section, MIXED))
    assert version.table("checks")["passed"].all()
    methods = dict(version.table("insolvency").select("cohort", "method").unique().iter_rows())
    assert methods == {
        "ALL": "simulation",
        "main/endowment": "simulation",
        "main/term": "recursion",
    }
    opening = version.table("surplus_opening").filter(cohort="ALL")
    assert opening["assets"][0] - opening["reserve"][0] == pytest.approx(3000)
    moments = version.table("surplus_moments").filter(year=3, quantity="accounting_surplus")
    whole, parts = moments.filter(cohort="ALL"), moments.filter(pl.col("cohort") != "ALL")
    for name in ("mean", "insurance_variance"):
        assert whole[name][0] == pytest.approx(parts[name].sum())
    assert whole["investment_variance"][0] > 1.1 * parts["investment_variance"].sum()
    assert set(version.table("surplus_conditional")["cohort"]) == {"main/term"}
    subject, message = version.table("warnings").row(0)
    assert (subject, "not all the same" in message) == ("main/endowment", True)

    needed = version.table("surplus_needed").filter(cohort="ALL", year=6, target=0.05)
    assert needed["loading_by_year"][0] > 0
    more = f"initial_surplus = {3000 + needed['assets_by_year'][0]}\npaths = 20000"
    funded = value(solvency(tmp_path / "funded", more, MIXED)).table("insolvency")
    assert funded.filter(cohort="ALL")["probability_by_year"][-1] == pytest.approx(0.05, abs=1e-4)


def test_results_depend_on_the_seed_and_not_on_the_workers(tmp_path, monkeypatch):
    def run(workers, seed):
        folder = tmp_path / f"{workers}-{seed}"
        monkeypatch.setenv("ULTIMO_WORKERS", str(workers))
        monkeypatch.setenv("ULTIMO_CACHE", str(folder / "cache"))
        section = f'method = "simulation"\npaths = 2000\nseed = {seed}'
        return value(solvency(folder, section, MIXED)).table("surplus_quantiles")

    first = run(1, 7)
    assert_frame_equal(first, run(3, 7), check_exact=True)
    assert not first.equals(run(1, 8))


def test_a_margin_lowers_the_accounting_surplus_only(tmp_path):
    plain, careful = (
        value(solvency(tmp_path / str(k), f"opening_assets = 0\npaths = 2000\n{line}", MIXED))
        for k, line in enumerate(("", "reserve_sd_multiple = 1"))
    )
    assert careful.table("checks")["passed"].all()
    before, after = (v.table("surplus_moments").filter(year=2) for v in (plain, careful))
    is_accounting = before["quantity"] == "accounting_surplus"
    assert (after["mean"] < before["mean"]).equals(is_accounting)


@pytest.mark.parametrize("change", [{"count": 0}, {"benefit": 0}, {"duration_months": 72}])
def test_books_with_nothing_at_risk(tmp_path, change):
    version = value(solvency(tmp_path, "paths = 2000", [{**MIXED[0], **change}]))
    assert version.table("checks")["passed"].all()
    assert version.table("insolvency")["probability_by_year"].max() == 0


def test_flat_interest_leaves_only_insurance_risk(tmp_path):
    version = value(solvency(tmp_path, "interest = { effective = 0.04 }\npaths = 2000", MIXED))
    assert version.table("surplus_moments")["investment_variance"].max() == 0
    assert version.table("checks")["passed"].all()


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ('opening_assets = "reserves"', 'must be an amount, "reserve", or a table'),
        ('opening_assets = { "main/endowmnt" = 1 }', "did you mean 'main/endowment'?"),
        ('interest = "randm"', "did you mean 'random'?"),
        (
            'interest = { terms = [1], spot_rates = [0.02], compounding = "effective" }',
            "surplus.interest: must be an AR(1) process or a flat rate",
        ),
        ("interest = { effective = 0.04 }\ngiven_force = [0.04]", "volatility is above 0"),
        (
            'interest = { model = "ar1", start = 0, mean = 0, persistence = 0.9, volatility = 0.2 }'
            "\nhorizon = 60",
            "lower the volatility",
        ),
        ('method = "moments"\nreserve_sd_multiple = 1', "need a distribution"),
        ("limiting = true\ngiven_in_force = [3]", "number in force is certain"),
        ("paths = 10_000_000", "at most 5,000,000 fit in memory"),
        ("quantiles = [5]", "surplus.quantiles"),
    ],
)
def test_bad_settings_are_refused_before_valuing(tmp_path, section, message):
    ran = cli("validate", solvency(tmp_path, section), "--date", DATE)
    assert ran.code == 2
    assert message in " ".join(ran.err.split())


def test_the_opening_reserve_is_the_market_value_under_a_stress_too(tmp_path):
    lapses = "rates.lapse = { probabilities = [0.05] }\nrates.mortality ="
    changes = {"opening_assets = 0": "paths = 2000", "rates.mortality =": lapses}
    stress = "[stresses.run]\nmass_lapse = 0.4\nscale = { mortality = 1.2 }"
    file = example(tmp_path, "solvency", MIXED, replace=changes, append=stress)
    version = value(file, stages=["reserves", "surplus"], stress="run")
    reserve = version.table("surplus_opening").filter(cohort="ALL")["reserve"][0]
    assert reserve == pytest.approx(version.table("policy_values")["market_value"].sum(), rel=1e-10)
    assert version.table("checks")["passed"].all()


def test_the_chance_of_a_deficit_stays_once_all_policies_have_ended(tmp_path):
    policy = {**POLICY, "product": "endowment", "duration_months": 60, "count": 50}
    sections = (f'horizon = 4\nmethod = "{method}"' for method in ("auto", "simulation"))
    exact, drawn = (
        value(solvency(tmp_path / str(k), section, [policy])).table("insolvency")
        for k, section in enumerate(sections)
    )
    assert exact["method"][0] == "recursion"
    for column in ("probability", "probability_by_year"):
        assert exact[column].n_unique() == 1
        assert exact[column].to_list() == pytest.approx(drawn[column].to_list(), abs=0.003)
