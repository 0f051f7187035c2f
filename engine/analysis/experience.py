"""What really happens: the experience basis, with the options and the bonus that is declared."""

from dataclasses import replace
from typing import Literal

from ultimo.engine.analysis.sums_at_risk import in_money
from ultimo.engine.features.options import OptionTerms
from ultimo.engine.features.reversionary_bonus import Bonus, bonus_years
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import Stream
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.valuation.blocks import Block
from ultimo.engine.valuation.discretised_basis import Layout


def experienced(block: Block, declared: Bonus) -> Layout:
    """The experience basis with its options and the declared bonus, in money."""
    layout, states = block.market, len(block.model.product.live_states)
    added = [
        replace(f, state=f.state + states) if f.state >= states and f.stream.kind != "bonus" else f
        for f in declared.additions(layout.flows, block.grid)
    ]
    flows = tuple(in_money([*layout.flows, *added], block.grid.policies))
    chain = _converting_bonus(block, declared) if added else layout.chain
    return Layout(chain, layout.discounts, flows)


def _converting_bonus(block: Block, declared: Bonus) -> Chain:
    """Conversion reduces the bonus declared since today with the basic benefits, as in (96)."""
    chain, grid, edges = block.market.chain, block.grid, list(block.market.chain.edges)
    terms = OptionTerms(block.model.product, grid, block.technical_reserves)

    def weighted(rate: Floats | None, slot: Literal["during", "mass"]) -> Floats | None:
        years = bonus_years(grid.points if slot == "during" else grid.end, grid)
        growth = declared.level(years, Stream(None, "reduced")) - 1
        return None if rate is None else rate * terms.factor(slot, growth)

    for k, edge in enumerate(chain.edges):
        if not edge.drains:
            plain = next(e for e in edges if e.transition == edge.transition and e.drains)
            intensity, mass = weighted(plain.intensity, "during"), weighted(plain.mass, "mass")
            edges[k] = replace(edge, intensity=intensity, mass=mass)
    return chain if all(edge.drains for edge in edges) else Chain(grid, chain.states, tuple(edges))
