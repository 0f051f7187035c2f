"""What becomes of each kind of record, which version is opened from, and bad input."""

import datetime
import shutil
from dataclasses import replace

import polars as pl
import pytest

import ultimo
from harness import DATE, cli, valuation, value
from two_quarters import EARLIER, by_source, changed, close_with, messages, open_with
from ultimo.engine.valuation.policy_values import value_policies

TEXT = """
[bases.technical]
interest.effective = 0.03
rates.mortality = { law = "makeham", a = 0.00022, b = 2.7e-6, c = 1.124 }
expenses = { per_policy = 50, per_claim = 80 }
[products.endowment]
template = "endowment"
"""
BOOK = [
    {
        "policy_id": name, "product": "endowment", "sex": "F", "issue_age": 40.3,
        "issue_date": issued, "term_years": 20, "benefit": 50_000, "count": 10,
    }
    for name, issued in (("A", "2016-08-17"), ("B", "2010-02-03"))
]  # fmt: skip


def near(expected):
    return pytest.approx(expected, abs=1e-5)


def unit_value(version, policy):
    row = version.table("policy_values").filter(policy_id=policy)
    return (row["market_value"] / row["count"]).item()


@pytest.fixture(scope="module")
def quiet_quarter(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quiet")
    open_with(folder, TEXT, BOOK)
    return close_with(folder, TEXT, BOOK)


@pytest.fixture
def quiet(tmp_path, quiet_quarter):
    """A quarter in which nothing happened; the test's own store starts with both its versions."""
    shutil.copytree(quiet_quarter.path.parents[2], tmp_path / "store")
    return quiet_quarter


def test_policies_that_vanish_are_listed_and_stay_unexplained(tmp_path, quiet):
    version = close_with(tmp_path, TEXT, changed(BOOK, A=None, B={"count": 7}))
    missing = {"A": 10 * unit_value(quiet, "A"), "B": 3 * unit_value(quiet, "B")}
    listed = version.table("vanished_policies")
    assert dict(listed.select("policy_id", "amount").iter_rows()) == near(missing)
    assert dict(listed.select("policy_id", "count").iter_rows()) == {"A": 10, "B": 3}
    assert by_source(version)["unexplained"] == near(-sum(missing.values()))
    assert not version.table("checks").filter(pl.col("check").str.contains("movement"))["passed"][0]
    assert "gone without a recorded exit (2)" in messages(version)
    assert quiet.table("vanished_policies").is_empty()
    assert not messages(quiet)


def test_an_opening_value_that_this_release_does_not_reproduce_is_a_model_change(
    tmp_path, monkeypatch
):
    def too_high(*arguments, **options):
        values = value_policies(*arguments, **options)
        return replace(values, market_value=values.market_value + 21)

    with monkeypatch.context() as faulty_release:
        faulty_release.setattr("ultimo.tasks.reserves.value_policies", too_high)
        open_with(tmp_path, TEXT, BOOK, fresh=True)
    version = close_with(tmp_path, TEXT, BOOK)
    assert by_source(version)["model_change"] == near(-42)
    assert by_source(version)["unexplained"] == near(0)
    assert by_source(version, column="technical_amount")["model_change"] == near(0)


def test_counts_fall_by_their_exits_and_rise_as_policy_changes(tmp_path, quiet):
    exits = [
        {"policy_id": "A", "cause": cause, "count": count}
        for cause, count in (("death", 1), ("Lapse", 2.5), ("other", 0.5))
    ]
    version = close_with(tmp_path, TEXT, changed(BOOK, A={"count": 6}, B={"count": 12}), exits)
    steps, a = by_source(version), unit_value(quiet, "A")
    assert steps["deaths"] == near(by_source(quiet)["deaths"] - a)
    assert (steps["lapses"], steps["state_changes"]) == near((-2.5 * a, -0.5 * a))
    assert steps["policy_changes"] == near(2 * unit_value(quiet, "B"))
    assert steps["unexplained"] == near(0)


def deaths(*rows):
    return [{"policy_id": "A", "cause": "death", "date": d, "count": n} for d, n in rows]


@pytest.mark.parametrize(
    ("earlier", "exits", "gone"),
    [
        ([], deaths(("2026-06-20", 1)), 1),
        ([], deaths(("2026-06-20", None), ("2026-08-01", None)), 2),
        ([], deaths(("2026-02-14", 1), ("2026-08-01", 1)), 1),
        ([], deaths(("2026-02-14", 1)), 0),
        ([], deaths(("2026-07-07", 3), (None, None)), 10),
        (deaths(("2026-02-14", 1)), deaths(("2026-02-14", 1), ("2026-08-01", None)), 10),
    ],
)
def test_each_death_of_a_row_counts_once_whenever_it_is_reported(tmp_path, earlier, exits, gone):
    if earlier:
        pl.DataFrame(earlier).write_csv(tmp_path / f"exits-{EARLIER}.csv")
    open_with(tmp_path, TEXT, BOOK)
    quiet = close_with(tmp_path, TEXT, BOOK)
    book = changed(BOOK, A={"count": 10 - gone} if gone < 10 else None)
    version = close_with(tmp_path, TEXT, book, exits)
    strain = 50_000 - unit_value(quiet, "A")
    lost = by_source(quiet, "profit")["deaths"] - by_source(version, "profit")["deaths"]
    assert (lost, by_source(version)["unexplained"]) == near((gone * strain, 0))
    assert not messages(version)


def test_last_quarters_death_is_not_charged_again_when_its_row_expires(tmp_path):
    text, exits = TEXT.replace('= "endowment"', '= "term"'), deaths(("2026-02-14", 1))
    pl.DataFrame(exits).write_csv(tmp_path / f"exits-{EARLIER}.csv")
    open_with(tmp_path, text, changed(BOOK, A={"term_years": 10}))
    cumulative, clean = (close_with(tmp_path, text, BOOK[1:], rows) for rows in (exits, ()))
    assert by_source(cumulative, "profit") == near(by_source(clean, "profit"))


@pytest.mark.parametrize(
    ("term", "cause", "date", "warning"),
    [
        (10, "death", "2026-09-01", "after the end of the term are taken to be at that end (1: A)"),
        (20, "maturity", "2026-09-01", "maturities before the term"),
        (10, "death", "2026-08-17", None),
        (10, "maturity", "2026-09-01", None),
    ],
)
def test_an_exit_that_does_not_fit_the_term_gives_a_warning(tmp_path, term, cause, date, warning):
    open_with(tmp_path, TEXT, changed(BOOK, A={"term_years": term}))
    exits = [{"policy_id": "A", "cause": cause, "date": date}]
    said = messages(close_with(tmp_path, TEXT, BOOK[1:], exits))
    assert warning in said if warning else not said


@pytest.mark.parametrize(("lapse_rate", "is_paid"), [("rates.lapse.intensity = 0.05", 0), ("", 1)])
def test_a_lapse_has_no_value_where_the_basis_tells_it_from_surrender(
    tmp_path, lapse_rate, is_paid
):
    market = (
        f'[bases.market]\nextends = "technical"\nrates.surrender.intensity = 0.05\n{lapse_rate}'
    )
    text = f"{TEXT}surrender = true\n{market}"
    open_with(tmp_path, text, BOOK)
    reserve = close_with(tmp_path, text, BOOK).table("policy_values")["technical_reserve"][0]
    profits = [
        by_source(close_with(tmp_path, text, BOOK[1:], [exit]), "profit")["lapses"]
        for exit in (
            {"policy_id": "A", "cause": "lapse"},
            {"policy_id": "A", "cause": "lapse", "amount": is_paid * reserve},
        )
    ]
    assert profits[0] == pytest.approx(profits[1], abs=1e-5 * reserve)


@pytest.mark.parametrize(
    ("issued", "months"), [("2026-07-01", 3), ("2026-06-30", 4), ("2026-03-01", 7)]
)
def test_new_business_that_is_reported_late_keeps_its_cash_flows(tmp_path, issued, months):
    text = TEXT.replace("0.03", "0.0").replace("per_policy = 50", "initial = 70")
    text += """premium_frequency = 12
annuities = [{ per = "policy", amount = 372, frequency = "continuous" }]
"""
    new = {**BOOK[0], "policy_id": "N", "issue_date": issued, "premium": 2400, "count": 1}
    open_with(tmp_path, text, BOOK)
    version = close_with(tmp_path, text, [new, *BOOK])
    days = 93 + {3: 0, 4: 2, 7: 124}[months]  # of 31 a month
    cash = 200 * months - 70 - days
    assert by_source(version, "profit")["new_business"] == near(cash - unit_value(version, "N"))
    assert not messages(version)


def test_an_old_policy_that_appears_gives_a_warning(tmp_path, quiet):
    version = close_with(tmp_path, TEXT, [*BOOK, {**BOOK[0], "policy_id": "N"}])
    assert "over a year before the period count as new business (1: N)" in messages(version)


def test_a_policy_that_changes_cohort_leaves_one_and_joins_the_other(tmp_path, quiet):
    version = close_with(tmp_path, TEXT, changed(BOOK, A={"fund": "other"}, B={"fund": None}))
    moved = 10 * unit_value(quiet, "A")
    for cohort, amount in (("main/endowment", -moved), ("other/endowment", moved)):
        steps = by_source(version, cohort=cohort)
        assert (steps["policy_changes"], steps["unexplained"]) == near((amount, 0))
        assert steps.pop("closing") == near(sum(steps.values()))


def test_rates_that_start_or_stop_depending_on_sex_are_a_change_of_assumptions(tmp_path):
    law = '{ law = "makeham", a = 0.00022, b = 2.7e-6, c = 1.124 }'
    by_sex = TEXT.replace(law, f"{{ male = {law}, female = {{ rate = {law}, scale = 0.5 }} }}")
    book = changed(BOOK, A={"premium": 2000}, B={"premium": 2000, "sex": "M"})
    closing = {}
    for name, old, new in (("split", TEXT, by_sex), ("joined", by_sex, TEXT)):
        open_with(tmp_path / name, old, book)
        closing[name] = steps = by_source(close_with(tmp_path / name, new, book))
        assert (steps["policy_changes"], steps["unexplained"]) == near((0, 0))
    difference = closing["split"]["closing"] - closing["joined"]["closing"]
    assert closing["split"]["assumptions"] == near(difference)
    assert closing["joined"]["assumptions"] == near(-difference)


def test_a_premium_that_is_worked_out_anew_is_no_policy_change(tmp_path, quiet):
    version = close_with(tmp_path, TEXT.replace("per_policy = 50", "per_policy = 90"), BOOK)
    steps = by_source(version)
    assert steps["assumptions"] == near(steps["closing"] - by_source(quiet)["closing"])
    assert (steps["policy_changes"], steps["unexplained"]) == near((0, 0))


def test_a_premium_from_a_changed_table_is_no_policy_change(tmp_path):
    text = TEXT + 'premium_table.file = "tariff-{date}.csv"'
    (tmp_path / f"tariff-{EARLIER}.csv").write_text("issue_age,rate\n40,0.04\n")
    (tmp_path / f"tariff-{DATE}.csv").write_text("issue_age,rate\n40,0.05\n")
    open_with(tmp_path, text, BOOK)
    version = close_with(tmp_path, text, BOOK)
    steps, premiums = by_source(version), version.table("policy_values")["pv_premiums"].sum()
    assert steps["assumptions"] == near(-premiums * (1 - 0.04 / 0.05))
    assert (steps["policy_changes"], steps["unexplained"]) == near((0, 0))


def test_a_product_that_is_new_or_withdrawn(tmp_path, quiet):
    text = TEXT.replace("endowment", "term")
    sold = changed(BOOK[:1], A={"policy_id": "N", "product": "term", "issue_date": "2026-08-01"})
    exits = [{"policy_id": "A", "cause": "death"}]
    version = close_with(tmp_path, text, changed(BOOK[1:], B={"product": "term"}) + sold, exits)
    steps = by_source(version, cohort="main/term")
    assert steps["new_business"] == near(10 * unit_value(version, "N"))
    assert steps["policy_changes"] == near(10 * unit_value(version, "B"))
    assert by_source(version, cohort="main/endowment")["closing"] == 0
    assert version.table("movement").filter(source="unexplained")["amount"].abs().max() < 1e-5


@pytest.mark.parametrize(
    ("issued", "is_kept", "matured"),
    [
        ("2006-07-01", False, 1),
        ("2006-08-09", False, 1),
        ("2006-10-01", False, 1),
        ("2006-10-01", True, 0),
    ],
)
def test_a_policy_matures_without_a_record(tmp_path, issued, is_kept, matured):
    book = changed(BOOK, A={"issue_date": issued})
    open_with(tmp_path, TEXT, book)
    version = close_with(tmp_path, TEXT, book if is_kept else book[1:])
    steps = by_source(version)
    assert (steps["maturities"], steps["unexplained"]) == near((-10 * 50_080 * matured, 0))
    assert by_source(version, "profit")["maturities"] == near(0)
    assert version.table("vanished_policies").is_empty()


def test_indexation_beyond_the_expected_is_a_policy_change(tmp_path):
    text = TEXT + 'annuities = [{ per = "pension", inflation = 0.02 }]\n'
    book = changed(BOOK[:1], A={"pension": 1000.0, "premium": 3000})
    open_with(tmp_path, text, book)
    versions = [
        close_with(tmp_path, text, changed(book, A={"pension": 1000 * index**0.25}))
        for index in (1.02, 1.1)
    ]
    expected, more = map(by_source, versions)
    assert (expected["policy_changes"], expected["assumptions"]) == near((0, 0))
    assert more["policy_changes"] == near(more["closing"] - expected["closing"])
    assert (expected["unexplained"], more["unexplained"]) == near((0, 0))


def test_only_exits_of_the_period_count_and_odd_ones_are_pointed_out(tmp_path, quiet):
    exits = [
        {"policy_id": "A", "cause": "lapse", "date": "2026-06-20"},  # reported late
        {"policy_id": "B", "cause": "lapse", "date": "2026-10-02"},
        {"policy_id": "old", "cause": "death", "date": "2026-02-01"},
    ]
    version = close_with(tmp_path, TEXT, BOOK[1:], exits)
    assert by_source(version)["lapses"] == near(-10 * unit_value(quiet, "A"))
    assert not messages(version)
    exits = [{"policy_id": name, "cause": "lapse"} for name in ("A", "stranger")]
    version = close_with(tmp_path, TEXT, BOOK, exits)
    assert by_source(version)["policy_changes"] == near(10 * unit_value(quiet, "A"))
    assert "does not hold are left out (1: stranger)" in messages(version)
    assert "still in the portfolio, and count as policy changes (1: A)" in messages(version)


def test_a_period_of_any_length_is_explained(tmp_path):
    spots = "terms = [1, 5, 20], spot_rates = [0.01, 0.03, 0.02]"
    curve = f'interest = {{ {spots}, compounding = "effective" }}'
    text = TEXT.replace("interest.effective = 0.03", curve) + 'benefit_frequency = "continuous"\n'
    open_with(tmp_path, text, BOOK, "2026-08-20")
    steps = by_source(close_with(tmp_path, text, BOOK))
    assert abs(steps["unexplained"]) < 1e-9 * steps["closing"]


def test_the_first_valuation_runs_and_says_that_it_has_no_movement(tmp_path):
    file = valuation(tmp_path, TEXT + '[movement]\nexits.file = "exits-{date}.csv"', BOOK)
    version = value(file, stages="reserves,movement")
    assert "movement" not in version.tables
    assert "holds no policy values before 2026-09-30" in messages(version)


def test_the_latest_earlier_version_is_used_and_recorded_unless_one_is_named(tmp_path):
    def opened_from(section=""):
        file = valuation(tmp_path, f"{TEXT}\n[movement]\n{section}", BOOK)
        version = value(file, stages="movement")
        return version.table("movement").select("since", "since_version").unique().row(0)

    for date in ("2026-03-31", EARLIER, EARLIER, "2026-12-31"):
        open_with(tmp_path, TEXT, BOOK, date)
    assert opened_from() == (datetime.date(2026, 6, 30), 2)
    assert opened_from(f"since = {EARLIER}\nversion = 1") == (datetime.date(2026, 6, 30), 1)
    assert opened_from('since = "2026-03-31"') == (datetime.date(2026, 3, 31), 1)
    for section, text in (
        ("since = 2025-12-31", "holds no unstressed version of 'test' at 2025-12-31"),
        ("since = 2026-12-31", "must be before the valuation date"),
        ("version = 1", "version needs since"),
    ):
        with pytest.raises(ultimo.InputError, match=text):
            opened_from(section)


def test_an_approved_version_goes_first_and_a_rerun_keeps_its_own(tmp_path, quiet):
    store = tmp_path / "store"
    open_with(tmp_path, TEXT, BOOK[:1])
    open_with(tmp_path, TEXT, BOOK, products="endowment")  # not the whole book, for all it knows
    assert close_with(tmp_path, TEXT, BOOK).table("movement")["since_version"][0] == 2
    first = ("--store", store, "--date", EARLIER, "--version", 1)
    assert cli("approve", *first, "--by", "test", "--unofficial").code == 0
    assert close_with(tmp_path, TEXT, BOOK).table("movement")["since_version"][0] == 1
    assert cli("rerun", "--store", store, "--date", DATE, "--version", 2, "--direct").code == 0
    rerun = ultimo.open_store(store).versions(date=DATE)[-1]
    assert (rerun.number, rerun.table("movement")["since_version"][0]) == (4, 2)


def test_a_policy_that_is_set_aside_has_not_vanished(tmp_path, quiet):
    text = f"portfolio.set_aside_share = 0.6\n{TEXT}"
    faulty, moved = changed(BOOK, A={"benefit": -1}), 10 * unit_value(quiet, "A")
    steps = by_source(close_with(tmp_path, text, faulty))
    assert (steps["policy_changes"], steps["unexplained"]) == near((-moved, 0))
    open_with(tmp_path, text, faulty)
    steps = by_source(close_with(tmp_path, text, BOOK))
    assert (steps["policy_changes"], steps["new_business"]) == near((moved, 0))


def test_bad_records_are_refused_together_and_nothing_is_published(tmp_path):
    open_with(tmp_path, TEXT, BOOK)
    exits = [{"policy_id": p, "cause": c} for p, c in (("A", "death"), ("A", "lapse"), ("B", "D"))]
    with pytest.raises(ultimo.InputError) as error:
        close_with(tmp_path, TEXT, BOOK[1:], exits, [{"fund": "mian", "expenses": 1}])
    text = str(error.value)
    assert "(policy B), column cause, value 'D': must be one of death, lapse" in text
    assert "(policy A), column count, value '10': the policy's exits exceed its count" in text
    assert "value 'mian': must name, once, a fund that has policies: main" in text
    (tmp_path / f"exits-{DATE}.csv").unlink()
    store = tmp_path / "store"
    options = ("--date", DATE, "--store", store, "--stages", "movement", "--direct")
    ran = cli("run", tmp_path / "valuation.toml", *options)
    assert ran.code == 2
    assert "the movement since 2026-06-30 needs it" in ran.err
    assert len(ultimo.open_store(store).versions()) == 1


def test_row_numbers_cannot_match_policies(tmp_path, quiet):
    file = valuation(tmp_path, f"portfolio.ids_from_rows = true\n{TEXT}", BOOK)
    pl.DataFrame(BOOK).drop("policy_id").write_csv(tmp_path / "portfolio.csv")
    with pytest.raises(ultimo.InputError, match="a movement needs ids that last"):
        value(file, stages="movement")


def test_exits_in_an_insurers_own_columns_and_codes(tmp_path, quiet):
    section = """
[movement.exits]
file = "claims.csv"
columns = { policy_id = "POLNO", cause = "CODE" }
causes = { 20 = "lapse" }
"""
    (tmp_path / "claims.csv").write_text("POLNO,CODE\nA,20\n")
    version = value(valuation(tmp_path, TEXT + section, BOOK[1:]), stages="movement")
    assert by_source(version)["lapses"] == near(-10 * unit_value(quiet, "A"))
