"""The experience: the contract on the experience basis, with its options and declared bonus."""

from dataclasses import replace

from ultimo.engine.analysis.sums_at_risk import in_money
from ultimo.engine.features.free_policy_factor import free_policy_factor
from ultimo.engine.features.reversionary_bonus import Bonus, bonus_years
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.valuation.blocks import Block
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis


def experienced(block: Block, declared: Bonus) -> DiscretisedBasis:
    """Discretise the experience basis of a block, with its options and the ``declared`` bonus.

    The cash flows are for one unit of each amount driver. The block's model must have the
    experience as its market basis.
    """
    discretised, states = block.market, block.market.chain.states
    added = [
        replace(cash_flow, state=states.weighted.first + states.original(cash_flow.state))
        if states.is_converted(cash_flow.state) and cash_flow.driver.kind != DriverKind.BONUS
        else cash_flow
        for cash_flow in declared.additions(discretised.cash_flows, block.grid)
    ]
    chain = _converting_bonus(block, declared) if added else discretised.chain
    return DiscretisedBasis(chain, discretised.discounts, (*discretised.cash_flows, *added))


def for_one_policy(discretised: DiscretisedBasis) -> DiscretisedBasis:
    """A basis with its unit cash flows turned into money, for one policy of each model point."""
    cash_flows = in_money(discretised.cash_flows, discretised.chain.grid.policies)
    return replace(discretised, flows=tuple(cash_flows))


def _converting_bonus(block: Block, declared: Bonus) -> Chain:
    """The block's market chain, with a free-policy factor that allows for declared bonus.

    Conversion reduces the bonus declared since the valuation date along with the basic benefits, as
    in equation (96) of Hacariz, Kleinow and Macdonald.
    """
    chain, grid, edges = block.market.chain, block.grid, list(block.market.chain.edges)
    terms = (block.model.product, grid, block.technical_reserves)

    def weighted(rate: Floats | None, timing: Timing) -> Floats | None:
        years = bonus_years(grid.points if timing == Timing.WITHIN_STEP else grid.end, grid)
        growth = declared.level(years, AmountDriver(None, DriverKind.REDUCED)) - 1
        return None if rate is None else rate * free_policy_factor(*terms, timing, growth)

    for k, edge in enumerate(chain.edges):
        if not edge.is_decrement:
            plain = next(e for e in edges if e.transition == edge.transition and e.is_decrement)
            intensity, mass = (
                weighted(plain.intensity, Timing.WITHIN_STEP),
                weighted(plain.mass, Timing.AT_MASSES),
            )
            edges[k] = replace(edge, intensity=intensity, mass=mass)
    return (
        chain
        if all(edge.is_decrement for edge in edges)
        else Chain(grid, chain.states, tuple(edges))
    )
