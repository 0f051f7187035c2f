"""Transitions between a product's states, and what they stand for."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import get_args

from ultimo.engine.errors import require_one_of
from ultimo.engine.products.dates import ISSUE, TERM, Moment
from ultimo.engine.products.shares import ShareByAge
from ultimo.vocabulary import Life

DEAD, LAPSED, SURRENDERED, FREE = "dead", "lapsed", "surrendered", "free"
"""The usual names of the states that death, lapse and the two options lead to."""


class TransitionKind(StrEnum):
    """What a transition stands for, whatever its states and its rate are called."""

    DEATH = "death"
    LAPSE = "lapse"
    SURRENDER = "surrender"
    OTHER = "other"


_KINDS_BY_TARGET = {
    DEAD: TransitionKind.DEATH,
    LAPSED: TransitionKind.LAPSE,
    SURRENDERED: TransitionKind.SURRENDER,
}
_KINDS_BY_RATE = {
    "mortality": TransitionKind.DEATH,
    "disabled_mortality": TransitionKind.DEATH,
    "lapse": TransitionKind.LAPSE,
    "surrender": TransitionKind.SURRENDER,
}


@dataclass(frozen=True)
class Transition:
    """A change of state at the basis's ``rate``, possible between ``since`` and ``until``.

    An ``optional`` one does not happen on a basis that lacks its rate. The ``kind`` is ``death``,
    ``lapse``, ``surrender`` or ``other``. Left out, it follows the name of the target (``dead``,
    ``lapsed``, ``surrendered``), or else that of the rate (``mortality``, ``disabled_mortality``,
    ``lapse``, ``surrender``).

    ``life`` says whose age and loading the rate is taken at: the ``first`` life's, or the
    ``second``'s. A transition of ``both`` is by default their death in one event, at the first
    life's age and without a loading. For a collective spouse, the engine sets the second life's
    ``age_difference`` from the first, and the ``portion`` of the rate that leads to the target.
    """

    source: str
    target: str
    rate: str
    optional: bool = False
    until: Moment = TERM
    kind: str | None = None
    since: Moment = ISSUE
    life: str = field(default="first", kw_only=True)
    age_difference: float | None = field(default=None, kw_only=True)
    portion: ShareByAge | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        """Work out the kind from the names if it is not given, and refuse an unknown one."""
        usual = _KINDS_BY_TARGET.get(self.target) or _KINDS_BY_RATE.get(self.rate)
        otherwise = TransitionKind.DEATH if self.life == "both" else TransitionKind.OTHER
        kind = self.kind or usual or otherwise
        require_one_of("a transition's life", self.life, *get_args(Life))
        require_one_of("a transition's kind", kind, *TransitionKind)
        object.__setattr__(self, "kind", TransitionKind(kind))

    @property
    def is_death(self) -> bool:
        """Whether this is mortality, of one life or of both at once."""
        return self.kind == TransitionKind.DEATH

    @property
    def ends_a_life(self) -> bool:
        """Whether this is one life's own death, which nobody escapes beyond the limiting age."""
        return self.is_death and self.life != "both"

    @property
    def is_withdrawal(self) -> bool:
        """Whether the policyholder gives the policy up, by lapse or by surrender."""
        return self.kind in (TransitionKind.LAPSE, TransitionKind.SURRENDER)
