"""What really happens: the experience basis, with the options and the bonus that is declared."""

from dataclasses import replace

from ultimo.engine.analysis.sums_at_risk import in_money
from ultimo.engine.features.options import OptionTerms
from ultimo.engine.features.reversionary_bonus import Bonus, bonus_years
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.valuation.blocks import Block
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis


def experienced(block: Block, declared: Bonus) -> DiscretisedBasis:
    """The experience basis with its options and the declared bonus, in money."""
    discretised, states = block.market, block.market.chain.states
    added = [
        replace(f, state=states.weighted.first + states.original(f.state))
        if states.is_converted(f.state) and f.driver.kind != DriverKind.BONUS
        else f
        for f in declared.additions(discretised.cash_flows, block.grid)
    ]
    cash_flows = tuple(in_money([*discretised.cash_flows, *added], block.grid.policies))
    chain = _converting_bonus(block, declared) if added else discretised.chain
    return DiscretisedBasis(chain, discretised.discounts, cash_flows)


def _converting_bonus(block: Block, declared: Bonus) -> Chain:
    """Conversion reduces the bonus declared since today with the basic benefits, as in (96)."""
    chain, grid, edges = block.market.chain, block.grid, list(block.market.chain.edges)
    terms = OptionTerms(block.model.product, grid, block.technical_reserves)

    def weighted(rate: Floats | None, timing: Timing) -> Floats | None:
        years = bonus_years(grid.points if timing == Timing.WITHIN_STEP else grid.end, grid)
        growth = declared.level(years, AmountDriver(None, DriverKind.REDUCED)) - 1
        return None if rate is None else rate * terms.factor(timing, growth)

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
