"""One contract, valued in a few lines."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal

import numpy as np

from ultimo.engine.arrays import TOLERANCE, Floats
from ultimo.engine.basis import Basis
from ultimo.engine.blocks import Block, blocks
from ultimo.engine.book import equivalence_premiums, value_policies
from ultimo.engine.chain import chain_of
from ultimo.engine.grid import Dates, Moment, at_nodes
from ultimo.engine.guards import ModelError, require
from ultimo.engine.kolmogorov import solve_forward
from ultimo.engine.means import Means
from ultimo.engine.model import Model
from ultimo.engine.policies import Policies
from ultimo.engine.product import LIMITING_AGE, Product


@dataclass(frozen=True)
class Contract:
    """One policy of a product, seen from its issue. Times are years since issue.

    ``term`` is None for life, and ``premium_years`` None for as long as the product allows.
    ``premium`` is yearly; None means by equivalence on the basis in use (the technical one, where
    two are given). ``amounts`` holds any others that payments are per. ``issue_year`` is the
    calendar time of issue, for rates that depend on it.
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

    def __post_init__(self) -> None:
        require("issue_age", self.issue_age, 0, LIMITING_AGE)
        for name in ("term", "benefit", "premium", "premium_years", "issue_year"):
            if getattr(self, name) is not None:
                require(name, getattr(self, name), 0)
        for name, amount in self.amounts.items():
            require(name, amount)

    def as_policies(self, state: str | None = None) -> Policies:
        """The contract as a book of one policy at issue."""

        def known(value: float | None) -> float:
            return math.nan if value is None else value

        return Policies.of(
            self.issue_age,
            term=known(self.term),
            year=known(self.issue_year),
            state=self.product.index(state) if state else 0,
            marks={"premium_years": known(self.premium_years)},
            amounts={"benefit": self.benefit, "premium": known(self.premium), **self.amounts},
        )

    def equivalence_premium(self, basis: Basis) -> float:
        """The premium that makes the value at issue 0, expenses included."""
        policies = self.as_policies()
        return float(equivalence_premiums(self.product, basis, policies, self.steps_per_year)[0])

    def priced(self, basis: Basis) -> "Contract":
        """The contract with its premium, by equivalence if it has none."""
        if self.premium is not None:
            return self
        return replace(self, premium=self.equivalence_premium(basis))

    def block(
        self, basis: Basis, times: Sequence[float] = (), technical: Basis | None = None
    ) -> Block:
        """The contract on a grid that contains ``times``."""
        dates = tuple(Dates(Moment("issue", float(time))) for time in times)
        model = Model(self.product, technical or basis, basis, self.steps_per_year, 1, dates)
        block = next(blocks(model, self.priced(model.technical).as_policies()))
        for time in times:
            require("a time", time, 0, float(block.grid.policies.term[0]) + TOLERANCE)
        return block

    def value(
        self,
        basis: Basis,
        time: float = 0.0,
        *,
        state: str | None = None,
        side: Literal["before", "at", "after"] = "at",
        technical: Basis | None = None,
    ) -> float:
        """The policy value by Thiele's equation, given the state at that time.

        ``at`` is after the benefits and before the premiums due then; ``before`` and ``after``
        are t- and t+. The ``technical`` basis sets the terms of any options.
        """
        if side not in ("before", "at", "after"):
            raise ModelError(f"side is 'before', 'at' or 'after', not '{side}'")
        block, name = self.block(basis, [time], technical), state or self.product.states[0]
        self.product.index(name)
        if name not in self.product.live_states:
            return 0.0
        node, total = block.grid.nodes_at(np.array([float(time)])), 0.0
        for stream in dict.fromkeys(flow.stream for flow in block.market.flows):
            solved = block.market.reserves(stream)
            sides = {
                "before": solved.just_before,
                "at": solved.at_nodes,
                "after": solved.just_after,
            }
            unit = at_nodes(sides[side], node)[self.product.live_states.index(name), 0, 0]
            total += float(unit * block.held(stream)[0])
        return total

    def probabilities(
        self, basis: Basis, times: Sequence[float], *, state: str | None = None
    ) -> dict[str, Floats]:
        """The probability of each state at ``times``, from ``state`` at issue, without options."""
        grid = replace(self, premium=0.0).block(basis, times).grid
        chain = chain_of(self.product, basis, grid, self.product.states)
        p = solve_forward(chain, self.as_policies(state).state).at_nodes
        wanted, order = np.unique(np.asarray(times, dtype=np.float64), return_inverse=True)
        return dict(zip(chain.states, at_nodes(p, grid.nodes_at(wanted))[:, order, 0], strict=True))

    def project(
        self, basis: Basis, *, periods_per_year: int = 1, technical: Basis | None = None
    ) -> Means:
        """Expected cash flows and mean values by period, by Kolmogorov's equation."""
        model = Model(
            self.product, technical or basis, basis, self.steps_per_year, periods_per_year
        )
        means = value_policies(model, self.priced(model.technical).as_policies(), means=True).means
        assert means is not None
        return means
