"""Valuing policies in memory, on a thread for each core."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import value_policies
from ultimo.flows.resources import Resources
from ultimo.tasks.inputs.cohorts import BATCH_SIZE

THREADS = Resources().threads
POOL = ThreadPoolExecutor(THREADS)  # it outlasts a call, as a run's does


def present_values(model: Model, policies: Policies) -> Floats:
    """Premiums, benefits, expenses and commission, [category, policy].

    Dealing out the policies is timed too. As in a run, those of one schedule stay together, and
    policies that fit in one batch get one thread.
    """
    threads = min(THREADS, -(-len(policies) // BATCH_SIZE))
    if threads == 1:
        return np.stack(list(value_policies(model, policies).present_values.values()))
    months = ((policies.term - policies.duration) * 12 + 0.5).astype(np.int16)
    order = np.argsort(months % threads, kind="stable")
    values = np.empty((4, len(policies)))

    def value(rows):
        found = value_policies(model, policies.take(rows)).present_values
        for row, category in zip(values, found.values(), strict=True):
            row[rows] = category

    list(POOL.map(value, np.array_split(order, threads)))
    return values
