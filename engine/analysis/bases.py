"""Actuarial bases: a basis together with the cash flows that it assumes.

Hacariz, Kleinow and Macdonald, sections 8 and 9.
"""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, get_args

from ultimo.engine.bases.basis import Basis
from ultimo.engine.errors import ModelError, require, require_one_of
from ultimo.engine.features.reversionary_bonus import NO_BONUS, Bonus
from ultimo.engine.products.dates import VALUATION, Dates, Moment, Window
from ultimo.engine.products.payments import Annuity
from ultimo.engine.products.product import Product
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.summing import NEAR_A_FLOOR

SURVIVAL = "survival"
"""The key in ``benefit_factors`` of the benefits that are not paid on a transition."""

FIRST_ANNIVERSARY = Dates(Moment("issue", 1))
SHORT_STEP = 1e-5
"""A step this short beside a date lets the Gauss points see the amounts due on it."""

_HALF_YEARS = Dates(VALUATION, 1 / 2, VALUATION.later(15))
"""Later steps count for less, and get a node halfway only where the reserves need one."""

Method = Literal["gross", "net", "net_on_premium_basis", "zillmer", "preliminary_term", "paid_up"]


@dataclass(frozen=True)
class Valuation:
    """A valuation basis, the ``premium`` that it values and the ``bonus`` that it anticipates.

    ``gross`` values the contract's premiums, times ``fraction``, and the basis's expenses. ``net``
    values no expenses, and the premium that pays for the benefits on this basis, or with
    ``net_on_premium_basis`` on that one. ``zillmer`` adds to the net premium what repays the share
    ``zillmer`` of the benefit (left out: the basis's initial expenses). ``preliminary_term`` values
    the net premiums of the first year's cover and of a policy issued a year later. ``paid_up``
    values the benefits that the technical reserve would buy if premiums stopped now.

    ``benefit_factors`` make it assume other benefits than the contract's: they multiply the sums on
    entering a state, by that state's name, and under ``survival`` the annuities and lump sums.
    """

    basis: Basis
    premium: Method = "gross"
    _: KW_ONLY
    fraction: float = 1.0
    zillmer: float | None = None
    bonus: Bonus = NO_BONUS
    benefit_factors: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Refuse numbers that are out of range, or that the valuation premium has no use for."""
        require_one_of("the valuation premium", self.premium, *get_args(Method))
        require("fraction", self.fraction, 0, 1)
        require("zillmer", self.zillmer or 0.0, 0, 1)
        self.bonus.check_anticipated()
        for name, factor in self.benefit_factors.items():
            require(f"the benefit factor {name}", factor, 0)
        if self.fraction != 1 and self.premium != "gross":
            raise ModelError("a fraction is taken of the gross premium only")
        if self.zillmer is not None and self.premium != "zillmer":
            raise ModelError("zillmer is for the valuation premium 'zillmer'")

    @property
    def is_net(self) -> bool:
        """Whether a premium of the valuation's own is valued, and no expenses."""
        return self.premium not in ("gross", "paid_up")

    def assumed(self, cash_flow: CashFlow) -> CashFlow:
        """A cash flow of the contract as this valuation assumes it, with its benefit factor."""
        name = SURVIVAL if cash_flow.edge is None else cash_flow.edge.transition.target
        if cash_flow.category != "benefit" or name not in self.benefit_factors:
            return cash_flow
        return replace(cash_flow, amount=cash_flow.amount * self.benefit_factors[name])


@dataclass(frozen=True)
class Bases:
    """A product with the bases that all its valuations have in common.

    The ``technical`` basis sets the contract's terms, the ``premium`` basis its price, and the
    ``experience`` basis is what happens. ``declared`` is the bonus that is given, and
    ``premium_bonus`` the bonus that the premium pays for. The other fields are those of ``Model``.
    """

    product: Product
    technical: Basis
    premium: Basis
    experience: Basis
    declared: Bonus
    steps_per_year: int | None
    periods_per_year: int
    premium_bonus: Bonus
    benefits_paid: bool = True
    sums_instalments: bool = False

    @property
    def is_participating(self) -> bool:
        """Whether any payment of the product earns bonus."""
        return any(payment.bonus for payment in self.product.payments)

    @property
    def has_sparse_instalments(self) -> bool:
        """Whether the product has instalments that come quarterly or more often, but not monthly.

        Summing those costs accuracy and saves few nodes.
        """
        annuities = (own for own in self.product.payments if isinstance(own, Annuity))
        return any(annuity.frequency in range(4, 12) for annuity in annuities)

    def model(self, valuations: Iterable[Valuation], *, with_units: bool = True) -> Model:
        """The product with the experience as its market basis, on grids that suit all bases.

        Sources of surplus are integrals of the reserves, so they need more steps than values do,
        even where all payments fall on dates. They get four a year, which leaves quarterly
        instalments on nodes. If the instalments are summed and at least monthly, they get two a
        year at first and then one. Without ``with_units`` the payments of a unit of bonus are left
        out.
        """
        on_nodes = Model(
            self.product,
            self.technical,
            self.experience,
            self.steps_per_year or 4,
            self.periods_per_year,
            (FIRST_ANNIVERSARY,),
            bonus=self.is_participating and with_units,
            other_bases=tuple(valuation.basis for valuation in valuations),
            benefits_paid=self.benefits_paid,
        )
        steps = self.steps_per_year or (4 if self.has_sparse_instalments else None)
        halves = () if steps else (_HALF_YEARS,)
        summed = replace(
            on_nodes,
            steps_per_year=steps or 1,
            extra_dates=(FIRST_ANNIVERSARY, Dates(VALUATION.later(SHORT_STEP)), *halves),
            sums_instalments=self.sums_instalments,
        )
        if not summed.summed_dates:
            return on_nodes
        if not (self.is_participating and self.declared.is_reversionary):
            return summed
        # Bonus lifts the free-policy factor off its floor sooner than the model expects.
        until_then = Window(VALUATION, NEAR_A_FLOOR.closes)
        dates = (*summed.instalments_in(until_then), Dates(VALUATION, 1 / 4, window=until_then))
        return replace(summed, extra_dates=(*summed.extra_dates, *dates))
