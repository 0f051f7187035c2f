"""The task of a stress whose adverse market value is chosen by date."""

import json
from pathlib import Path

from ultimo.tasks.builders.stresses import market_rates, probability_shocks, stress_of
from ultimo.tasks.builders.variants import variants_of
from ultimo.tasks.runtime.task_io import Batch, Output, Setup

_FILE = "rise_by_date.json"


def shock_by_date(folder: Path, setup: Setup, batch: Batch) -> None:
    """Save the rise in a batch's market value if the setup's stress acts only when adverse."""
    from ultimo.engine.capital.by_date import rise_by_date

    entries, rise = stress_of(setup).probabilities, 0.0
    for variant in variants_of(setup.under(None), batch):
        used = market_rates(variant.model)
        if shocks := {n: probability_shocks(own)[0] for n, own in entries.items() if n in used}:
            rise += rise_by_date(variant.model, variant.policies, shocks)
    (folder / _FILE).write_text(json.dumps(rise), encoding="utf-8")


def saved_rise(output: Output) -> float:
    """Read what ``shock_by_date`` has saved."""
    return float(json.loads((output.folder / _FILE).read_bytes()))
