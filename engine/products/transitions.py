"""Transitions between a product's states, and what they stand for."""

from dataclasses import dataclass
from enum import StrEnum

from ultimo.engine.errors import require_one_of
from ultimo.engine.products.dates import ISSUE, TERM, Moment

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
    """

    source: str
    target: str
    rate: str
    optional: bool = False
    until: Moment = TERM
    kind: str | None = None
    since: Moment = ISSUE

    def __post_init__(self) -> None:
        """Work out the kind from the names if it is not given, and refuse an unknown one."""
        usual = _KINDS_BY_TARGET.get(self.target) or _KINDS_BY_RATE.get(self.rate)
        kind = self.kind or usual or TransitionKind.OTHER
        require_one_of("a transition's kind", kind, *TransitionKind)
        object.__setattr__(self, "kind", TransitionKind(kind))

    @property
    def is_death(self) -> bool:
        """Whether this is mortality, so that its tables close and nobody outlives the limit."""
        return self.kind == TransitionKind.DEATH

    @property
    def is_withdrawal(self) -> bool:
        """Whether the policyholder gives the policy up, by lapse or by surrender."""
        return self.kind in (TransitionKind.LAPSE, TransitionKind.SURRENDER)
