"""Making a product of one life into one of two lives, with the same payments and options.

The result is an ordinary ``Product``, whose transitions say which life makes them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import get_args

from ultimo.engine.errors import ModelError, require, require_one_of
from ultimo.engine.products.collective_spouse import CollectiveSpouse
from ultimo.engine.products.dates import ISSUE, TERM
from ultimo.engine.products.joint_states import JointState, Move, collective_moves, joint_moves
from ultimo.engine.products.payments import Annuity, LumpSum, OnTransition, Payment
from ultimo.engine.products.policies import DriverKind
from ultimo.engine.products.product import Product
from ultimo.engine.products.transitions import DEAD
from ultimo.vocabulary import Cover, PremiumsWhile


@dataclass(frozen=True, kw_only=True)
class SecondLife:
    """How a second life takes part in a product: by a ``cover``, or as a spouse with a share.

    Under a ``cover``, what the product pays on death is paid on the ``first_death`` or the
    ``second_death``, or only if the first life dies first (``first_life_first``) or the second does
    (``second_life_first``). If both die together, every cover pays. What the product pays to the
    living is paid until that event, or until it can no longer happen.

    With a ``spouse_share`` the product stays the first life's. Its life annuity is paid times
    ``joint_share`` while both live, times ``annuitant_share`` while only the first does, and times
    ``spouse_share`` while only the second does. Within a guarantee period the annuity is paid in
    full whoever lives, and the spouse's share comes on top of it only with ``overlap``. After a
    death before the annuity starts, the spouse's share is paid from that start or, with
    ``spouse_from_death``, at once. A ``collective`` spouse stands in for a known second life.

    Premiums, and lapses with them, go on while ``either`` life that the product depends on is
    alive, or only while ``both`` are.
    """

    cover: Cover | None = None
    spouse_share: float | None = None
    annuitant_share: float = 1.0
    joint_share: float = 1.0
    overlap: bool = False
    spouse_from_death: bool = False
    premiums_while: PremiumsWhile = "either"
    collective: CollectiveSpouse | None = None

    def __post_init__(self) -> None:
        """Refuse shares that are out of range, and terms that rule each other out."""
        if (self.cover is None) == (self.spouse_share is None):
            raise ModelError("a second life needs either a cover or a spouse_share")
        require_one_of("premiums_while", self.premiums_while, *get_args(PremiumsWhile))
        for name in ("spouse_share", "annuitant_share", "joint_share"):
            require(name, getattr(self, name) or 0.0, 0, 1)
        is_reduced = (self.annuitant_share, self.joint_share) != (1, 1)
        if self.cover is not None:
            require_one_of("cover", self.cover, *get_args(Cover))
            if is_reduced or self.overlap or self.spouse_from_death or self.collective:
                raise ModelError("shares, overlap and a collective spouse need a spouse_share")
        if self.collective and (is_reduced or self.premiums_while == "both"):
            raise ModelError(
                "a collective spouse is not followed while the insured lives, so nothing that is "
                "paid then can depend on whether the spouse is alive"
            )

    def added_to(self, single: Product) -> Product:
        """Return the product of one life as one of two lives."""
        self._check(single)
        moves = (
            collective_moves(single, self.collective)
            if self.collective
            else joint_moves(single, self.cover)
        )
        # A policy that pays no more premiums does not lapse.
        moves = [m for m in moves if not m.transition.is_withdrawal or self._pays_in(m.source)]
        states = list(dict.fromkeys(own for m in moves for own in (m.source, m.target)))
        payments = [own for p in single.payments for own in self._spread(p, single, states, moves)]
        in_force = _in_force(moves, payments) | {self._name(states[0])}
        payments = [
            replace(payment, states=tuple(own for own in payment.states if own in in_force))
            for payment in payments
            if in_force.intersection(payment.states)
        ]
        return replace(
            single,
            states=tuple(dict.fromkeys(map(self._name, states))),
            transitions=tuple(m.transition for m in moves if self._is_followed(m, in_force)),
            payments=tuple(payments),
        )

    def _check(self, single: Product) -> None:
        """Refuse a product that these terms have no meaning for."""
        if single.has_second_life or not single.deaths:
            raise ModelError("a second life can be added only to a product of one life with death")
        sources = {transition.source for transition in single.transitions}
        others = (t for t in single.transitions if not t.is_withdrawal)
        if self.cover and (sources != {"alive"} or any(t.rate != "mortality" for t in others)):
            raise ModelError(
                "a cover is for a product whose one life can only die or lapse; for any other, "
                "give its own states, and each transition its life"
            )
        if not self.cover and not any(_is_life_annuity(p, single) for p in single.payments):
            raise ModelError("spouse_share needs an annuity for life; for an assurance, give cover")
        if not self.cover and any(payment.is_cash_refund for payment in single.payments):
            raise ModelError(
                "a cash refund cannot deduct a spouse's share; for the whole annuity until the "
                'second death, give cover = "second_death"'
            )
        is_refunded = single.linked_to("premiums_paid") or single.account
        goes_on = self.cover in (None, "second_death") and self.premiums_while == "both"
        if is_refunded and goes_on and any(isinstance(own, Annuity) for own in single.premiums):
            raise ModelError(
                "premiums that stop at the first death cannot be returned or credited to an "
                'account, as their total depends on when that was; give premiums_while = "either"'
            )
        if self.spouse_from_death and any(
            p.growth or p.increase or p.indexation
            for p in single.payments
            if _is_life_annuity(p, single) and p.start != ISSUE
        ):
            raise ModelError(
                "spouse_from_death is for a level annuity, as rises count from the annuity's start"
            )

    def _name(self, state: JointState) -> str:
        """A state's name. Beside a collective spouse, the insured's states keep theirs."""
        return str(state.single) if self.collective and state.first else state.name

    def _pays_in(self, state: JointState) -> bool:
        """Whether premiums go on in a state, as far as that depends on who is alive."""
        return self.premiums_while == "either" or (state.first and state.second)

    def _is_followed(self, move: Move, in_force: set[str]) -> bool:
        """Whether a move can change what is paid. A spouse without a share is not followed."""
        is_idle = self.spouse_share == 0 and not move.source.first
        return move.transition.source in in_force and not is_idle

    def _spread(
        self, payment: Payment, single: Product, states: list[JointState], moves: list[Move]
    ) -> Iterator[Payment]:
        """A payment of the single life as payments in the joint states."""
        own = [state for state in states if state.single in payment.states]
        if payment.driver.kind == DriverKind.STOPS:
            own = [state for state in own if self._pays_in(state)]
        if isinstance(payment, OnTransition):
            yield from self._on_moves(payment, own, moves)
        elif isinstance(payment, LumpSum) and payment.at == ISSUE:
            yield from self._in_shares(payment, {s: 1.0 for s in own if s.first and s.second})
        elif isinstance(payment, Annuity) and not self.cover and _is_life_annuity(payment, single):
            yield from self._with_spouse(payment, own, states)
        elif isinstance(payment, Annuity) and not self.cover and _is_guarantee(payment, single):
            yield from self._guaranteed(payment, own, states, single)
        else:
            level = replace(payment, guarantee_years=0.0) if isinstance(payment, Annuity) else None
            yield from self._in_shares(level or payment, dict.fromkeys(own, 1.0))

    def _on_moves(
        self, payment: OnTransition, sources: list[JointState], moves: list[Move]
    ) -> Iterator[Payment]:
        """A sum on a single life's transition as sums on the moves that stand for it."""
        by_target: dict[str, list[str]] = {}
        for move in moves:
            insured, own = move.stands_for, move.transition
            if move.source in sources and insured and insured.target == payment.target:
                by_target.setdefault(own.target, []).append(own.source)
        if not any(move.stands_for and move.stands_for.target == payment.target for move in moves):
            by_target[payment.target] = [self._name(state) for state in sources[:1]]  # an option
        for target, names in by_target.items():
            yield replace(payment, states=tuple(names), target=target)

    def _share_while_alive(self, state: JointState) -> float:
        return self.joint_share if state.second else self.annuitant_share

    def _with_spouse(
        self, annuity: Annuity, own: list[JointState], states: list[JointState]
    ) -> Iterator[Payment]:
        """A life annuity in its shares, without its guarantee."""
        annuity, share = replace(annuity, guarantee_years=0.0), self.spouse_share or 0.0
        shares = {state: self._share_while_alive(state) for state in own}
        widowed = {state: share for state in states if state.second and not state.first}
        if self.spouse_from_death and annuity.start != ISSUE:
            yield from self._in_shares(replace(annuity, start=ISSUE, stop=annuity.start), widowed)
        yield from self._in_shares(annuity, shares | widowed)

    def _guaranteed(
        self, annuity: Annuity, own: list[JointState], states: list[JointState], single: Product
    ) -> Iterator[Payment]:
        """What a guarantee adds, in each state, to bring the annuity up to its full amount."""
        spouse = 0.0 if self.overlap else self.spouse_share or 0.0
        shares = {state: 1 - spouse * state.second for state in own}
        paid_in = _guaranteed_by(annuity, single)[0].states
        shares |= {s: 1 - self._share_while_alive(s) for s in states if s.single in paid_in}
        return self._in_shares(annuity, shares)

    def _in_shares(self, payment: Payment, shares: dict[JointState, float]) -> Iterator[Payment]:
        """A payment times each state's share, once for all states that have the same."""
        for share in filter(None, dict.fromkeys(shares.values())):
            names = (self._name(state) for state, own in shares.items() if own == share)
            yield replace(payment, states=tuple(names), amount=payment.amount * share)


def _is_life_annuity(payment: Payment, single: Product) -> bool:
    """Whether a payment is a benefit that a living insured gets until death or the term."""
    is_benefit = isinstance(payment, Annuity) and payment.category == "benefit"
    after_death = {death.target for death in single.deaths}
    is_alive = single.states[0] in payment.states and after_death.isdisjoint(payment.states)
    return is_benefit and is_alive and payment.stop == TERM


def _guaranteed_by(payment: Payment, single: Product) -> list[Annuity]:
    """The annuities of which a payment is the guaranteed part, as ``with_guarantees`` writes it."""
    return [
        own
        for own in single.payments
        if isinstance(own, Annuity) and own.guarantee_years
        if payment.stop == own.start.later(own.guarantee_years)
        if payment == replace(own, states=(DEAD,), stop=payment.stop, guarantee_years=0.0)
    ]


def _is_guarantee(payment: Payment, single: Product) -> bool:
    return any(_is_life_annuity(own, single) for own in _guaranteed_by(payment, single))


def _in_force(moves: list[Move], payments: list[Payment]) -> set[str]:
    """The names of the states in which, or after which, a benefit may still be paid."""
    found = {state for own in payments if own.category == "benefit" for state in own.states}
    while more := {m.transition.source for m in moves if m.transition.target in found} - found:
        found |= more
    return found
