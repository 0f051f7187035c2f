"""From sub-modules to the capital requirements: Articles 87, 203 to 207 and 248 to 253.

Amounts are numbers, or arrays with one for each year. A risk that is missing from some amounts is
0. ``rules`` is a rule set, as the nested tables of its file.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ultimo.engine.numerics.arrays import Floats

Amount = Floats | float
Amounts = Mapping[str, Amount]
Rules = Mapping[str, Any]

LAPSES = ("lapse_up", "lapse_down", "lapse_mass")


def correlated(
    amounts: Amounts, pairs: Mapping[str, Mapping[str, float]], prefix: str = ""
) -> Floats:
    """The root of the sum of Corr(i, j) × amount i × amount j, for correlations given once a pair.

    The amounts' names are the risks' with the ``prefix`` in front.
    """
    risks = dict.fromkeys([*pairs, *(other for row in pairs.values() for other in row)])
    own = {risk: amounts.get(prefix + risk, 0.0) for risk in risks}
    square = sum(amount**2 for amount in own.values())
    square += sum(2 * c * own[a] * own[b] for a, row in pairs.items() for b, c in row.items())
    return np.asarray(np.sqrt(np.maximum(square, 0.0)))


@dataclass(frozen=True)
class Modules:
    """Every module and sub-module, ``gross`` and ``net`` of what future bonus absorbs."""

    gross: dict[str, Amount]
    net: dict[str, Amount]

    @classmethod
    def of(cls, gross: Amounts, net: Amounts, rules: Rules) -> "Modules":
        """Aggregate losses, each floored at 0, up to the basic requirement ``bscr``.

        Health's sub-modules have ``health_`` in front. Where a risk has several scenarios, the one
        with the largest net loss is taken for both figures.
        """
        own = cls(*({k: np.maximum(v, 0.0) for k, v in side.items()} for side in (gross, net)))
        own._worst("lapse", LAPSES)
        own._worst("health_lapse", tuple(f"health_{name}" for name in LAPSES))
        own._worst("health_medical", ("health_medical_up", "health_medical_down"))
        is_up = own._worst("interest", ("interest_down", "interest_up")) == 1
        pairs = rules["correlations"]
        for side in (own.gross, own.net):
            side["health_disability"] = side.get("health_income", 0.0) + side["health_medical"]
            side["life"] = correlated(side, pairs["life"])
            side["health_slt"] = correlated(side, pairs["slt_health"], "health_")
            side["health"] = correlated(side, pairs["health"], "health_")
            if "equity" not in side:
                side["equity"] = correlated(side, pairs["equity"], "equity_")
            up, down = (correlated(side, pairs[name]) for name in ("market_up", "market_down"))
            side["market"] = np.where(is_up, up, down)
            side["bscr"] = correlated(side, pairs["bscr"]) + side.get("intangibles", 0.0)
        return own

    def _worst(self, risk: str, scenarios: tuple[str, ...]) -> Floats:
        """Enter a risk as its worst scenario, and give that scenario's position.

        Among scenarios with the same net loss, as when bonus absorbs all, the gross one decides.
        """
        sides = np.broadcast_arrays(
            *(side.get(name, 0.0) for side in (self.gross, self.net) for name in scenarios)
        )
        gross, net = np.array(sides[: len(scenarios)]), np.array(sides[len(scenarios) :])
        worst = np.where(net == net.max(axis=0), gross, -1.0).argmax(axis=0)
        self.gross[risk], self.net[risk] = np.choose(worst, gross), np.choose(worst, net)
        return np.asarray(worst)

    def absorbed(self, discretionary_benefits: Amount) -> Floats:
        """The adjustment for the loss that future bonus absorbs, which is 0 or negative."""
        relief = np.minimum(self.gross["bscr"] - self.net["bscr"], discretionary_benefits)
        return np.asarray(0.0 - np.maximum(relief, 0.0))


@dataclass(frozen=True)
class Volumes:
    """What operational risk is measured by.

    ``premiums`` are the gross ones of the last twelve months and ``premiums_before`` those of the
    twelve before. They and the gross ``provisions`` leave out linked business, which counts by its
    ``linked_expenses`` of the last twelve months.
    """

    premiums: Amount
    premiums_before: Amount
    provisions: Amount
    linked_expenses: Amount


def operational(bscr: Amount, volumes: Volumes, rules: Rules) -> Floats:
    """The capital requirement for operational risk."""
    own = rules["operational"]
    growth = np.maximum(volumes.premiums - own["premium_growth"] * volumes.premiums_before, 0.0)
    by_premiums = own["of_premiums"] * (volumes.premiums + growth)
    by_provisions = own["of_provisions"] * np.maximum(volumes.provisions, 0.0)
    basic = np.minimum(own["of_bscr_at_most"] * bscr, np.maximum(by_premiums, by_provisions))
    return np.asarray(basic + own["of_linked_expenses"] * volumes.linked_expenses)


@dataclass(frozen=True)
class Minimum:
    """The minimum capital requirement ``mcr``, and the steps that lead to it."""

    linear: float
    floor: float
    cap: float
    combined: float
    absolute_floor: float
    mcr: float

    @classmethod
    def of(cls, scr: float, amounts: Mapping[str, float], rules: Rules) -> "Minimum":
        """Work it out from ``amounts`` net of reinsurance, named as the rules' linear factors."""
        own = rules["mcr"]
        linear = sum(by * max(amounts[name], 0.0) for name, by in own["linear"].items())
        floor, cap = own["of_scr_at_least"] * scr, own["of_scr_at_most"] * scr
        combined = min(max(linear, floor), cap)
        least = own["absolute_floor"]
        return cls(linear, floor, cap, combined, least, max(combined, least))


def risk_margin(scr: Floats, discount: Floats, terms: Mapping[str, float]) -> float:
    """The cost of holding ``scr`` in each year, paid at its end, whose factors are ``discount``.

    The ``terms`` are the ``cost_of_capital``, and the yearly ``decay`` of a year's weight down to
    its ``floor``. Article 37.
    """
    weights = np.maximum(terms["decay"] ** np.arange(len(scr)), terms["floor"])
    return float(terms["cost_of_capital"] * (weights * scr) @ discount)
