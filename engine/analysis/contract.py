"""The analysis of one contract: its policy values, sums at risk, alterations and surplus."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np

from ultimo.engine.analysis import values
from ultimo.engine.analysis.alterations import solve_amount, stop_premiums
from ultimo.engine.analysis.bases import SHORT_STEP, SURVIVAL, Bases, Valuation
from ultimo.engine.analysis.experience import experienced, for_one_policy
from ultimo.engine.analysis.life_histories import History, life_surplus
from ultimo.engine.analysis.premiums import valuation_premiums
from ultimo.engine.analysis.surplus import (
    Surplus,
    by_period,
    modelled_sources,
    period_count,
    surplus_of,
)
from ultimo.engine.analysis.valuation_reserve import ValuationReserve
from ultimo.engine.analysis.variance import hattendorff
from ultimo.engine.bases.basis import Basis
from ultimo.engine.contract import Contract, block_of
from ultimo.engine.errors import ModelError, require, require_one_of
from ultimo.engine.features.reversionary_bonus import NO_BONUS, Bonus
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.products.dates import Dates, Moment
from ultimo.engine.valuation.blocks import Block
from ultimo.engine.valuation.model import Model

Side = Literal["before", "at", "after"]


class Analysis:
    """A contract on its bases. Times are years since issue, and default to the contract's own.

    The ``technical`` basis sets the terms of the contract: surrender and paid-up values, and the
    reserve that a benefit may depend on. It also stands in for the ``premium`` basis, the
    ``valuation`` and the ``experience`` where they are left out. ``bonus`` is what is declared, and
    ``premium_bonus`` what a premium by equivalence pays for.
    """

    def __init__(
        self,
        contract: Contract,
        technical: Basis,
        *,
        premium: Basis | None = None,
        valuation: Valuation | Basis | None = None,
        experience: Basis | None = None,
        bonus: Bonus = NO_BONUS,
        premium_bonus: Bonus = NO_BONUS,
        periods_per_year: int = 1,
    ) -> None:
        """Price the contract if it has no premium, and find the valuation premiums."""
        premium, valuation = premium or technical, valuation or technical
        self.contract = contract.priced(premium, bonus=premium_bonus, technical=technical)
        self.valuation = valuation if isinstance(valuation, Valuation) else Valuation(valuation)
        for name in self.valuation.benefit_factors:
            require_one_of("a benefit factor", name, SURVIVAL, *contract.product.states)
        self._bases = Bases(
            contract.product, technical, premium, experience or technical, bonus,
            contract.steps_per_year, periods_per_year, premium_bonus,
        )  # fmt: skip
        self._policies = self.contract.as_policies()
        self._premiums = valuation_premiums(self._bases, self.valuation, self._policies)

    def valuation_premium(self, time: float | None = None) -> float:
        """The yearly premium that the valuation assumes at a time."""
        return float(self._premiums[int(self._time(time) >= 1), 0])

    def value(
        self, time: float | None = None, *, state: str | None = None, side: Side = "at"
    ) -> float:
        """The valuation's policy value, with the bonus declared by then; see ``Contract.value``."""
        require_one_of("side", side, "before", "at", "after")
        valuation_reserve = self._valuation_reserve(time)
        return self._read(
            getattr(valuation_reserve.values, side), valuation_reserve.block, time, state
        )

    def floor_adjustment(self, time: float | None = None, *, state: str | None = None) -> float:
        """What must be added to the value if it may not be negative."""
        return max(0.0, -self.value(time, state=state))

    def sum_at_risk(
        self,
        time: float | None = None,
        *,
        state: str | None = None,
        target: str = "dead",
        side: Side = "at",
    ) -> float:
        """The cost of entering ``target``: the sum paid, its expenses and the rise in the reserve.

        The death strain of the year that ends at ``time`` is on the side ``before``.
        """
        require_one_of("side", side, "before", "at", "after")
        if side == "before":
            require("a time", self._time(time), self.contract.duration + 2 * SHORT_STEP)
        valuation_reserve = self._valuation_reserve(time)
        sums = values.sums_at_risk(valuation_reserve, target, side)
        missing = f"the valuation basis has no transition from this state to {target}"
        return self._read(sums, valuation_reserve.block, time, state, missing)

    def premium_split(
        self, time: float | None = None, *, years: float = 1.0, state: str | None = None
    ) -> values.PremiumSplit[float]:
        """The split of the valuation premiums of the ``years`` from a time, or until the term."""
        require("years", years, SHORT_STEP)
        end = self._time(time) + years
        valuation_reserve = self._with_thiele("premium split", time, end)
        block = valuation_reserve.block
        split = values.split_premiums(
            valuation_reserve, self._node(block, time), self._node(block, end)
        )
        row = self._state_position(state)
        return values.PremiumSplit(*(float(part[row, 0]) for part in vars(split).values()))

    def loss_variance(self, time: float | None = None, *, state: str | None = None) -> float:
        """The variance of the future loss that the valuation assumes, by Hattendorff's theorem."""
        valuation_reserve = self._with_thiele("loss", time)
        variance = hattendorff(valuation_reserve.discretised, valuation_reserve.today)
        return self._read(variance, valuation_reserve.block, time, state)

    def retrospective_value(self, time: float | None = None, *, state: str | None = None) -> float:
        """Past premiums less benefits and expenses, per policy in force, on the premium basis."""
        return self._asset_share(self._bases.premium, time, state)

    def asset_share(self, time: float | None = None, *, state: str | None = None) -> float:
        """Past premiums less outgo, accumulated per policy in force on the experience basis."""
        return self._asset_share(self._bases.experience, time, state)

    def surrender_value(self, time: float | None = None) -> float:
        """What the product's options pay on surrender, with the bonus that is held today."""
        options = self.contract.product.options
        if not options.surrender:
            raise ModelError("the product has no option to surrender")
        block = self._block(time)
        surplus = np.zeros_like(block.grid.start)
        if options.uses_asset_share:
            reserves = values.reserves_as_issued(block)
            surplus = (values.asset_shares(block, self._bases.experience, reserves) - reserves)[0]
        paid = values.surrender_values(block, surplus)
        return self._read(
            paid[None], block, time, self._first_state, "surrender is not possible then"
        )

    def paid_up_factor(self, time: float | None = None) -> float:
        """The share of all benefits that the technical reserve buys if premiums stop at a time."""
        block = self._block(time)
        missing = "with a payment of the reserve above an amount, use altered(paid_up=True)"
        return self._read(
            values.paid_up_factors(block)[None], block, time, self._first_state, missing
        )

    def altered(
        self,
        time: float | None = None,
        into: Contract | None = None,
        *,
        solve: str = "benefit",
        paid_up: bool = False,
        value: float | None = None,
        state: str | None = None,
    ) -> Contract:
        """The contract ``into`` (or this one) with the amount ``solve`` that ``value`` pays for.

        ``value`` is what the old contract hands over at that time, by default its technical
        reserve. ``into`` counts its times from the same issue, and keeps this contract's premium if
        it has none. With ``paid_up`` no premium is due from then on.
        """
        time, new, basis = self._time(time), into or self.contract, self._bases.technical
        require_one_of("solve", solve, "benefit", "premium", *new.amounts)
        if value is None:
            plain = replace(self.contract, product=self.contract.product.without_options)
            value = plain.value(basis, time, state=state)
        require("value", value)
        new = replace(new, premium=self.contract.premium) if new.premium is None else new
        if paid_up:
            policies = Model(new.product, basis, basis).with_terms(new.as_policies())
            product, stopped = stop_premiums(new.product, policies, np.array([time]))
            stops = {
                m: Moment("issue", float(stopped.parameters[m][0]))
                for m in stopped.parameters
                if m not in policies.parameters
            }
            payments = (replace(p, stop=stops.get(p.stop.clock, p.stop)) for p in product.payments)
            new = replace(new, product=replace(product, payments=tuple(payments)))

        def with_amount(amount: float) -> Contract:
            if solve in new.amounts:
                return replace(new, amounts={**new.amounts, solve: amount})
            return (
                replace(new, benefit=amount) if solve == "benefit" else replace(new, premium=amount)
            )

        def value_of(amount: Floats) -> Floats:
            if amount[0] < 0:
                raise ModelError(f"the altered contract would need a negative {solve}")
            trial = replace(with_amount(float(amount[0])), product=new.product.without_options)
            return np.array([trial.value(basis, time, state=state)])

        amount = solve_amount(value_of, np.array([float(value)]), new.as_policies().amounts[solve])
        if np.isnan(amount[0]):
            raise ModelError(f"no {solve} gives the altered contract the value {value:g}")
        return with_amount(float(amount[0]))

    def surplus(self) -> Surplus:
        """The modelled surplus. Assets start at 0 at issue, and else at the technical reserve."""
        valuation_reserve, bases = self._valuation_reserve(None), self._bases
        block, per_year = valuation_reserve.block, bases.periods_per_year
        steps = modelled_sources(bases, valuation_reserve, experienced(block, bases.declared))
        sources = by_period(
            steps, block.grid, per_year, period_count(block.grid.time.max(), per_year)
        )
        outset = values.opening_assets(block)[0] - valuation_reserve.values.at[block.start[0], 0, 0]
        own = {source: amounts[:, 0] for source, amounts in sources.items()}
        return surplus_of(bases, float(outset), own, self.contract.duration)

    def stochastic_surplus(self, histories: Iterable[History]) -> list[Surplus]:
        """The surplus of each life history: a list of times, each with the state entered.

        Besides the product's states, an option leads to ``surrendered`` or ``free``.
        """
        lives = list(histories)
        policies = self._policies.take(np.zeros(len(lives), dtype=np.int64))
        found = life_surplus(self._bases, self.valuation, policies, lives)
        return [replace(surplus, time=surplus.time + self.contract.duration) for surplus in found]

    def martingale_variance(self) -> float:
        """The variance of the martingale part of the total surplus, by Hattendorff's theorem."""
        valuation_reserve = self._valuation_reserve(None)
        actual = for_one_policy(experienced(valuation_reserve.block, self._bases.declared))
        if actual.chain.states.converts:
            raise ModelError("with conversion to a free policy the variance depends on its time")
        return self._read(
            hattendorff(actual, valuation_reserve.values), valuation_reserve.block, None, None
        )

    @property
    def _first_state(self) -> str:
        return self.contract.product.states[0]

    def _time(self, time: float | None) -> float:
        return self.contract.duration if time is None else float(time)

    def _block(self, time: float | None, *others: float) -> Block:
        """The contract on a grid with nodes at ``time``, just around it, and at the ``others``."""
        when, model = self._time(time), self._bases.model([self.valuation])
        require("a time", when)
        near = (Dates(Moment("issue", t)) for t in (when - SHORT_STEP, when + SHORT_STEP, *others))
        model = replace(model, extra_dates=(*model.extra_dates, *near))
        return block_of(self.contract, model, [when])

    def _valuation_reserve(self, time: float | None, *others: float) -> ValuationReserve:
        block = self._block(time, *others)
        return ValuationReserve(block, self.valuation, self._premiums, self._bases.declared)

    def _with_thiele(self, what: str, time: float | None, *others: float) -> ValuationReserve:
        """The valuation's reserve, if it solves Thiele's equation, as the figure ``what`` needs."""
        if self.valuation.premium == "paid_up":
            raise ModelError(f"the paid-up principle assumes no premiums, and so has no {what}")
        return self._valuation_reserve(time, *others)

    def _asset_share(self, basis: Basis, time: float | None, state: str | None) -> float:
        """The past cash flows accumulated on a basis, per policy in force."""
        if self.contract.free_policy_factor < 1:
            raise ModelError("the past premiums of a free policy are not known")
        bases = replace(self._bases, experience=basis)
        block = block_of(self.contract, bases.model(()), [self._time(time)])
        shares = values.asset_shares(block, basis, values.reserves_as_issued(block))
        return self._read(shares, block, time, state, "hardly any policy is in force by then")

    def _node(self, block: Block, time: float | None) -> Ints:
        return values.node_at(block.grid, self._time(time) - self.contract.duration)

    def _state_position(self, state: str | None) -> int:
        live, name = (
            self.contract.product.live_states,
            state or self.contract.state or self._first_state,
        )
        require_one_of("state", name, *live)
        return live.index(name)

    def _read(
        self, table: Floats, block: Block, time: float | None, state: str | None, missing: str = ""
    ) -> float:
        """Read ``table``, [state, step, 1], at a time and state; NaN is the error ``missing``."""
        found = float(table[self._state_position(state), self._node(block, time)[0], 0])
        if np.isnan(found):
            raise ModelError(missing)
        return found
