"""The standard errors of pooled histories, against the spread of the estimates over many seeds."""

from dataclasses import replace

import numpy as np
import pytest

from ultimo.engine.surplus.distribution import Sample
from ultimo.engine.surplus.pool_errors import PoolSpread

PATHS, GROUPS, SEEDS = 2048, 16, 300


def pooled(random, deaths):
    """A surplus of interest less claims, with the claims from centred pools as a book has them."""
    size = PATHS // GROUPS
    number = random.poisson(deaths / GROUPS, (GROUPS, size))
    pools = -random.gamma(number + 1e-12, 1.0)
    pools -= pools.mean(axis=1, keepdims=True)
    lives = sum(pool[random.permutation(PATHS) % size] for pool in pools)
    values = lives + np.sqrt(deaths) * (2 + 0.3 * random.standard_normal(PATHS))
    spread = PoolSpread.of(pools.reshape(1, -1), GROUPS).of_amount(0)
    return Sample.of(values, int((values < 0).sum()), 0, spread)


def estimates(law):
    return [
        (law.sd, law.sd_error),
        (law.probability, law.standard_error),
        *((law.quantile(level), law.quantile_error(level)) for level in (0.01, 0.5, 0.95)),
        (law.expected_shortfall(0.99), law.shortfall_error(0.99)),
    ]


def ratios(laws):
    """Each estimate's spread over the seeds, as a multiple of its standard error."""
    values, errors = np.array([estimates(law) for law in laws]).T
    return values.std(axis=1, ddof=1) / np.sqrt((errors**2).mean(axis=1))


@pytest.mark.parametrize("deaths", [4, 200])
def test_the_errors_are_those_that_repeated_seeds_show(deaths):
    laws = [pooled(np.random.default_rng(seed), deaths) for seed in range(SEEDS)]
    assert ratios(laws) == pytest.approx(1, abs=0.25)
    if deaths == 4:
        assert ratios(replace(law, pools=None) for law in laws)[4] > 2
