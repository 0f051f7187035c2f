"""Step matrices, against SciPy's matrix exponential."""

import numpy as np
import pytest
from scipy.linalg import expm

from ultimo.engine.numerics.addresses import Addresses
from ultimo.engine.numerics.magnus import Generator
from ultimo.engine.numerics.sparsity import sparsity_of
from ultimo.engine.numerics.step_matrices import matrices_of

MOVES = ([], [(0, 1)], [(1, 0)], [(0, 1), (1, 0)])
CASES = [*((2, moves) for moves in MOVES), (4, [(0, 1), (1, 0), (1, 2), (0, 3)])]
CASES += [(3, [(0, 1), (0, 2)]), (5, [(0, 2), (1, 2), (0, 4)])]  # at most one move


def steps(states, moves, lanes):
    """Rates from tiny to stiff that differ between the Gauss points; last steps have no length.

    Every third lane, and the second vector as a whole, cannot change state.
    """
    random = np.random.default_rng(lanes)
    rates = 10 ** random.uniform(-5, 2, (3, lanes, states, states + 1))
    rates = rates * random.uniform(0.8, 1.2, (2, *rates.shape))
    matrices = np.zeros((2, 3, lanes, states, states))
    for i, j in moves:
        matrices[..., i, j] = rates[..., i, j]
    matrices[:, :, 1::3] = matrices[:, :, 16:32] = 0.0
    rates[:, :, 4::6, 0, -1] = 1e4
    matrices -= np.eye(states) * (matrices.sum(axis=-1) + rates[..., -1])[..., None]
    length = random.uniform(0, 1, (3, lanes)) * np.array([[1], [1], [0]])
    pattern = sparsity_of(states, frozenset(moves))
    generator = np.moveaxis(matrices[..., pattern.rows, pattern.columns], -1, 1).copy()
    return pattern, generator, length, matrices


def step_matrices(pattern, generator, length):
    addresses = Addresses(length.shape)
    entries = [[(1, generator[:, e])] for e in range(len(pattern.rows))]
    return matrices_of(Generator.of(pattern, entries, length, addresses))


def half_step(matrices, years):
    """The transition matrices and their integrals, as blocks of one exponential (Van Loan)."""
    states = matrices.shape[-1]
    block = np.zeros((*years.shape, 2 * states, 2 * states))
    block[..., :states, :states], block[..., :states, states:] = matrices, np.eye(states)
    solved = expm(block * years[..., None, None])
    return solved[..., :states, :states], solved[..., :states, states:]


@pytest.mark.parametrize("lanes", [1, 16, 47])
@pytest.mark.parametrize(("states", "moves"), CASES)
def test_a_step_is_two_exact_halves(states, moves, lanes):
    pattern, generator, length, (first, second) = steps(states, moves, lanes)
    near = 0.5 + 3**-0.5
    to_middle, early = half_step(near * first + (1 - near) * second, length / 2)
    onward, late = half_step(near * second + (1 - near) * first, length / 2)
    late = to_middle @ late
    expected = (
        to_middle @ onward * (length > 0)[..., None, None],
        near * early + (1 - near) * late,
        near * late + (1 - near) * early,
    )
    moved, weights = step_matrices(pattern, generator, length)
    for found, matrices in zip((moved, *weights), expected, strict=True):
        entries = np.moveaxis(matrices[..., pattern.rows, pattern.columns], -1, 0)
        # Up to ten squarings each double the rounding error.
        np.testing.assert_allclose(found, entries, rtol=0, atol=2**12 * np.finfo(float).eps)


@pytest.mark.parametrize(("states", "moves"), CASES)
def test_no_lane_depends_on_its_neighbours(states, moves):
    pattern, generator, length, _ = steps(states, moves, 47)
    together = step_matrices(pattern, generator, length)
    for lane in range(47):
        alone = step_matrices(pattern, generator[..., [lane]].copy(), length[:, [lane]].copy())
        for one, many in zip(alone, together, strict=True):
            np.testing.assert_array_equal(one[..., 0], many[..., lane])
