"""Ceded and net values by policy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np
import polars as pl

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.reinsurance.model import CededModel
from ultimo.engine.reinsurance.values import CededValues, value_ceded
from ultimo.schemas.results.reinsurance import ALLOWANCE, CEDED_VALUES, NET_VALUES
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import model_of
from ultimo.tasks.builders.variants import Variant
from ultimo.tasks.runtime.task_io import write_result

_LABELS = ("policy_id", "cohort", "fund", "product")
_NETTED = ("benefit", "technical_reserve", "market_value")


@dataclass(frozen=True)
class Cession:
    """What a ``treaty`` takes of the policies at these ``places`` in a batch."""

    treaty: str
    places: Ints
    ceded: CededValues


def ceded_models(variant: Variant) -> dict[str, CededModel]:
    """Return the ceded model of each of a variant's treaties, under its setup's stress.

    Each takes ``variant.policies`` as they are, and allows for the share that is ceded of each.
    """
    return {
        name: cast(CededModel, model_of(variant.setup.ceded(name), variant.cohort))
        for name in variant.settings.treaties
    }


def cessions_of(variants: Sequence[Variant], *, means: bool = False) -> Iterator[Cession]:
    """Value what each treaty takes of each variant, leaving out the policies that it does not."""
    for variant in variants:
        for name, model in ceded_models(variant).items():
            rows = np.flatnonzero(model.treaty.shares(variant.policies))
            if len(rows):
                with blamed_on(variant.setup, f"treaties.{name}"):
                    ceded = value_ceded(model, variant.policies.take(rows), means=means)
                yield Cession(name, variant.places[rows], ceded)


def write_net_values(folder: Path, gross: pl.DataFrame, cessions: Sequence[Cession]) -> None:
    """Write a batch's ceded and net values, given its ``gross`` rows of ``policy_values``."""
    totals = {name: np.zeros(len(gross)) for name in _NETTED}
    parts = [pl.DataFrame(schema=CEDED_VALUES.dtypes)]
    for cession in cessions:
        figures = _figures(cession, gross["benefit"].to_numpy())
        for name, total in totals.items():
            total[cession.places] += figures[name]
        labels = gross.select(_LABELS)[cession.places]
        part = labels.with_columns(treaty=pl.lit(cession.treaty), **figures)
        parts.append(part.select(list(CEDED_VALUES.dtypes)))
    write_result(folder, CEDED_VALUES, pl.concat(parts))
    columns: dict[str, pl.Series] = {}
    for name, total in totals.items():
        columns |= {f"gross_{name}": gross[name], f"ceded_{name}": pl.Series(total)}
        columns[f"net_{name}"] = gross[name] - pl.Series(total)
    write_result(folder, NET_VALUES, gross.select(*_LABELS, **columns))


def _figures(cession: Cession, benefits: Floats) -> dict[str, Floats]:
    """Return a cession's columns of ``ceded_values``, given the whole batch's gross benefits."""
    ceded, present = cession.ceded, cession.ceded.values.present_values
    return {
        "share": ceded.share,
        "benefit": ceded.share * benefits[cession.places],
        "technical_reserve": ceded.values.technical_reserve,
        "market_value": ceded.market_value,
        "pv_premiums": present["premium"],
        "pv_benefits": present["benefit"],
        "pv_commission": present["commission"],
        ALLOWANCE: ceded.default_allowance,
    }
