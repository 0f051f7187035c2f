"""The states and transitions of a product of one life, once a second life is added to it.

A joint state is a state of the single-life product together with who is alive. The single-life
state changes on the event that is insured: the death that the cover names or, for an annuity with a
spouse's share, any transition of the first life. Any other death only changes who is alive.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from ultimo.engine.products.collective_spouse import CollectiveSpouse
from ultimo.engine.products.product import Product
from ultimo.engine.products.transitions import DEAD, Transition, TransitionKind
from ultimo.vocabulary import Cover

BOTH, FIRST_ONLY, SECOND_ONLY = "both", "first_only", "second_only"
"""The states by who is alive. The state in which neither is alive is ``dead``."""

_DEATH = TransitionKind.DEATH
_NAMES = {(True, True): BOTH, (True, False): FIRST_ONLY, (False, True): SECOND_ONLY}


@dataclass(frozen=True)
class JointState:
    """The ``single`` life's state, and whether the ``first`` and the ``second`` life are alive.

    ``single`` is None once a contingent cover has failed, because the lives died in the wrong
    order. A collective spouse has an ``age_difference``.
    """

    single: str | None
    first: bool
    second: bool
    age_difference: float | None = None

    @property
    def name(self) -> str:
        """The state's name in the product of two lives."""
        who = _NAMES.get((self.first, self.second), DEAD)
        if self.age_difference is not None:
            older = "older" if self.age_difference > 0 else "younger"
            years = f"{abs(self.age_difference):g}_{older}" if self.age_difference else "same_age"
            who = f"spouse_{years}"
        if self.single in (None, "alive", DEAD):
            return who
        assert self.single is not None
        if self.first:
            return self.single if self.second else f"{self.single}_alone"
        return f"{who}_{self.single.removeprefix('dead_')}" if self.second else self.single


@dataclass(frozen=True)
class Move:
    """A ``transition`` between two joint states, and the single life's that it ``stands_for``."""

    source: JointState
    target: JointState
    transition: Transition
    stands_for: Transition | None


def joint_moves(single: Product, cover: Cover | None) -> list[Move]:
    """All moves of two known lives, under a ``cover`` or else with a spouse beside the insured."""
    moves: list[Move] = []
    states = [JointState(single.states[0], True, True)]
    for state in states:  # which grows as states are reached
        if state.single in single.live_states:
            found = _under_cover(single, cover, state) if cover else _with_spouse(single, state)
            for move in found:
                moves.append(move)
                states += [] if move.target in states else [move.target]
        elif not cover and state.second and not state.first:
            moves.append(_spouse_dies(state))
    return moves


def _move(
    source: JointState, target: JointState, model: Transition, life: str, *, is_insured: bool = True
) -> Move:
    """The move of a ``life`` at the rate, and in the window, of the transition ``model``."""
    own = replace(model, source=source.name, target=target.name, life=life)
    if life == "both":
        own = replace(own, rate="common_shock", optional=True)
    return Move(source, target, own, model if is_insured else None)


def _other_death(source: JointState, target: JointState, life: str) -> Move:
    """A death that is not the insured event."""
    return _move(source, target, Transition("alive", DEAD, "mortality"), life, is_insured=False)


def _spouse_dies(state: JointState) -> Move:
    """The death of the second life, which leaves the first life's state as it is."""
    move = _other_death(state, replace(state, second=False, age_difference=None), "second")
    return replace(move, transition=replace(move.transition, age_difference=state.age_difference))


def _exit(state: JointState, transition: Transition, life: str) -> Move:
    """A transition other than death. One that ends the policy leads to its usual state."""
    return _move(state, JointState(transition.target, True, True), transition, life)


def _with_spouse(single: Product, state: JointState) -> Iterator[Move]:
    """The moves out of a state where the product is the first life's, and the second a spouse."""
    own = [t for t in single.transitions if t.source == state.single] if state.first else []
    shocks: set[str] = set()
    for transition in own:
        target = replace(state, single=transition.target, first=not transition.is_death)
        if transition.is_death or transition.target in single.live_states:
            yield _move(state, target, transition, "first")
        else:
            yield _exit(state, transition, "first")
        # Of several causes of death, a shock counts as the one that has the usual rate.
        is_usual = not shocks or transition.rate in shocks
        if transition.is_death and state.second and is_usual:
            shocks.add(transition.rate)
            yield _move(state, replace(target, second=False), transition, "both")
    if state.second:
        yield _spouse_dies(state)


def _under_cover(single: Product, cover: Cover, state: JointState) -> Iterator[Move]:
    """The moves out of a state where the single life's death stands for the event of a cover."""
    own = [transition for transition in single.transitions if transition.source == state.single]
    dying = {"first": state.first, "second": state.second, "both": state.first and state.second}
    for life in (life for life, is_possible in dying.items() if is_possible and own):
        left = replace(
            state, first=state.first and life == "second", second=state.second and life == "first"
        )
        is_last = not (left.first or left.second)
        if is_last or cover in ("first_death", f"{life}_life_first"):
            for death in (transition for transition in own if transition.is_death):
                yield _move(state, replace(left, single=death.target), death, life)
        else:
            goes_on = cover == "second_death"
            yield _other_death(state, left if goes_on else replace(left, single=None), life)
    for transition in (transition for transition in own if transition.kind != _DEATH):
        yield _exit(state, transition, "first" if state.first else "second")


def collective_moves(single: Product, spouse: CollectiveSpouse) -> list[Move]:
    """All moves of one known life, whose death may leave a spouse of one of several ages."""
    moves: list[Move] = []
    for transition in single.transitions:
        source = JointState(transition.source, True, True)
        if not transition.is_death:
            target = JointState(transition.target, True, True)
            moves.append(Move(source, target, transition, transition))
            continue
        for difference, share in spouse.shares().items():
            if any(share.values):
                target = JointState(transition.target, False, difference is not None, difference)
                own = replace(transition, target=target.name, portion=share)
                moves.append(Move(source, target, own, transition))
    widowed = dict.fromkeys(own.target for own in moves if own.target.age_difference is not None)
    return [*moves, *map(_spouse_dies, widowed)]
