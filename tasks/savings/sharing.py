"""Finding the dividends of a fund whose policies share one surplus, round by round."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.savings.projection import reporting_times, shared_totals
from ultimo.engine.savings.sharing import Declared, SharingRule
from ultimo.schemas.results.savings import SHARED_SURPLUS
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.runtime.task_io import (
    Batch,
    Output,
    Setup,
    write_check,
    write_result,
    write_warnings,
)
from ultimo.tasks.savings.projecting import saving_variants
from ultimo.tasks.savings.strategy import (
    calendar_dates,
    savings_model,
    settings_of,
    sharing_of,
    strategy_of,
)

MOST_ROUNDS = 40
_CLOSE_ENOUGH = 1e-8
_TOTALS = "totals.npy"


@dataclass(frozen=True)
class Sharing:
    """A ``fund`` with its ``rule``, and the rates that are ``declared`` in the current round.

    ``discount`` has the market's discount factor to each of their dates.
    """

    fund: str
    rule: SharingRule
    declared: Declared
    discount: tuple[float, ...]

    @classmethod
    def first_round(cls, setup: Setup, batches: Sequence[Batch]) -> "Sharing | None":
        """Start a fund's ``batches`` without dividends; None if they do not share a surplus."""
        fund = batches[0].cohort.fund
        if not (own := sharing_of(settings_of(setup), fund)):
            return None
        variants = [variant for batch in batches for variant in saving_variants(setup, batch)]
        dates = calendar_dates(setup, own.frequency)
        times = dates.until(max(reporting_times(v.model, v.policies)[-1] for v in variants))
        discount = tuple(variants[0].model.market.interest.discount(times).tolist())
        rule = SharingRule(dates, own.share, own.buffer, own.cap)
        return cls(fund, rule, Declared(dates, (0.0,) * len(times)), discount)

    def shortfall(self, outputs: Sequence[Output]) -> float:
        """How far from the rule the rates are, given this round's ``outputs`` of ``try_rates``."""
        return self.rule.shortfall(self.declared, _totals(outputs), np.array(self.discount))

    def next_round(self, outputs: Sequence[Output]) -> "Sharing | None":
        """Improve the rates from this round's ``outputs``; None if they follow the rule already."""
        if self.shortfall(outputs) <= _CLOSE_ENOUGH:
            return None
        better = self.rule.improved(self.declared, _totals(outputs), np.array(self.discount))
        return replace(self, declared=better)


def _totals(outputs: Sequence[Output]) -> Floats:
    return np.asarray(sum(np.load(output.folder / _TOTALS) for output in outputs))


def try_rates(folder: Path, setup: Setup, batch: Batch, declared: Declared) -> None:
    """Save a batch's surplus and savings accounts on the dividend dates, under declared rates."""
    totals = np.zeros((2, len(declared.rates)))
    for variant in saving_variants(setup, batch):
        model = savings_model(variant.setup, variant.cohort)
        strategy = replace(strategy_of(variant.setup, variant.cohort, model), declared=declared)
        with blamed_on(setup, f"products.{batch.cohort.product}"):
            totals += shared_totals(model, variant.policies, strategy)
    np.save(folder / _TOTALS, totals)


def report_sharing(
    folder: Path, sharing: Sharing, outputs: Sequence[Output], is_whole: bool
) -> None:
    """Write a fund's dividends from the last round's ``outputs``, and check them against the rule.

    Unless the run ``is_whole``, in that it has all the fund's products, there is a warning.
    """
    (surplus, savings), rates = _totals(outputs), np.array(sharing.declared.rates)
    figures = {"surplus": surplus, "savings_account": savings, "rate": rates}
    rows = pl.DataFrame({"time": sharing.declared.times, **figures, "dividend": rates * savings})
    write_result(folder, SHARED_SURPLUS, rows.with_columns(fund=pl.lit(sharing.fund)))
    check = "dividends follow the shared surplus"
    write_check(folder, check, sharing.fund, sharing.shortfall(outputs), _CLOSE_ENOUGH)
    if not is_whole:
        message = "only the products of this run share the fund's surplus, so its dividends differ"
        write_warnings(folder, [(sharing.fund, message)])
