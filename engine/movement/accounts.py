"""Accounts over one accounting period: what they were expected to grow to, and at other returns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.blocks import blocks
from ultimo.engine.valuation.model import Model


def accounts_after(
    model: Model, policies: Policies, years: float, returns: Sequence[Interest]
) -> Floats:
    """The account of one policy of each row so many ``years`` later, [kind of return, policy].

    The premiums and charges are those that the market basis expects, and they and the opening
    account earn each of the ``returns`` in turn.
    """
    near = np.fmin(policies.term, np.maximum(np.ceil(policies.duration + years), 0.0) + 1)
    out = np.zeros((len(returns), len(policies)))
    for block in blocks(model, replace(policies, term=near)):
        projected = block.market.account
        assert projected
        times, path = projected.periods.times[:-1], projected.path
        paid_in = (path.after - path.before) * (times < years - NUDGE)
        for closing, own in zip(out, returns, strict=True):
            value = projected.opening + (paid_in * own.discount(times)).sum(axis=0)
            closing[block.rows] = value[block.model_points] / own.discount(np.array([years]))
    return out


def as_earned(model: Model, earned: Interest) -> Model:
    """The model whose accounts get what was ``earned``, if that is not just as expected."""
    if not model.product.account or earned is model.market.interest:
        return model
    return replace(model, market=replace(model.market, account_returns=earned))
