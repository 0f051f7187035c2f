"""All that Solvency II asks of the policies of one product: values, cash flows and losses."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.bases.stresses import SpreadInterest, lapse_rates, spot_rates
from ultimo.engine.capital.afresh import losses_today, needs_revaluing, net_values
from ultimo.engine.capital.future_profit import future_profit
from ultimo.engine.capital.position import Position, rediscounted, scaled_flows
from ultimo.engine.capital.strains import Strains
from ultimo.engine.capital.underwriting import Exposure, losses
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.products.payments import sign_of
from ultimo.engine.products.policies import Policies
from ultimo.engine.rates.laws import Makeham
from ultimo.engine.rates.masses import AtDates, Mass
from ultimo.engine.reinsurance.blocks import CededBlock
from ultimo.engine.reinsurance.model import CededModel, ceded_model
from ultimo.engine.reinsurance.treaties import Treaty
from ultimo.engine.solver.discounts import Discounts
from ultimo.engine.solver.periods import DISCOUNTED, INCURRED, NOMINAL, ByPeriod
from ultimo.engine.valuation.blocks import Block, blocks_of
from ultimo.engine.valuation.grouping import ModelPoints
from ultimo.engine.valuation.model import Model
from ultimo.vocabulary import CATEGORIES, CATEGORY_COLUMNS

_BLOCK_STEPS = 120_000
"""The steps × model points of a block, times its states, so that its arrays stay in the cache."""

_SMALL_SHIFT = 1e-5
"""The change in every spot rate, up and down, by which a derivative is taken."""


@dataclass(frozen=True)
class Projection:
    """Totals for some policies, ``count`` included.

    ``by_year`` has arrays from the valuation date on. The gross ``best_estimate``, the
    ``ceded_estimate`` and the loss of each sub-module, net of reinsurance, are at the start of a
    year and in money of that time. The expected ``premiums``, ``benefits``, ``expenses``,
    ``commission`` and ``ceded_outgo`` are those paid in the year, and with ``pv_`` in front their
    values at the valuation date.

    ``now`` has the ``surrender_value``, the ``capital_at_risk``, the ``future_profit`` in premiums
    and, under each curve's name, the change in the net best estimate on that curve. Its
    ``money_duration`` is the net best estimate times the modified duration of its cash flows. The
    run-off of the ``rescaled`` sub-modules is approximate: see ``afresh``.
    """

    by_year: dict[str, Floats]
    now: dict[str, float]
    rescaled: tuple[str, ...]


def project(
    model: Model,
    policies: Policies,
    exposure: Exposure,
    curves: Mapping[str, Interest],
    treaties: Sequence[Treaty] = (),
) -> Projection:
    """Value policies whose premiums are known, under every underwriting shock and on ``curves``."""
    model = _with_every_option(replace(model, bonus=bool(policies.bonus_units.any())))
    ceded = [ceded_model(model, treaty) for treaty in treaties]
    grouping, blocks = _blocks(model, policies, ceded)
    left = grouping.representatives.term - grouping.representatives.duration
    years = np.arange(int(left.max(initial=0.0) + TOLERANCE) + 1.0)
    paid, recovered = np.zeros((2, len(CATEGORIES), INCURRED + 1, len(years)))
    by_year: dict[str, Floats] = defaultdict(lambda: np.zeros_like(years))
    now: dict[str, float] = defaultdict(float)
    shift = np.full_like(spot_rates(model.market.interest), _SMALL_SHIFT)
    lower, higher = (SpreadInterest.shifted(model.market.interest, by) for by in (-shift, shift))
    for block in blocks:
        gross = Position.of(block, block.market.flows)
        net = _net_of(gross, ceded, recovered) if ceded else gross
        units = block.values_by_driver(_by_period(paid, gross, gross.count))
        now["future_profit"] += float(future_profit(gross, units) @ gross.count)
        fall = (_value_on(net, lower) - _value_on(net, higher)) @ net.count
        now["money_duration"] += float(fall) / (2 * _SMALL_SHIFT)
        for name, amounts in _of_block(
            gross, net, exposure, {} if model.product.account else curves
        ):
            if isinstance(amounts, float):
                now[name] += amounts
            else:
                by_year[name][: len(amounts)] += amounts
    if model.product.account:  # the curve moves its returns, and so the payments themselves
        base = net_values(model, policies, treaties)
        for name, curve in curves.items():
            moved = replace(model, market=replace(model.market, interest=curve))
            now[name] = float((net_values(moved, policies, treaties) - base).sum())
    discount = model.market.interest.discount(years)
    by_year = {name: amounts / discount for name, amounts in by_year.items()}
    exact = dict(
        losses_today(model, policies, treaties, exposure) if needs_revaluing(model) else ()
    )
    for risk, loss in exact.items():
        by_year[risk] *= loss / by_year[risk][0] if loss * by_year[risk][0] > 0 else 1.0
        by_year[risk][0] = loss
    for category, totals in zip(CATEGORIES, paid, strict=True):
        name, sign = CATEGORY_COLUMNS[category], sign_of(category)
        by_year[name], by_year[f"pv_{name}"] = sign * totals[NOMINAL], sign * totals[DISCOUNTED]
    if ceded:
        by_year["ceded_outgo"] = recovered[:, NOMINAL].sum(axis=0)
        by_year["pv_ceded_benefits"] = recovered[CATEGORIES.index("benefit"), DISCOUNTED]
    return Projection({**by_year, "discount_factor": discount}, dict(now), tuple(exact))


def _blocks(
    model: Model, policies: Policies, ceded: Sequence[CededModel]
) -> tuple[ModelPoints, Iterator[Block]]:
    """Group the policies, on grids that have the dates of their treaties too."""
    for own in ceded:
        model = replace(model, extra_dates=(*model.extra_dates, *own.dates))
        policies = Model.prepare(own, policies)  # gives them their sizes, and leaves their counts
    grouping = ModelPoints.of(model, policies, by_amounts=True)
    return grouping, blocks_of(model, grouping, _BLOCK_STEPS)


def _by_period(totals: Floats, position: Position, count: Floats) -> ByPeriod:
    """The yearly totals to which so many policies of each model point add their cash flows.

    Where the benefits due at a date count as paid, a maturity belongs to the year that ends then.
    """
    weight, time = position.grid.policies.weight, position.grid.time
    if position.block.model.benefits_paid:
        time = np.minimum(time, time[-1] - 3 * NUDGE)
    return ByPeriod(totals, 1, time, lambda driver: weight(driver) * count)


def _net_of(gross: Position, ceded: Sequence[CededModel], recovered: Floats) -> Position:
    """Take the treaties' cash flows off a position, and add them to the totals ``recovered``."""
    block, flows, retained = gross.block, list(gross.flows), np.ones_like(gross.count)
    for model in ceded:
        own = CededBlock(model, block.source, block.grouping, block.span)
        vars(own)["gross"] = block  # spares it solving the policies' own cash flows again
        share, taken = model.treaty.shares(block.grid.policies), own.market.flows
        periods = _by_period(recovered, gross, gross.count * share)
        block.probabilities.values(taken, [0] * len(taken), periods)
        flows += scaled_flows(Position.of(block, taken).flows, -share)
        retained -= 0.0 if model.treaty.risk_premium else share
    return Position(block, flows, retained)


def _of_block(
    gross: Position, net: Position, exposure: Exposure, curves: Mapping[str, Interest]
) -> Iterator[tuple[str, Floats | float]]:
    """Yield a block's measures: discounted arrays by year, and numbers for the valuation date."""
    strains, kept = Strains(net), net.total(net.values)
    surrender_value, leaving = strains.discontinuance()
    if net is gross:
        yield "best_estimate", kept
    else:
        whole, (surrender_value, _) = gross.total(gross.values), Strains(gross).discontinuance()
        yield from (("best_estimate", whole), ("ceded_estimate", whole - kept))
    yield "surrender_value", surrender_value
    yield "capital_at_risk", strains.capital_at_risk({*exposure.mortality, *exposure.disability})
    yield "lapse_mass", exposure.calibration.mass_lapse * leaving
    yield from losses(strains, exposure)
    for name, curve in curves.items():
        yield name, float(_value_on(net, curve) @ net.count - kept[0])


def _with_every_option(model: Model) -> Model:
    """Give an intensity of 0 to each option that has none, as a mass lapse may still take it."""
    rates = dict(model.market.rates)
    converts = ["free_policy"] if model.product.options.free_policy else []
    for name in (*lapse_rates(model.product), *converts):
        if name not in rates:
            rates[name] = Makeham(0.0)
        elif isinstance(rates[name], AtDates | Mass):
            rates[name] += Makeham(0.0)
    if all(rate is model.market.rates.get(name) for name, rate in rates.items()):
        return model
    return replace(model, market=replace(model.market, rates=rates))


def _value_on(position: Position, curve: Interest) -> Floats:
    """The best estimate of one policy of each model point on another curve."""
    flows = rediscounted(position.flows, Discounts(curve, position.grid))
    if not flows:
        return np.zeros_like(position.count)
    return np.asarray(position.block.probabilities.values(flows, [0] * len(flows))[0])
