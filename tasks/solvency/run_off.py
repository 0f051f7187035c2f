"""The capital requirement of every future year, and the risk margin that follows from it.

It is that of an undertaking which takes the book over and hedges its market risk (Article 38): so
it has underwriting risk, its reinsurers' default and operational risk, and no deferred tax.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from ultimo.engine.capital.aggregation import Amount, Modules, Volumes, operational, risk_margin
from ultimo.engine.numerics.arrays import Floats
from ultimo.tasks.solvency.absorption import Absorption
from ultimo.tasks.solvency.figures import HEALTH_RISKS, LIFE_RISKS, Figures
from ultimo.tasks.solvency.plan import Plan
from ultimo.tasks.solvency.products import HEALTH_LINES

IS_LINKED = pl.col("line") == "linked"


def best_estimates(figures: Figures) -> Floats:
    """Return the gross best estimate of each year, with future bonus and guarantees."""
    simulated = figures.by_year("bonus_value") + figures.by_year("time_value")
    return figures.by_year("best_estimate") + simulated


def recoverables(figures: Figures) -> Floats:
    """Return the reinsurance recoverables of each year, after the allowance for default."""
    return figures.by_year("ceded_estimate") - figures.by_year("default_allowance")


@dataclass(frozen=True, eq=False)
class RunOff:
    """The future requirements of some ``figures``, which are all or part of the ``book``.

    ``inputs`` are the section's for the whole book, and None where they are not given. A part has
    its share of each by the measure that drives it.
    """

    figures: Figures
    book: Figures
    plan: Plan
    absorption: Absorption
    inputs: Mapping[str, float | None]

    @cached_property
    def discounts(self) -> Floats:
        """The basic risk-free discount factors to the end of each year."""
        ends = np.arange(1.0, self.figures.years + 1)
        return np.asarray((1 + np.array(self.plan.basic[: len(ends)])) ** -ends)

    @cached_property
    def missing(self) -> list[str]:
        """The inputs that the book's risk margin needs, and that are not given."""
        is_needed = {
            "health_catastrophe": self.figures.frame["line"].is_in(HEALTH_LINES).any(),
            "reinsurer_default": self.figures.has("ceded_estimate"),
        }
        return [name for name, needed in is_needed.items() if needed and self.inputs[name] is None]

    @cached_property
    def guesses_volumes(self) -> bool:
        """Whether operational risk rests on a stand-in for past premiums or expenses."""
        lines = set(self.figures.frame["line"])
        needed = ["linked_expenses"] if "linked" in lines else []
        if lines != {"linked"} or self.inputs["earned_premiums"]:
            needed += ["earned_premiums", "earned_premiums_before"]
        return any(self.inputs[name] is None for name in needed)

    def _ahead(self, figures: Figures, measure: str) -> Floats:
        """Return the value, at the start of each year, of a kind of payment from then on."""
        values = np.cumsum(figures.by_year(f"pv_{measure}")[::-1])[::-1]
        return np.asarray(values / np.r_[1.0, self.discounts[:-1]])

    def _driven(self, name: str, measure: str, where: pl.Expr) -> Floats:
        """Run an input off with the value of the payments of a ``measure`` in some lines."""
        own, whole = (self._ahead(f.where(where), measure) for f in (self.figures, self.book))
        return (self.inputs[name] or 0.0) * (own / whole[0] if whole[0] > 0 else 0 * own)

    def _past(self, name: str, measure: str, where: pl.Expr) -> float:
        """Return the share of an input on a past year; if it is not given, the coming year's."""
        own, whole = (f.where(where).now(measure) for f in (self.figures, self.book))
        if (amount := self.inputs[name]) is None:
            return own
        return amount * (own / whole if whole else float(self.figures is self.book))

    @cached_property
    def volumes(self) -> Volumes:
        """What operational risk is measured by, at the start of each year."""
        last = self._past("earned_premiums", "premiums", ~IS_LINKED)
        before = self._past("earned_premiums_before", "premiums", ~IS_LINKED)
        if self.inputs["earned_premiums_before"] is None:
            before = last
        others, linked = self.figures.where(~IS_LINKED), self.figures.where(IS_LINKED)
        premiums = np.r_[before, last, others.by_year("premiums")]
        expenses = np.r_[
            self._past("linked_expenses", "expenses", IS_LINKED), linked.by_year("expenses")
        ]
        return Volumes(premiums[1:-1], premiums[:-2], best_estimates(others), expenses[:-1])

    def losses(self) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """Return each scenario's loss by year, gross and net of what bonus absorbs."""
        gross = {risk: self.figures.by_year(risk) for risk in (*LIFE_RISKS, *HEALTH_RISKS)}
        is_health = pl.col("line").is_in(HEALTH_LINES)
        gross["health_catastrophe"] = self._driven("health_catastrophe", "benefits", is_health)
        gross["default"] = self._driven("reinsurer_default", "ceded_benefits", pl.lit(True))
        net = {r: own - self.absorption.underwriting(self.figures, r) for r, own in gross.items()}
        return gross, net

    def _aggregated(self, gross: dict[str, Floats], net: dict[str, Floats]) -> dict[str, Amount]:
        rules = self.plan.rules.tables
        modules = Modules.of(gross, net, rules)
        bscr, absorbed = (
            modules.gross["bscr"],
            modules.absorbed(self.figures.by_year("bonus_value")),
        )
        risk = operational(bscr, self.volumes, rules)
        totals = {"operational": risk, "bonus_adjustment": absorbed, "scr": bscr + risk + absorbed}
        return {**modules.gross, **totals}

    @cached_property
    def in_full(self) -> dict[str, Amount]:
        """Every sub-module and module by year, and the ``scr``."""
        return self._aggregated(*self.losses())

    def _by_drivers(self) -> Floats:
        """Return the SCR by year, with each line's losses of today run off by a driver.

        Expense risk follows the value of future expenses, and the others that of future benefits.
        """
        gross, net = self.losses()
        for risk in (*LIFE_RISKS, *HEALTH_RISKS):
            kept = net[risk][0] / gross[risk][0] if gross[risk][0] else 1.0
            gross[risk] = np.zeros(self.figures.years)
            for _, line in self.figures.each("line") if net[risk].any() or kept != 1 else ():
                driver = self._ahead(line, "expenses" if risk.endswith("expense") else "benefits")
                gross[risk] += line.now(risk) * (
                    driver / driver[0] if driver[0] > 0 else 0 * driver
                )
            net[risk] = kept * gross[risk]
        return np.asarray(self._aggregated(gross, net)["scr"])

    def margin(self, method: str, terms: Mapping[str, float]) -> float | None:
        """Return the risk margin by a method on a rule set's terms; None if the method is unfit."""
        if method == "drivers":
            return risk_margin(self._by_drivers(), self.discounts, terms)
        scr = np.asarray(self.in_full["scr"])
        if method == "full":
            return risk_margin(scr, self.discounts, terms)
        net = best_estimates(self.figures) - recoverables(self.figures)
        if net[0] <= 0 or net.min() < -1e-9 * net[0]:
            return None
        if method == "best_estimate":
            return risk_margin(scr[0] * net / net[0], self.discounts, terms)
        # What is known only by year, such as future bonus, counts as paid at the ends of years.
        rest = net - self.figures.by_year("best_estimate") + self.figures.by_year("ceded_estimate")
        of_rest = rest @ np.r_[1.0, self.discounts[:-1]] * self.discounts[0]
        duration = (self.figures.now("money_duration") + of_rest) / net[0]
        return float(terms["cost_of_capital"] * duration * scr[0] * self.discounts[0])

    def shares_of_lines(self) -> dict[str, float]:
        """Return each line's share of the margin: that of its own margin if it stood alone."""
        terms = self.plan.rules.tables["risk_margin"]
        alone = {
            line: RunOff(own, self.book, self.plan, self.absorption, self.inputs).margin(
                "full", terms
            )
            or 0.0
            for line, own in self.figures.each("line")
        }
        total = sum(alone.values())
        return {line: own / total if total else 1 / len(alone) for line, own in alone.items()}
