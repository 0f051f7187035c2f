import numpy as np
import pytest

from ultimo.engine.numerics.vector_math import exp, piecewise_linear


def test_exp_is_within_a_unit_in_the_last_place_of_numpy():
    x = np.random.default_rng(1).uniform(-1, 1, (4, 5001)) * [[1e-9], [1], [30], [700]]
    np.testing.assert_array_max_ulp(exp(x), np.exp(x), maxulp=1)


def test_exp_at_the_edges():
    np.testing.assert_equal(exp(np.array([0, 800, np.inf, np.nan]), -1), [1, 0, 0, np.nan])


def test_piecewise_linear_takes_the_later_piece_at_an_edge():
    edges, time = np.array([0.25, 0.5, 3.0]), np.array([-2, 0.25, 0.3, 0.5, 2.9, 3, 50])
    values = piecewise_linear(time, edges, np.arange(4.0) * 100, np.array([1.0, 0, 0, 2]))
    assert values == pytest.approx([-2, 100, 100, 200, 200, 306, 400])
