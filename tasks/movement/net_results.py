"""Each cohort's gross, ceded and net movement and profit."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from ultimo.data.frames import read_frame
from ultimo.schemas.results.movement import MOVEMENT, PROFIT
from ultimo.schemas.results.reinsurance import (
    NET_MOVEMENT,
    NET_MOVEMENT_SOURCES,
    NET_PROFIT,
    NET_PROFIT_SOURCES,
    PARTS,
)
from ultimo.tasks.movement.amounts import AMOUNTS
from ultimo.tasks.movement.ceded import CEDED_ENTRIES
from ultimo.tasks.movement.matching import Matched
from ultimo.tasks.movement.records import settings_of
from ultimo.tasks.movement.results import LABELS, in_order
from ultimo.tasks.runtime.task_io import Output, write_check, write_result

_AMOUNTS = pl.col(*AMOUNTS)


def gather_net_movement(
    folder: Path, matched: Matched, gross: Output, parts: Sequence[Output]
) -> None:
    """Write ``net_movement`` and ``net_profit``, and check what each treaty leaves unexplained.

    ``gross`` is the output of ``gather_movement``, and ``parts`` are those of the ceded batches.
    """
    frames = [read_frame(part.folder / CEDED_ENTRIES) for part in parts]
    by_treaty = pl.concat(frames).partition_by("treaty", as_dict=True) if frames else {}
    ceded = {str(name): _of_treaty(entries) for (name,), entries in sorted(by_treaty.items())}
    tables = (
        (MOVEMENT, NET_MOVEMENT, NET_MOVEMENT_SOURCES),
        (PROFIT, NET_PROFIT, NET_PROFIT_SOURCES),
    )
    for k, (released, schema, sources) in enumerate(tables):
        whole = gross.table(released.name)
        cohorts = whole.select(LABELS).unique(maintain_order=True)
        taken = [own[k].with_columns(_AMOUNTS * -1) for own in ceded.values()]
        rows = [
            _labelled(in_order(cohorts, sources, whole), "gross"),
            *(_labelled(own[k], "ceded", treaty) for treaty, own in ceded.items()),
            _labelled(in_order(cohorts, sources, whole, *taken), "net"),
        ]
        order = pl.col(LABELS), pl.col("part").cast(pl.Enum(PARTS))
        write_result(folder, schema, pl.concat(rows).sort(*order, maintain_order=True))
    tolerance = settings_of(matched.later).tolerance
    for treaty, (movement, _) in ceded.items():
        entries, left = by_treaty[(treaty,)], movement.filter(source="unexplained")
        sizes = in_order(left.select(LABELS), ["size"], entries)
        shares = left.select(_AMOUNTS.abs()) / sizes.select((_AMOUNTS / 2).clip(1.0))
        for cohort, share in zip(left["cohort"], shares.max_horizontal(), strict=True):
            check = "the ceded movement leaves nothing unexplained"
            write_check(folder, check, f"{cohort} under {treaty}", share, tolerance)


def _of_treaty(entries: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Add one treaty's entries up to its movement and its profit, by cohort and source."""
    cohorts, steps = entries.select(LABELS).unique().sort(LABELS), entries.filter(table="movement")
    sign = pl.when(pl.col("source") == "closing").then(1.0).otherwise(-1.0)
    residual = steps.with_columns(_AMOUNTS * sign, source=pl.lit("unexplained"))
    commission = entries.filter(source="allowed").with_columns(source=pl.lit("expenses"))
    losses = (own.with_columns(_AMOUNTS * -1) for own in (commission, residual))
    return (
        in_order(cohorts, NET_MOVEMENT_SOURCES, steps, residual),
        in_order(cohorts, NET_PROFIT_SOURCES, entries.filter(table="profit"), *losses),
    )


def _labelled(rows: pl.DataFrame, part: str, treaty: str | None = None) -> pl.DataFrame:
    return rows.with_columns(part=pl.lit(part), treaty=pl.lit(treaty, pl.String))
