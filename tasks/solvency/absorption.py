"""The share of each loss that future discretionary benefits absorb.

Each with-profit fund is projected again under a stress that stands for a scenario. The fall in the
value of its bonus, over the loss that it suffers with bonus unchanged, is the share absorbed. That
share is then applied to the scenario's own loss, which counts only the policies that lose.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ultimo.engine.bases.stresses import WHOLE_TERMS
from ultimo.engine.capital.position import is_option
from ultimo.engine.numerics.arrays import Floats
from ultimo.schemas.settings.stresses import StressSettings
from ultimo.tasks.builders.variants import Variant, variants_of
from ultimo.tasks.runtime.task_io import Batch, Output, Setup
from ultimo.tasks.solvency.assets import assets_by_fund, equity_falls
from ultimo.tasks.solvency.figures import HEALTH_RISKS, LIFE_RISKS, Figures
from ultimo.tasks.solvency.plan import Plan
from ultimo.tasks.solvency.products import exposure_of, has_bonus, settings_of
from ultimo.tasks.solvency.simulated import fund_values


def scenario_setups(
    setup: Setup, plan: Plan, batches: Sequence[Batch], projected: Sequence[Output]
) -> dict[str, Setup]:
    """Return, for each scenario in which a with-profit fund loses, a setup under its stress."""
    if not (has_bonus(setup) and settings_of(setup).absorption):
        return {}
    setup = setup.under(None)
    variants = [variant for batch in batches for variant in variants_of(setup, batch)]
    if not (sharing := [variant for variant in variants if variant.settings.with_profit]):
        return {}
    stresses = dict(_underwriting(plan, sharing, Figures.of(projected).where(with_profit=True)))
    for name, shifts in plan.shifts.items():
        stresses[name] = {"interest_shift": {"terms": WHOLE_TERMS.tolist(), "shifts": shifts}}
    held = assets_by_fund(setup, plan, sharing[0].model.market.interest)
    funds = [held[name] for name in sorted({v.cohort.fund for v in sharing} & held.keys())]
    if any(fund.losses["equity_type_1"] or fund.losses["equity_type_2"] for fund in funds):
        stresses["equity"] = {"equity_fall": equity_falls(setup, plan)["equity_type_1"]}
    if any(fund.losses["property"] for fund in funds):
        stresses["property"] = {"property_fall": plan.rules.tables["property"]["fall"]}
    if shift := max((fund.spread_shift for fund in funds), default=0.0):
        stresses["spread"] = {"spread_shift": min(shift, 0.2)}
    named = {name: StressSettings.model_validate(keys) for name, keys in stresses.items()}
    under_all = replace(setup, settings=setup.settings.model_copy(update={"stresses": named}))
    return {name: under_all.under(name) for name in named}


def _underwriting(
    plan: Plan, variants: Sequence[Variant], figures: Figures
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield a stress's keys for each underwriting scenario, on the products that lose in it."""
    for risk in (*LIFE_RISKS, *HEALTH_RISKS):
        losing = [name for name, own in figures.each("product") if own.now(risk) > 0]
        keys: dict[str, Any] = {"probabilities": {}}
        for variant in (variant for variant in variants if variant.cohort.product in losing):
            own = _stress_keys(variant, plan).get(risk.removeprefix("health_"), {})
            keys |= own | {"probabilities": keys["probabilities"] | own.get("probabilities", {})}
        if any(keys.values()):
            yield risk, {**keys, "products": losing}


def _stress_keys(variant: Variant, plan: Plan) -> dict[str, dict[str, Any]]:
    """Return the keys of the stress that stands for each scenario of a variant."""
    exposure, model = exposure_of(variant, plan.rules), variant.model
    size = exposure.calibration
    transitions = (*model.market.transitions(model.product), *model.option_rates)
    options = [own.rate for own in transitions if is_option(own)]

    def on(names: Sequence[str], *changes: dict[str, float]) -> dict[str, Any]:
        acting = [own for own in changes if own.get("factor", 1) != 1 or own.get("add")]
        return dict.fromkeys(names, acting) if acting else {}

    deaths = list(exposure.mortality)
    disability = on(
        list(exposure.disability),
        {"factor": 1 + size.disability_increase_first_year, "years": 1},
        {"factor": 1 + size.disability_increase_later, "after_years": 1},
    ) | on(list(exposure.recovery), {"factor": 1 - size.recovery_decrease})
    down = {"factor": 1 - size.lapse_decrease, "max_change": size.lapse_decrease_at_most}
    rates = {
        "mortality": on(deaths, {"factor": 1 + size.mortality_increase}),
        "longevity": on(deaths, {"factor": 1 - size.longevity_decrease}),
        "catastrophe": on(deaths, {"add": size.catastrophe_added, "years": 1}),
        "disability": disability,
        "income": disability,
        "lapse_up": on(options, {"factor": 1 + size.lapse_increase}),
        "lapse_down": on(options, down),
    }
    inflation = min(size.expense_inflation_added, 0.2)
    return {
        **{risk: {"probabilities": changes} for risk, changes in rates.items()},
        "lapse_mass": {"mass_lapse": size.mass_lapse},
        "expense": {"expenses": 1 + size.expense_increase, "expense_inflation": inflation},
        "revision": {"annuities": 1 + size.revision_increase},
    }


@dataclass(frozen=True)
class Absorption:
    """For each scenario and fund, the ``fall`` in the value of bonus and the ``share`` absorbed."""

    fall: Mapping[str, Mapping[str, float]]
    share: Mapping[str, Mapping[str, float]]

    @classmethod
    def of(cls, base: Sequence[Output], shocked: Mapping[str, Sequence[Output]]) -> "Absorption":
        """Compare the outputs of the stage bonus under each scenario with those under none."""
        before = fund_values(base)
        fall: dict[str, dict[str, float]] = {risk: {} for risk in shocked}
        share: dict[str, dict[str, float]] = {risk: {} for risk in shocked}
        for risk, outputs in shocked.items():
            for fund, after in fund_values(outputs).items():
                change = {
                    name: after[name] - before[fund][name]
                    for name in ("bonus_value", "guaranteed_value", "assets")
                }
                loss = change["guaranteed_value"] - change["assets"]
                fall[risk][fund] = -change["bonus_value"]
                # A fund that gains as a whole shows the same share by what it adds to bonus.
                ratio = fall[risk][fund] / loss if abs(loss) > 1e-9 * abs(after["assets"]) else 0.0
                share[risk][fund] = min(max(ratio, 0.0), 1.0)
        return cls(fall, share)

    def underwriting(self, figures: Figures, risk: str) -> Floats:
        """Return what bonus absorbs of a scenario's loss in each year, at today's shares."""
        absorbed = np.zeros(figures.years)
        for fund, share in self.share.get(risk, {}).items():
            absorbed += share * figures.where(fund=fund, with_profit=True).by_year(risk)
        return absorbed
