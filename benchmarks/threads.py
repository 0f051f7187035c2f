"""Valuing policies in memory as a run does: in batches, on a thread for each core."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ultimo.engine.arrays import Floats
from ultimo.engine.book import value_policies
from ultimo.engine.model import Model
from ultimo.engine.policies import Policies
from ultimo.flows.resources import Resources


def present_values(model: Model, policies: Policies) -> Floats:
    """Premiums, benefits, expenses and commission, [category, policy]. Sorting is timed too."""
    order = np.argsort(
        (policies.term * 500 + policies.duration * 12).astype(np.int16), kind="stable"
    )
    values = np.empty((4, len(policies)))

    def value(rows):
        found = value_policies(model, policies.take(rows)).present_values
        for row, category in zip(values, found.values(), strict=True):
            row[rows] = category

    with ThreadPoolExecutor(Resources().threads) as pool:
        list(pool.map(value, np.array_split(order, max(Resources().threads, len(order) // 50_000))))
    return values
