"""The movement of what is ceded: the gross tasks, run on each treaty's ceded models."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

import ultimo.engine.movement.ceded_arrears  # noqa: F401  (registers the arrears of ceded models)
from ultimo.data.frames import read_frame
from ultimo.data.store.version import Version
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.reinsurance.model import CededModel, insured_sums
from ultimo.schemas.results.reinsurance import ALLOWANCE, CEDED_VALUES
from ultimo.schemas.results.reserves import POLICY_VALUES
from ultimo.tasks.builders.variants import variants_of
from ultimo.tasks.movement.amounts import AMOUNTS, ENTRIES, earned_by
from ultimo.tasks.movement.closing import revalue
from ultimo.tasks.movement.matching import Matched
from ultimo.tasks.movement.opening import roll_forward
from ultimo.tasks.runtime.task_io import Batch, Output, Setup

CEDED_ENTRIES = "ceded_entries.arrow"
"""A batch's entries, as in ``AmountsBySource``, each with its treaty."""

_Entry = tuple[str, str, float]


def _under(matched: Matched, treaty: str) -> Matched:
    """Put both valuations under a treaty."""
    return Matched(matched.earlier.ceded(treaty), matched.later.ceded(treaty), matched.output)


@dataclass(frozen=True)
class _CededOpening(Matched):
    """The matched policies of an earlier ``batch``, with ceded amounts in place of gross ones.

    ``published`` has their ceded values in the earlier version.
    """

    batch: Batch
    published: pl.DataFrame

    def read(self, name: str, batch: int | None = None) -> pl.DataFrame:
        """Read one of the tables that ``Matched.read`` gives, as the treaty sees it."""
        table = super().read(name, batch)
        if name == "opening":
            return table.with_columns(self.published)
        return _ceded_exits(self.earlier, self.batch, table) if "cause" in table else table


def treaties_of(product: str, *setups: Setup) -> list[str]:
    """Name the treaties that some policies of a product may be under, in any of these setups."""
    known = (setup.settings for setup in setups if product in setup.settings.products)
    return sorted(
        {name for own in known for case in own.cases_of(product) for name in case.treaties}
    )


def roll_ceded(
    folder: Path, matched: Matched, batch: Batch, number: int, valued: Output, earlier: Output
) -> None:
    """Do what ``roll_forward`` does, for each treaty of the ``earlier`` version's batch."""
    ids, version = matched.read("opening", number)["policy_id"], Version(earlier.folder)
    parts: list[pl.DataFrame] = []
    own = version.scan(CEDED_VALUES.name).filter(pl.col("policy_id").is_in(ids.implode())).collect()
    for treaty in treaties_of(batch.cohort.product, matched.earlier):
        published = _by_policy(own, treaty, ids)
        revalued = _as_output(
            folder / str(len(parts)), _by_policy(_ceded_values(valued), treaty, ids)
        )
        seen = _CededOpening(**vars(_under(matched, treaty)), batch=batch, published=published)
        roll_forward(revalued.folder, seen, batch, number, revalued)

        allowance = float(published[ALLOWANCE].sum())
        expected = variants_of(matched.earlier, batch)[0].model.market.interest
        earned = earned_by(matched, batch.cohort.fund, expected)
        growth = 1 / earned.discount(np.array([matched.years]))[0]
        more = [("movement", "opening", -allowance), ("movement", ALLOWANCE, allowance)]
        more += [
            ("profit", ALLOWANCE, -allowance),
            ("profit", "interest", allowance * (1 - growth)),
        ]
        # What was received in commission follows the actual premiums, not the expected ones.
        entries = _entries(revalued.folder, batch, treaty, more).filter(
            pl.col("source") != "allowed"
        )
        parts.append(entries.with_columns(pl.col("source").replace("commission_due", "allowed")))
    pl.concat(parts).write_ipc(folder / CEDED_ENTRIES)


def revalue_ceded(
    folder: Path, matched: Matched, batch: Batch, number: int, valued: Output
) -> None:
    """Do what ``revalue`` does, for each treaty that today's batch is under or would have been."""
    ids, parts = matched.read("closing", number)["policy_id"], list[pl.DataFrame]()
    for treaty in treaties_of(batch.cohort.product, matched.earlier, matched.later):
        values = _by_policy(_ceded_values(valued), treaty, ids)
        closing, allowance = (
            _as_output(folder / str(len(parts)), values),
            float(values[ALLOWANCE].sum()),
        )
        revalue(closing.folder, _under(matched, treaty), batch, number, closing)
        more = [("movement", "closing", -allowance), ("movement", ALLOWANCE, -allowance)]
        more += [("profit", ALLOWANCE, allowance)]
        parts.append(_entries(closing.folder, batch, treaty, more))
    pl.concat(parts).write_ipc(folder / CEDED_ENTRIES)


def _ceded_values(valued: Output) -> pl.DataFrame:
    """Read a batch's part of ``ceded_values``, which a valuation without treaties lacks."""
    if CEDED_VALUES.name in valued.tables:
        return valued.table(CEDED_VALUES.name)
    return pl.DataFrame(schema=CEDED_VALUES.dtypes)


def _by_policy(ceded: pl.DataFrame, treaty: str, ids: pl.Series) -> pl.DataFrame:
    """Return a treaty's values before the allowance, and that allowance, for each of the ids."""
    rows = ids.to_frame().join(
        ceded.filter(treaty=treaty), on="policy_id", how="left", maintain_order="left"
    )
    before = pl.col("market_value") + pl.col(ALLOWANCE)
    return rows.select(before, "technical_reserve", ALLOWANCE).fill_null(0.0)


def _as_output(folder: Path, values: pl.DataFrame) -> Output:
    """Leave ceded values where the gross tasks look for the policies' values."""
    output = Output(folder, "")
    output.table_path(POLICY_VALUES.name).parent.mkdir(parents=True)
    values.write_ipc(output.table_path(POLICY_VALUES.name))
    return output


def _ceded_exits(setup: Setup, batch: Batch, exits: pl.DataFrame) -> pl.DataFrame:
    """Replace each amount that was paid on an exit by what is recovered of it.

    An amount that is left empty gets the treaty's own benefit.
    """
    amounts = exits["amount"].fill_null(np.nan).to_numpy(writable=True)
    for variant in variants_of(setup, batch):
        model, (first, last) = variant.model, variant.places[[0, -1]]
        assert isinstance(model, CededModel)
        own = exits["place"].is_between(first, last).to_numpy()
        shares = model.treaty.shares(variant.policies)[exits["place"].to_numpy()[own] - first]
        amounts[own] = _recovered(model, exits["cause"].filter(own), amounts[own] * shares)
    return exits.with_columns(amount=pl.Series(amounts, nan_to_null=True))


def _recovered(model: CededModel, causes: pl.Series, shared: Floats) -> Floats:
    """What a treaty pays on exits, given its ``shared`` part of each amount; NaN leaves it open."""
    if (terms := model.treaty.risk_premium) is None:
        return shared
    deaths = {death.target for death in model.product.deaths}
    covered = {"death" if own.target in deaths else "other" for own in insured_sums(model.product)}
    amounts = np.where(causes.is_in(covered).to_numpy(), shared, 0.0)
    return np.where((causes == "death").to_numpy() & terms.less_reserve, np.nan, amounts)


def _entries(folder: Path, batch: Batch, treaty: str, more: list[_Entry]) -> pl.DataFrame:
    """Read the entries that a gross task left, and add ``more`` that are at market value only."""
    added = pl.DataFrame([(*own, 0.0) for own in more], ["table", "source", *AMOUNTS], orient="row")
    entries = pl.concat([read_frame(folder / ENTRIES), added.with_columns(**batch.cohort.columns)])
    return entries.with_columns(treaty=pl.lit(treaty))
