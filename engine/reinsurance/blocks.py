"""Blocks of a ceded model: the gross block's chains, with the treaty's cash flows on them."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.products.policies import AmountDriver
from ultimo.engine.reinsurance.cash_flows import commission_on, on_original_terms
from ultimo.engine.reinsurance.model import CededModel
from ultimo.engine.reinsurance.risk_premiums import RiskPremiumFlows
from ultimo.engine.solver.cash_flows import Flow, written_out
from ultimo.engine.solver.thiele import Reserves
from ultimo.engine.valuation.blocks import Block, block_type
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis

if TYPE_CHECKING:
    from ultimo.engine.valuation.semi_markov import SemiMarkovBasis


@dataclass(frozen=True, eq=False)
class CededBlock(Block):
    """A block whose cash flows, reserves and values are those that a treaty cedes."""

    model: CededModel

    @cached_property
    def gross(self) -> Block:
        """The same model points with the policies' own cash flows."""
        return Block(self.model, self.source, self.grouping, self.span)

    @cached_property
    def _risk_premiums(self) -> RiskPremiumFlows | None:
        terms = self.model.treaty.risk_premium
        return RiskPremiumFlows(self.model, terms, self.gross) if terms else None

    def _ceded(self, gross: DiscretisedBasis) -> DiscretisedBasis:
        """A basis with the treaty's cash flows in place of its own."""
        if not self.model.timed_states:
            return replace(gross, flows=self._flows(gross))
        # Terms by time in a state, such as a waiver of premium, apply to the ceded flows too.
        timed = cast("SemiMarkovBasis", gross)
        in_full = written_out(self._flows(replace(timed, flows=timed.in_full)))
        return replace(timed, flows=timed.equivalent.expected(in_full), in_full=in_full)

    def _flows(self, gross: DiscretisedBasis) -> tuple[Flow, ...]:
        """The treaty's premiums, recoveries and commission."""
        on_risk = self._risk_premiums
        flows = list(on_risk.of(gross)) if on_risk else on_original_terms(gross.flows)
        return (*flows, *commission_on(flows, self.model.treaty.commission, self.grid))

    @cached_property
    def technical(self) -> DiscretisedBasis:
        """The treaty's cash flows on the technical basis."""
        return self._ceded(self.gross.technical)

    @cached_property
    def technical_reserves(self) -> dict[AmountDriver, Reserves]:
        """The ceded technical reserves of one unit of each amount driver."""
        drivers = dict.fromkeys(flow.driver for flow in self.technical.flows)
        return self.technical.reserves_by_driver(list(drivers))

    @cached_property
    def market(self) -> DiscretisedBasis:
        """The treaty's cash flows on the market basis, with surrenders and free policies."""
        return self.technical if self.model.has_one_value else self._ceded(self.gross.market)


@block_type.register
def _ceded_block_type(model: CededModel) -> type[Block]:
    return CededBlock
