"""Linear recursions over the steps of a discrete chain, for products of any shape.

A recursion is written down once as a list of instructions, each of the form ``to = plus + a * b``
on numbered *registers*. The first registers hold the current step's rows of the chain's table. One
kernel runs the list at every step for a SIMD vector of policies, so the registers stay in the
processor's cache. An instruction is skipped from the step on at which a factor has only zeros left,
as the rates of disability and surrender have after retirement.
"""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.simd import SIMD_WIDTH, padded, vectors
from ultimo.engine.surplus.discrete_chain import ONES, ZEROS, DiscreteChain

_STEPS_IN_A_TURN = 16

Products = Iterable[tuple[int, int]]
"""Pairs of registers, whose products are to be added up."""


class StepProgram:
    """The instructions of one step of a recursion on a chain.

    *Variables* are the registers that keep their values from step to step. All must be declared
    before the first instruction.
    """

    def __init__(self, chain: DiscreteChain) -> None:
        """Start with no instructions, and a register for each row of the chain's table."""
        self._chain, self._steps = chain, len(chain.year)
        self._ends: list[int] = chain.ends.tolist()  # by register: the step from which it is 0
        self._restarts = [False] * len(chain.table)  # by register, up to the last variable
        self._instructions: list[tuple[int, int, int, int, int]] = []

    def variables(self, *shape: int, restart: bool = True) -> Ints:
        """Give an array of new variables, which may ``restart`` from their start in each year."""
        first, count = len(self._ends), math.prod(shape)
        self._ends += [self._steps] * count
        self._restarts += [restart] * count
        return np.arange(first, first + count).reshape(shape)

    def add(self, to: int, a: int, b: int) -> None:
        """Add the product of two registers to a third."""
        if end := min(self._ends[a], self._ends[b]):
            self._instructions.append((to, to, a, b, end))

    def sum(self, products: Products, plus: int = ZEROS) -> int:
        """Give a register that holds a sum of products, ``plus`` another register."""
        ends = self._ends
        terms = [(a, b) for a, b in products if ends[a] and ends[b]]
        if not terms:
            return plus
        if plus == ZEROS and len(terms) == 1 and ONES in terms[0]:
            return terms[0][terms[0][0] == ONES]
        ends.append(max(ends[plus], *(min(ends[a], ends[b]) for a, b in terms)))
        self._write(len(ends) - 1, terms, plus)
        return len(ends) - 1

    def _write(self, to: int, terms: list[tuple[int, int]], plus: int = ZEROS) -> None:
        """Overwrite a register with a sum of products, of which only the first may read it."""
        self._instructions.append((to, plus, *terms[0], self._ends[to]))
        for a, b in terms[1:]:
            self.add(to, a, b)

    def replace(self, sums: Mapping[int, list[tuple[int, int]]]) -> None:
        """Give variables new values all at once, each a sum of products of the old ones."""
        results = {}
        for to, terms in sums.items():
            self._ends.append(self._steps)
            results[to] = len(self._ends) - 1
            self._write(results[to], terms)
        for to, result in results.items():
            self._write(to, [(result, ONES)])

    def zeros(self) -> Floats:
        """Give an array [register, policy] in which to set the variables' start."""
        return np.zeros((len(self._restarts), len(self._chain.rows)))

    def run(self, start: Floats, *, backward: bool) -> Floats:
        """Give the variables after each year's steps, as [register, year, policy].

        Other registers are left unset.
        """
        chain, policies = self._chain, len(self._chain.rows)
        out = np.empty((len(start), chain.years, policies))
        out[len(chain.table) :] = 0.0
        work = _aligned_zeros(-(-policies // SIMD_WIDTH), len(self._ends), SIMD_WIDTH)
        _run(
            np.array(self._instructions),
            chain.table if policies >= SIMD_WIDTH else padded(chain.table),
            chain.ends,
            chain.year,
            backward,
            start,
            np.array(self._restarts),
            work,
            out,
        )
        return out


def _aligned_zeros(*shape: int) -> Floats:
    """Give zeros that begin on a line of the processor's cache, so no vector straddles two."""
    memory = np.zeros(math.prod(shape) + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


@kernel
def _run(
    instructions: Ints,
    table: Floats,
    ends: Ints,
    year: Ints,
    backward: bool,
    start: Floats,
    restarts: Flags,
    work: Floats,
    out: Floats,
) -> None:
    """Run the instructions at each step, as ``StepProgram.run`` describes.

    ``work`` holds the registers of each SIMD vector of policies, of which the last may overlap the
    one before. The vectors take turns, so that the table is read about in order. An instruction
    still runs at its end, which leaves 0 in its register.
    """
    rows, (steps, policies) = len(table), year.shape
    lanes, direction = min(policies, SIMD_WIDTH), -1 if backward else 1
    for first_turn in range(0, steps, _STEPS_IN_A_TURN):
        for tile in range(len(work)):
            first = min(tile * SIMD_WIDTH, policies - lanes)
            given, registers = vectors(table, first), vectors(work[tile], 0)
            for variable in range(rows, rows if first_turn else len(start)):
                for lane in range(lanes):
                    work[tile, variable, lane] = start[variable, first + lane]
            for turn in range(first_turn, min(first_turn + _STEPS_IN_A_TURN, steps)):
                step = steps - 1 - turn if backward else turn
                for row in range(rows):
                    if step <= ends[row]:
                        registers[row] = given[row, step]
                for k in range(len(instructions)):
                    if step <= instructions[k, 4]:
                        product = registers[instructions[k, 2]] * registers[instructions[k, 3]]
                        registers[instructions[k, 0]] = registers[instructions[k, 1]] + product
                now, is_last = np.uint64(step), turn == steps - 1
                after = now if is_last else np.uint64(step + direction)
                for policy in range(np.uint64(first), np.uint64(first + lanes)):
                    if year[now, policy] == year[after, policy] and not is_last:
                        continue
                    place, closed = (
                        np.uint64(np.int64(policy) - first),
                        np.uint64(year[now, policy]),
                    )
                    for variable in range(np.uint64(rows), np.uint64(len(start))):
                        out[variable, closed, policy] = work[tile, variable, place]
                        if restarts[variable]:
                            work[tile, variable, place] = start[variable, policy]
