"""The matrices of ``magnus`` for all the steps of a grid, as arrays."""

import numpy as np

from ultimo.engine.numerics.addresses import BYTES
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import lean_kernel, variable
from ultimo.engine.numerics.magnus import (
    CHUNK,
    EXP,
    LENGTH,
    OTHER,
    PHI,
    SPARE,
    Generator,
    by_point,
    matrix_product,
    solve_step,
)
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    filled,
    multiply_add,
    store,
    vectors,
    where,
)


def matrices_of(generator: Generator) -> tuple[Floats, Floats]:
    """The transition matrices and the occupancy weights of all steps.

    The matrices are [entry, step, model point], and the weights have a first axis for the Gauss
    points. For a life in state i at the start of a step, the expected integral over it of
    f(state, t) is the sum over points g and states j of weights[g, (i, j)] f(j, t_g). A step of no
    length comes after the term, so its matrix is 0.
    """
    out = np.empty((3, len(generator.rows), generator.steps, generator.width))
    _write_matrices(generator, generator.workspace(), out.ctypes.data)
    return out[0], out[1:]


@lean_kernel
def _write_matrices(g: Generator, work: Floats, out: int) -> None:
    """Write the results of ``matrices_of`` to an address: [3, entry, step, model point].

    The matrix is exp(A) exp(B). The mean probabilities over the halves of the step are phi(A) and
    exp(A) phi(B).
    """
    size, stride = len(g.rows), BYTES * g.steps * g.width
    exp, spare, other = variable(EXP), variable(SPARE), variable(OTHER)
    for n in range(g.steps):
        for first in range(0, g.width, CHUNK):
            count = min(CHUNK, g.width - first)
            entries, tilt = solve_step(g, n, first, count, work)
            for c in range(0, count, SIMD_WIDTH):
                w = vectors(work, c)
                for right, result in ((EXP + tilt, spare), (PHI + tilt, other)):
                    if entries > g.states:
                        matrix_product(g, w, exp, right, (0.0, exp, 0.0), result)
                    for e in range(0 if entries > g.states else entries):
                        w[result, e] = multiply_add(w[EXP, e], w[right, e], 0.0)
            for e in range(size):
                for c in range(0, count, SIMD_WIDTH):
                    w, matrix = vectors(work, c), filled(0.0)
                    early = late = matrix
                    if e < entries:
                        matrix = where(w[LENGTH, 0] > 0.0, w[spare, e], 0.0)
                        early, late = by_point(w[LENGTH, 0], w[PHI, e], w[other, e])
                    place = out + stride * e + BYTES * (n * g.width + first + c)
                    store(place, count - c, matrix)
                    store(place + stride * size, count - c, early)
                    store(place + stride * size * 2, count - c, late)
