"""Today's capital requirements, from the liabilities' losses, the holdings and the inputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from ultimo.engine.capital.aggregation import Minimum, Modules, correlated, operational
from ultimo.schemas.results.solvency import (
    APPROXIMATED,
    CALCULATED,
    CAPITAL_REQUIREMENTS,
    INCOMPLETE,
    INPUT,
    NOT_GIVEN,
)
from ultimo.tasks.solvency.assets import ASSET_RISKS, FundAssets
from ultimo.tasks.solvency.figures import BY_TIME_IN_STATE, HEALTH_RISKS, LIFE_RISKS
from ultimo.tasks.solvency.products import HEALTH_LINES
from ultimo.tasks.solvency.run_off import RunOff, best_estimates, recoverables

_INTEREST = {"interest_up": "asset_change_up", "interest_down": "asset_change_down"}
_MARKET = ("interest", "equity", "property", "spread", "concentration", "currency")
_LIFE = (
    "mortality",
    "longevity",
    "disability",
    "expense",
    "revision",
    "lapse_up",
    "lapse_down",
    "lapse_mass",
    "lapse",
    "catastrophe",
)
_HEALTH = (*HEALTH_RISKS, "health_lapse", "health_medical", "health_disability", "health_slt")
_FROM_INPUTS = ("concentration", "currency", "default", "health_catastrophe")
_OFTEN_NONE = ("health_nslt", "nonlife", "intangibles")
_PARTS = {
    "life": ("lapse",),
    "health_slt": ("health_lapse",),
    "market": _MARKET,
    "bscr": ("life", "health", "market", "default"),
    "scr": ("bscr", "operational"),
    "mcr": ("scr",),
}


def source_of_total(*parts: str) -> str:
    """Return the source of an amount that is worked out from ``parts`` with these sources."""
    if NOT_GIVEN in parts or INCOMPLETE in parts:
        return INCOMPLETE
    return APPROXIMATED if APPROXIMATED in parts else CALCULATED


@dataclass(frozen=True, eq=False)
class Requirements:
    """The requirements of the whole book at the valuation date. ``assets`` are by fund."""

    run_off: RunOff
    assets: Mapping[str, FundAssets]

    @property
    def _inputs(self) -> Mapping[str, float | None]:
        return self.run_off.inputs

    @cached_property
    def _has_health(self) -> bool:
        lines = self.run_off.figures.frame["line"]
        inputs = (self._inputs[name] for name in ("health_catastrophe", "health_nslt"))
        return bool(lines.is_in(HEALTH_LINES).any()) or any(own is not None for own in inputs)

    def _market_losses(self) -> dict[str, tuple[float, float]]:
        """Return the gross and the net loss of each market risk for which there are any data."""
        figures, absorption, inputs = self.run_off.figures, self.run_off.absorption, self._inputs
        losses = {}
        for risk, name in _INTEREST.items():
            if self.assets or inputs[name] is not None:
                held = sum(own.losses[risk] for own in self.assets.values())
                gross = figures.now(risk) + held - (inputs[name] or 0.0)
                losses[risk] = gross, gross - sum(absorption.fall.get(risk, {}).values())
        for risk in ASSET_RISKS:
            module = "equity" if risk.startswith("equity") else risk
            if self.assets or inputs[module] is not None or figures.has(risk):
                shares = absorption.share.get(module, {})
                gross = figures.now(risk) + sum(own.losses[risk] for own in self.assets.values())
                absorbed = sum(
                    shares.get(n, 0.0) * own.losses[risk] for n, own in self.assets.items()
                )
                losses[risk] = gross, gross - absorbed
        if "equity_type_1" in losses:
            pairs = self.run_off.plan.rules.tables["correlations"]["equity"]
            sides = ({risk: own[k] for risk, own in losses.items()} for k in range(2))
            gross, net = (float(correlated(side, pairs, "equity_")) for side in sides)
            losses["equity"] = gross, net
        for risk in losses.keys() & {"equity", "property", "spread"}:
            more = inputs[risk] or 0.0
            losses[risk] = losses[risk][0] + more, losses[risk][1] + more
        return losses

    @cached_property
    def _losses(self) -> dict[str, tuple[float, float]]:
        """The gross and the net loss of each scenario that is known."""
        gross, net = self.run_off.losses()
        losses = {r: (float(gross[r][0]), float(net[r][0])) for r in (*LIFE_RISKS, *HEALTH_RISKS)}
        stated = {name: self._inputs[name] for name in (*_FROM_INPUTS, *_OFTEN_NONE)}
        if stated["default"] is None:
            stated["default"] = self._inputs["reinsurer_default"]
        losses |= {name: (own, own) for name, own in stated.items() if own is not None}
        return losses | self._market_losses()

    @cached_property
    def modules(self) -> Modules:
        """All modules, and after them ``operational``, the two adjustments and the ``scr``."""
        rules, figures = self.run_off.plan.rules.tables, self.run_off.figures
        gross, net = ({risk: pair[k] for risk, pair in self._losses.items()} for k in range(2))
        own = Modules.of(gross, net, rules)
        bscr, absorbed = own.gross["bscr"], own.absorbed(figures.now("bonus_value"))
        risk = np.asarray(operational(bscr, self.run_off.volumes, rules))[0]
        tax = -min(self._inputs["deferred_tax"] or 0.0, float(bscr + risk + absorbed))
        for side in (own.gross, own.net):
            side |= {"operational": risk, "bonus_adjustment": absorbed, "deferred_tax": tax + 0.0}
        own.gross["scr"], own.net["scr"] = bscr + risk, bscr + risk + absorbed + tax
        return own

    @property
    def scr(self) -> float:
        """The solvency capital requirement."""
        return float(self.modules.net["scr"])

    @cached_property
    def mcr_amounts(self) -> dict[str, float]:
        """The amounts that the linear MCR is made of, net of reinsurance."""
        figures = self.run_off.figures

        def net(condition: pl.Expr) -> float:
            own = figures.where(condition)
            return float(best_estimates(own)[0] - recoverables(own)[0]) - own.now("bonus_value")

        is_linked = pl.col("line") == "linked"
        shares = ~is_linked & (pl.col("with_profit") | (pl.col("line") == "with_profit"))
        return {
            "with_profit_guaranteed": net(shares),
            "with_profit_discretionary": figures.now("bonus_value"),
            "linked": net(is_linked),
            "other": net(~is_linked & ~shares),
            "capital_at_risk": figures.now("capital_at_risk"),
        }

    @cached_property
    def minimum(self) -> Minimum:
        """The minimum capital requirement and its parts."""
        return Minimum.of(self.scr, self.mcr_amounts, self.run_off.plan.rules.tables)

    @cached_property
    def missing(self) -> list[str]:
        """The risks that a life insurer usually has, and for which there are no data."""
        wanted = [*_MARKET, "default", *(["health_catastrophe"] if self._has_health else [])]
        known = {*self._losses, *(["interest"] if "interest_up" in self._losses else [])}
        if not self.assets:  # the accounts' investments alone are only a part of these risks
            known -= {risk for risk in ("equity", "property") if self._inputs[risk] is None}
        return [risk for risk in wanted if risk not in known]

    @cached_property
    def tax_takes_all(self) -> bool:
        """Whether the input ``deferred_tax`` is at least the whole loss that it could absorb."""
        stated = self._inputs["deferred_tax"]
        return bool(stated and stated >= self.loss_before_tax)

    @property
    def loss_before_tax(self) -> float:
        """The BSCR plus operational risk and the adjustment for technical provisions."""
        own = self.modules.gross
        return float(own["bscr"] + own["operational"] + own["bonus_adjustment"])

    def source(self, risk: str) -> str:
        """Say where a risk's requirement comes from. A total is no better than its parts."""
        inputs, missing = self._inputs, set(self.missing)
        if risk == "deferred_tax" and self.tax_takes_all:
            return APPROXIMATED
        if risk in ("deferred_tax", *_OFTEN_NONE):
            return NOT_GIVEN if inputs[risk] is None else INPUT
        module = "interest" if risk in _INTEREST else risk
        if module in missing or (risk == "market" and missing >= set(_MARKET)):
            return INCOMPLETE if self.modules.gross.get(risk) else NOT_GIVEN
        if risk in _FROM_INPUTS or (risk in _MARKET[1:] and not self.assets):
            return INPUT
        own = APPROXIMATED if self._is_approximated(module) else CALCULATED
        return source_of_total(own, *map(self.source, self._parts(risk)))

    def _parts(self, risk: str) -> tuple[str, ...]:
        """Name those parts of a risk's requirement that can be lacking or approximate."""
        if risk == "health":
            return ("health_slt", "health_catastrophe") if self._has_health else ()
        if risk == "operational":
            rules = self.run_off.plan.rules.tables
            uncapped = operational(np.finfo(float).max, self.run_off.volumes, rules)[0]
            return ("bscr",) if uncapped > self.modules.gross[risk] else ()
        if risk == "scr" and self.tax_takes_all:
            return (*_PARTS[risk], "deferred_tax")
        return _PARTS.get(risk, ())

    def _is_approximated(self, risk: str) -> bool:
        """Tell whether a risk's own calculation is approximate, whatever its parts are."""
        if risk.removeprefix("health_").startswith("lapse"):
            lines = self.run_off.figures.where(measure=BY_TIME_IN_STATE).frame["line"]
            return risk.startswith("health_") in lines.is_in(HEALTH_LINES).to_list()
        if risk == "interest":
            return not self.run_off.plan.shifts_are_exact
        if risk == "mcr":
            return self.run_off.figures.has(BY_TIME_IN_STATE)
        return risk == "operational" and self.run_off.guesses_volumes

    def table(self) -> pl.DataFrame:
        """Return the rows of ``capital_requirements``."""
        health = (*_HEALTH, "health_nslt", "health_catastrophe") if self._has_health else ()
        types = ASSET_RISKS[:2] if self.assets else ()
        risks = (
            *_LIFE, "life", *health, "health", *_INTEREST, _MARKET[0], *types, *_MARKET[1:],
            "market", "default", "nonlife", "intangibles", "bscr", "operational",
            "bonus_adjustment", "deferred_tax", "scr", "mcr",
        )  # fmt: skip
        rows = []
        for risk in risks:
            source, sides = self.source(risk), (self.modules.gross, self.modules.net)
            amounts = [self.minimum.mcr if risk == "mcr" else side.get(risk) for side in sides]
            known = [None if source == NOT_GIVEN or own is None else float(own) for own in amounts]
            change = self.run_off.figures.now(risk) if risk in _INTEREST else None
            rows.append((risk, *known, source, change))
        return pl.DataFrame(rows, CAPITAL_REQUIREMENTS.dtypes, orient="row")
