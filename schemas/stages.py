"""The stages of a valuation: their order, the settings they read and the policies they need.

What a stage needs of other stages is declared beside its tasks, in ``flows/stages/NAME.py``.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal, get_args

Stage = Literal[
    "reserves",
    "means",
    "analysis",
    "movement",
    "bonus",
    "guarantees",
    "savings",
    "surplus",
    "stresses",
    "solvency_ii",
]
STAGES: tuple[Stage, ...] = get_args(Stage)
"""The stages, in the order in which they run."""


class Scope(Enum):
    """The smallest part of the book for which a stage's results are meaningful."""

    POLICY = auto()
    FUND = auto()
    BOOK = auto()


@dataclass(frozen=True)
class StageInputs:
    """What a stage takes from the valuation file and the portfolio.

    ``reads`` names the keys that only some stages read. A run warns of such a key if it is given
    and none of its readers runs. A stage is left out of a run of less than its ``scope``.
    """

    reads: tuple[str, ...] = ()
    scope: Scope = Scope.POLICY


STAGE_INPUTS: dict[Stage, StageInputs] = {
    "reserves": StageInputs(),
    "means": StageInputs(reads=("periods_per_year",)),
    "analysis": StageInputs(reads=("analysis", "periods_per_year", "experience_basis")),
    "movement": StageInputs(reads=("movement",), scope=Scope.BOOK),
    "bonus": StageInputs(reads=("scenarios", "funds"), scope=Scope.FUND),
    "guarantees": StageInputs(reads=("scenarios",)),
    "savings": StageInputs(reads=("savings", "periods_per_year")),
    "surplus": StageInputs(reads=("surplus",)),
    "stresses": StageInputs(),
    "solvency_ii": StageInputs(reads=("solvency_ii", "funds"), scope=Scope.BOOK),
}


def readers_of(key: str) -> tuple[Stage, ...]:
    """Return the stages that declare that they read this key, in running order."""
    return tuple(stage for stage in STAGES if key in STAGE_INPUTS[stage].reads)
