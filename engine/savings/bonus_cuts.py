"""Finding the policies whose negative dividends sell bonus that was already guaranteed.

An affine dividend rule has no floor, so it can leave a policy with fewer bonus units than it had at
the valuation date. The projection follows the rule as given, and reports where that happens.
"""

from dataclasses import dataclass

import numpy as np

from ultimo.engine.savings.affine_solver import AffineSolution
from ultimo.engine.savings.dynamics import UNITS, AccountDynamics, bonus_size
from ultimo.engine.savings.terms import ONE

_NEGLIGIBLE = 1e-6  # of the benefit: a smaller expected cut may be the solver's error


@dataclass(frozen=True)
class BonusCut:
    """The first ``time`` at which a policy expects less bonus in a ``state`` than it opened with.

    ``policy`` is its position among the policies projected, and the time is in years from the
    valuation date.
    """

    policy: int
    state: str
    time: float


def bonus_cuts(dynamics: AccountDynamics, solution: AffineSolution) -> list[BonusCut]:
    """List the policies of each model point for which E[(Q(t) - Q(0)) 1{Z(t) = j}] is negative.

    Q is the benefit of the bonus units, and the test is made in every state j at every node.
    """
    block, space = dynamics.block, dynamics.space
    policies = block.policies
    opening = sum(solution.expected(j, UNITS)[0] for j in space.with_lives)
    benefit = block.by_model_point(policies.count * bonus_size(block.model, policies))
    is_cut = np.array(
        [
            solution.expected(j, UNITS) - solution.expected(j, ONE) * opening
            < -_NEGLIGIBLE * benefit
            for j in space.with_lives
        ]
    )
    if not is_cut.any():
        return []
    node = is_cut.any(axis=0).argmax(axis=0)
    state = is_cut[:, node, np.arange(len(node))].argmax(axis=0)
    affected = np.asarray(is_cut.any(axis=(0, 1)))[block.model_points] & (policies.count > 0)
    return [
        BonusCut(int(row), space.names[state[k]], float(block.grid.time[node[k], k]))
        for row, k in zip(block.rows[affected], block.model_points[affected], strict=True)
    ]
