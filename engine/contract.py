"""One contract: its premium, policy values, state probabilities and expected cash flows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.errors import ModelError, require, require_one_of
from ultimo.engine.features.reversionary_bonus import NO_BONUS, Bonus
from ultimo.engine.grid.time_grid import at_nodes
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import Dates, Moment
from ultimo.engine.products.lives import second_life_parameters
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.product import LIMITING_AGE, Product
from ultimo.engine.solver.kolmogorov import solve_forward
from ultimo.engine.solver.markov_chain import discretise_chain
from ultimo.engine.valuation.asset_share_limit import require_survivors
from ultimo.engine.valuation.blocks import Block, blocks
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import equivalence_premiums, value_policies
from ultimo.engine.valuation.portfolio_means import Means


@dataclass(frozen=True)
class Contract:
    """One policy of a product. Times are years since issue.

    ``term`` is None for life, and ``premium_years`` None for as long as the product allows.
    ``premium`` is yearly; None means by equivalence on the basis in use (the technical one, where
    two are given). ``amounts`` names any further amounts that payments are proportional to.
    ``issue_year`` is the calendar time of issue, for rates that depend on it. A product on two
    lives needs the ``second_issue_age``.

    The policy is seen from its issue, or else from ``duration``: it is then in ``state``, with a
    ``free_policy_factor`` (below 1 if it is paid up) and ``bonus_units``, and a basis's interest
    and inflation run from there.
    """

    product: Product
    _: KW_ONLY
    issue_age: float
    term: float | None = None
    benefit: float = 1.0
    premium: float | None = None
    premium_years: float | None = None
    amounts: Mapping[str, float] = field(default_factory=dict)
    issue_year: float | None = None
    steps_per_year: int = 24
    duration: float = 0.0
    state: str | None = None
    free_policy_factor: float = 1.0
    bonus_units: float = 0.0
    second_issue_age: float | None = None

    def __post_init__(self) -> None:
        """Refuse numbers that are out of range, and a state in which the policy is not in force."""
        require("issue_age", self.issue_age, 0, LIMITING_AGE)
        for name in (
            "term",
            "benefit",
            "premium",
            "premium_years",
            "issue_year",
            "second_issue_age",
        ):
            if getattr(self, name) is not None:
                require(name, getattr(self, name), 0)
        for name, amount in self.amounts.items():
            require(name, amount)
        require("duration", self.duration, 0, math.inf if self.term is None else self.term)
        require("free_policy_factor", self.free_policy_factor, 0, 1)
        require("bonus_units", self.bonus_units, 0)
        if self.bonus_units and not any(payment.bonus for payment in self.product.payments):
            raise ModelError("bonus_units needs a product with a payment that earns bonus")
        if self.state is not None:
            require_one_of("state", self.state, *self.product.live_states)

    def as_policies(self, state: str | None = None) -> Policies:
        """The contract as a book of one policy, in ``state`` or else in its own."""

        def known(value: float | None) -> float:
            return math.nan if value is None else value

        state, second = state or self.state, self.second_issue_age
        parameters = {} if second is None else second_life_parameters(second)
        return Policies.of(
            self.issue_age,
            term=known(self.term),
            duration=self.duration,
            year=known(self.issue_year) + self.duration,
            free_policy_factor=self.free_policy_factor,
            bonus_units=self.bonus_units,
            state=self.product.index(state) if state else 0,
            parameters={"premium_years": known(self.premium_years), **parameters},
            amounts={"benefit": self.benefit, "premium": known(self.premium), **self.amounts},
        )

    def equivalence_premium(
        self, basis: Basis, *, bonus: Bonus = NO_BONUS, technical: Basis | None = None
    ) -> float:
        """The premium that makes the value at issue 0, expenses and anticipated bonus included."""
        arguments = (self.product, basis, self.as_policies(), self.steps_per_year)
        return float(equivalence_premiums(*arguments, technical=technical, bonus=bonus)[0])

    def priced(
        self, basis: Basis, *, bonus: Bonus = NO_BONUS, technical: Basis | None = None
    ) -> "Contract":
        """The contract with its premium, by equivalence if it has none."""
        if self.premium is not None:
            return self
        return replace(
            self, premium=self.equivalence_premium(basis, bonus=bonus, technical=technical)
        )

    def value(
        self,
        basis: Basis,
        time: float | None = None,
        *,
        state: str | None = None,
        side: Literal["before", "at", "after"] = "at",
        technical: Basis | None = None,
    ) -> float:
        """The policy value by Thiele's equation, given the state at that time.

        It is the expected present value of future benefits and expenses less premiums. The ``side``
        ``at`` is after the benefits and before the premiums due then; ``before`` and ``after`` are
        t- and t+. The ``technical`` basis sets the terms of any options, and is the one whose
        reserve a benefit may depend on. Time and state default to the contract's own.
        """
        require_one_of("side", side, "before", "at", "after")
        time = self.duration if time is None else time
        block = block_on(self, basis, [time], technical)
        name = state or self.state or self.product.states[0]
        self.product.index(name)
        if name not in self.product.live_states:
            return 0.0
        node, total = block.grid.nodes_at(np.array([float(time) - self.duration])), 0.0
        for driver in dict.fromkeys(cash_flow.driver for cash_flow in block.market.cash_flows):
            solved = block.market.reserves(driver)
            sides = {
                "before": solved.just_before,
                "at": solved.at_nodes,
                "after": solved.just_after,
            }
            unit = at_nodes(sides[side], node)[self.product.live_states.index(name), 0, 0]
            total += float(unit * block.held(driver)[0])
        return total

    def probabilities(
        self, basis: Basis, times: Sequence[float], *, state: str | None = None
    ) -> dict[str, Floats]:
        """The probability of each state at ``times``, starting in ``state``, without options."""
        plain = replace(self, product=self.product.without_options, premium=0.0)
        grid = block_on(plain, basis, times).grid
        chain = discretise_chain(self.product, basis, grid, self.product.states)
        p = solve_forward(chain, self.as_policies(state).state).at_nodes
        wanted, order = np.unique(
            np.subtract(times, self.duration, dtype=float), return_inverse=True
        )
        return dict(
            zip(chain.states.names, at_nodes(p, grid.nodes_at(wanted))[:, order, 0], strict=True)
        )

    def project(
        self, basis: Basis, *, periods_per_year: int = 1, technical: Basis | None = None
    ) -> Means:
        """Expected cash flows and mean values by period, by Kolmogorov's equation."""
        model = Model(
            self.product, technical or basis, basis, self.steps_per_year, periods_per_year
        )
        policies = self.priced(model.technical).as_policies()
        require_survivors(model, policies)
        means = value_policies(model, policies, means=True).means
        assert means is not None
        return means


def block_on(
    contract: Contract, basis: Basis, times: Sequence[float], technical: Basis | None = None
) -> Block:
    """The contract, priced if need be, as a block of one model point with nodes at ``times``."""
    model = Model(contract.product, technical or basis, basis, contract.steps_per_year)
    return block_of(contract.priced(model.technical), model, times)


def block_of(contract: Contract, model: Model, times: Sequence[float]) -> Block:
    """A contract that has its premium as a block on ``model``, with nodes at ``times``.

    The times are years since issue, and must lie between the contract's duration and its term.
    """
    policies = contract.as_policies()
    term = float(model.with_terms(policies).term[0])
    for time in times:
        require("a time", time, contract.duration, term + TOLERANCE)
    require_survivors(model, policies)
    dates = (*model.extra_dates, *(Dates(Moment("issue", float(time))) for time in times))
    model = replace(model, extra_dates=dates, bonus=model.bonus or contract.bonus_units > 0)
    return next(blocks(model, policies))
