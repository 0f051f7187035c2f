"""Splitting policies by when their right to surrender ends, so that dynamic surrender is closer.

Further surrenders take the same share of all the policies that are projected together. That is
exact only if all of them can surrender for equally long, or until they end.
"""

from collections.abc import Iterator

import numpy as np

from ultimo.engine.products.dates import TERM
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.transitions import SURRENDERED, TransitionKind
from ultimo.tasks.bonus.funds import fund_settings
from ultimo.tasks.builders.variants import Variant
from ultimo.tasks.runtime.task_io import Setup


def bands_of(setup: Setup, variant: Variant) -> Iterator[tuple[str, Policies]]:
    """Yield a variant's policies in the bands of its fund's ``band_years``, each with a label.

    Without that key, or where surrender lasts to the term, all are in one band with no label.
    """
    rule, model = fund_settings(setup, variant.cohort.fund).dynamic_surrender, variant.model
    ends = [
        own.until
        for own, _ in model.rates
        if (own.target == SURRENDERED or own.kind == TransitionKind.SURRENDER) and own.until != TERM
    ]
    if not (rule and rule.band_years and ends and variant.settings.with_profit):
        yield "", variant.policies
        return
    policies = model.with_terms(variant.policies)
    left = np.max([end.duration(policies) for end in ends], axis=0) - policies.duration
    bands = np.ceil(np.maximum(left, 0.0) / rule.band_years).astype(np.int64)
    for band in np.unique(bands):
        yield f"+{band}", variant.policies.take(np.flatnonzero(bands == band))
