"""The section ``[solvency_ii]``: the rules, how products fall under them, and outside amounts."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from ultimo.schemas.faults import nearest
from ultimo.schemas.settings.funds import Assets
from ultimo.schemas.settings.interest import InterestSpec
from ultimo.schemas.settings.section import Name, Section

Line = Literal[
    "with_profit",
    "linked",
    "other_life",
    "annuities_from_non_life",
    "accepted_reinsurance",
    "health",
    "health_annuities_from_non_life",
    "health_reinsurance",
]
Method = Literal["full", "drivers", "best_estimate", "duration"]
_Flag = Annotated[bool, Field(strict=True)]

SIGNED_INPUTS = ("asset_change_up", "asset_change_down", "symmetric_adjustment")
INPUTS = (
    *SIGNED_INPUTS,
    "other_assets",
    "other_liabilities",
    "earned_premiums",
    "earned_premiums_before",
    "linked_expenses",
    "equity",
    "property",
    "spread",
    "concentration",
    "currency",
    "default",
    "reinsurer_default",
    "health_catastrophe",
    "health_nslt",
    "nonlife",
    "intangibles",
    "deferred_tax",
)
"""The amounts that a valuation cannot work out. Only the ``SIGNED_INPUTS`` may be negative."""


class SolvencyProduct(Section):
    """How Solvency II treats a product. Left out, its ``line`` follows from its terms.

    The insurer may cancel or reprice it every ``boundary_years`` from issue. With ``revision`` its
    annuities can be raised by law or by the insured's health. A ``medical`` product pays medical
    expenses, and a ``group_pension_fund`` has the higher share of mass lapse.
    """

    line: Line | None = None
    boundary_years: Annotated[float, Field(strict=True, ge=1 / 12, le=130)] | None = None
    after_boundary: Literal["ends", "paid_up"] | None = None
    revision: _Flag = False
    medical: _Flag = False
    group_pension_fund: _Flag = False

    @model_validator(mode="after")
    def _boundary_is_given(self) -> Self:
        if self.after_boundary and not self.boundary_years:
            raise ValueError("after_boundary needs boundary_years")
        return self


class SolvencySettings(Section):
    """Left out, the ``rules`` are the EU's at the valuation date; ``parameters`` override theirs.

    ``interest`` is the basic risk-free curve, and ``interest_up`` and ``interest_down`` are its
    published shocks. ``rates`` says which risk a rate of the market basis belongs to. Each of the
    ``inputs`` is an amount, or amounts by date. With ``absorption`` each with-profit fund is
    projected again under every shock.
    """

    rules: Literal["eu_2015", "eu_2027", "uk"] | None = None
    parameters: dict[str, Any] = Field(default_factory=dict)
    risk_margin: Method = "full"
    interest: InterestSpec | None = None
    interest_up: InterestSpec | None = None
    interest_down: InterestSpec | None = None
    products: dict[Name, SolvencyProduct] = Field(default_factory=dict)
    rates: dict[Name, Literal["mortality", "disability", "recovery", "none"]] = Field(
        default_factory=dict
    )
    inputs: dict[str, Assets] = Field(default_factory=dict)
    absorption: _Flag = True

    @field_validator("inputs")
    @classmethod
    def _known_inputs(cls, inputs: dict[str, Any]) -> dict[str, Any]:
        for name, given in inputs.items():
            if name not in INPUTS:
                raise ValueError(f"'{name}' is no input; {nearest(name, INPUTS)}")
            for key in given if isinstance(given, dict) else ():
                if not re.fullmatch(r"\d{4}(-\d\d-\d\d|Q[1-4])", key):
                    raise ValueError(f"{name}: '{key}' is not a date such as 2026-09-30, or 2026Q3")
            amounts = given.values() if isinstance(given, dict) else [given]
            if name not in SIGNED_INPUTS and any(amount < 0 for amount in amounts):
                raise ValueError(f"{name} must be at least 0; give its size without a sign")
        if ("asset_change_up" in inputs) != ("asset_change_down" in inputs):
            raise ValueError("give asset_change_up and asset_change_down together")
        return inputs

    @model_validator(mode="after")
    def _both_curves(self) -> Self:
        if (self.interest_up is None) != (self.interest_down is None):
            raise ValueError("give interest_up and interest_down together")
        return self
