"""Sums of products by step, against NumPy."""

import numpy as np
import pytest

from ultimo.engine.analysis.step_sums import StepSums
from ultimo.engine.grid.timing import Timing


def test_terms_are_summed_into_the_steps_that_they_belong_to():
    draw = np.random.default_rng(1)
    amount, discount = draw.random((2, 41, 37))
    amount[5:20] = 0.0
    by_state, transposed = draw.random((2, 3, 41, 37)), draw.random((37, 41)).T
    sums = StepSums((41, 37))
    sums.add(0, Timing.WITHIN_STEP, 1, amount, by_state[:, 1])
    sums.add(0, Timing.AT_MASSES, -1, amount, discount, transposed)
    sums.add(2, Timing.BEFORE_VALUE, 1, amount, discount)
    expected = np.zeros((3, 41, 37))
    expected[0] = amount * (by_state[:, 1].sum(axis=0) - discount * transposed)
    expected[2, :-1] = (amount * discount)[1:]
    np.testing.assert_allclose(sums.totals(3), expected, rtol=0, atol=1e-15)


def test_an_array_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="does not fit"):
        StepSums((4, 3)).add(0, Timing.AFTER_VALUE, 1, np.ones((3, 3)))
