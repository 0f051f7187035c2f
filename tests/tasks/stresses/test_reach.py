"""What a stress acts on, and the warnings where it does not reach."""

import pytest

from harness import valuation, value

EXPENSES = "initial = 50, per_policy = 10, per_claim = 20, inflation = 0.02"
FILE = f"""
stages = ["reserves", "stresses"]
bases.technical = {{ interest.effective = 0.02, rates.mortality.intensity = 0.01 }}
bases.market = {{ extends = "technical", expenses = {{ {EXPENSES} }} }}
products.term = {{ template = "term", annuities = [{{ category = "expense", per = "policy" }}] }}
products.bonus = {{ template = "endowment", with_profit = true, fund = "shared" }}
products.closed = {{ template = "term" }}
products.pension = {{ template = "deferred_annuity", retirement_age = 41 }}
"""
POLICY = {"issue_age": 40, "duration_months": 30, "term_years": 6, "benefit": 1000}
POLICIES = [{**POLICY, "product": name} for name in ("term", "bonus", "pension")]


def warned(folder, text, file=FILE, **options):
    version = value(valuation(folder, f"{file}\n{text}", POLICIES), **options)
    return version.table("warnings").filter(subject="stresses.s")["message"].to_list()


def test_expense_inflation_is_the_inflation_of_the_basis_raised_by_hand(tmp_path):
    text = f'portfolio.future_policies = "value"\n{FILE}\nstresses.s.expense_inflation = 0.03'
    policies = [*POLICIES, {**POLICY, "product": "term", "duration_months": -18}]

    def expenses(text, **options):
        version = value(valuation(tmp_path, text, policies), stages="reserves", **options)
        return version.table("policy_values")["pv_expenses"].to_numpy()

    by_hand = expenses(text.replace("inflation = 0.02", "inflation = 0.05"))
    assert expenses(text, stress="s") == pytest.approx(by_hand, rel=1e-13)
    assert (by_hand > expenses(text)).all()


@pytest.mark.parametrize(
    ("stress", "key"),
    [
        ('expense_inflation = 0.01, products = ["term"]', "expense_inflation"),
        ('scale.mortality = 2, products = ["closed"]', "scale.mortality"),
        ('mass_lapse = 0.4, scale.mortality = 2, products = ["pension"]', "mass_lapse"),
    ],
)
def test_a_key_that_changes_no_value(tmp_path, stress, key):
    file, text = FILE.replace(EXPENSES, "initial = 50"), f"stresses.s = {{ {stress} }}"
    start = f"the stress 's' changes the value of no policy by its {key}, in the stage"
    assert warned(tmp_path, text, file) == [f"{start} stresses"]
    assert warned(tmp_path, text, file, stress="s", stages="reserves") == [f"{start} reserves"]


def test_future_bonus_is_left_out_silently_only_on_request(tmp_path):
    (message,) = warned(tmp_path, "stresses.s = { expenses = 2 }")
    assert "'s' does not reach the future bonus of shared in the stage stresses" in message
    assert not warned(tmp_path, "stresses.s = { expenses = 2, bonus = false }")
    assert not warned(tmp_path, 'stresses.s = { expenses = 2, products = ["term"] }')


@pytest.mark.parametrize(
    ("stage", "missing", "reaching"),
    [
        ("analysis", 'expenses = 2 }\nanalysis = { experience_basis = "technical"', "expenses = 2"),
        ("surplus", "interest_shift = 0.01", "expenses = 2"),
        ("savings", 'expenses = 2, products = ["term"]', "expenses = 2"),
        ("bonus", 'expenses = 2, products = ["term"]', "expenses = 2"),
    ],
)
def test_a_stage_that_the_runs_stress_passes_by(tmp_path, stage, missing, reaching):
    def run(stress):
        text = f'surplus.method = "moments"\nscenarios.count = 4\nstresses.s = {{ {stress} }}'
        return warned(tmp_path, text, stress="s", stages=stage)

    (message,) = run(missing)
    assert message.startswith(f"the stress 's' does not reach the stage {stage}")
    assert not run(reaching)
