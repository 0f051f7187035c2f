"""Rules as an insurer's own package would offer them. Its folder is on the tests' path."""

import numpy as np

from ultimo.engine.bonus import Dividend, Investment


def level(shape, holders, rate):
    excess = np.maximum(np.log1p(rate) - holders.technical_rate, 0)
    return Dividend(of_reserve=excess, of_bonus=excess)


def broken(shape, holders):
    return 0.03


def by_duration(shape):
    """Half in equity while most of the guaranteed payments are over three years away."""
    flows = shape.guaranteed_cash_flows()
    return Investment(hedge=1.0, equity=0.5 * (flows[3:].sum(axis=0) > flows[:3].sum(axis=0)))
