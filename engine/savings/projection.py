"""Savings accounts, surplus and future benefits of a set of policies, by state and time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.transitions import FREE
from ultimo.engine.savings.accounts import Accounts, ended, in_force
from ultimo.engine.savings.affine import conditional_mean, state_position
from ultimo.engine.savings.affine_solver import AffineSolution
from ultimo.engine.savings.bonus_cuts import BonusCut, bonus_cuts
from ultimo.engine.savings.contribution import contribution_terms
from ultimo.engine.savings.dividends import Coefficients, Dividends, Rule
from ultimo.engine.savings.dynamics import ASSETS, AccountDynamics, bonus_mix
from ultimo.engine.savings.grids import with_dates, with_windows
from ultimo.engine.savings.lump_sums import DividendDates, lump_sum_terms
from ultimo.engine.savings.nonlinear_dividends import dividends_in_force
from ultimo.engine.savings.purchases import dividend_terms
from ultimo.engine.savings.sharing import Declared
from ultimo.engine.savings.terms import ONE, Term, Variable
from ultimo.engine.valuation.blocks import blocks
from ultimo.engine.valuation.model import Model

_BLOCK_SIZE = 400_000  # larger than usual, as a block has more terms to lay out


@dataclass(frozen=True)
class Projection:
    """The accounts of some policies: ``by_state`` has E[value × 1{in that state}] at each ``time``.

    ``cuts`` lists the policies that negative dividends leave with less bonus than they opened with.
    """

    time: Floats
    by_state: dict[str, Accounts]
    cuts: tuple[BonusCut, ...] = ()

    @property
    def total(self) -> Accounts:
        """The expected values over all states, those of ended policies included."""
        parts = [list(vars(accounts).values()) for accounts in self.by_state.values()]
        return Accounts(*np.sum(parts, axis=0))

    def given(self, state: str) -> Accounts:
        """The expected values of one policy that is in a state; NaN where none is."""
        state_position(state, list(self.by_state))
        accounts = self.by_state[state]
        return Accounts(
            *(conditional_mean(values, accounts.policies) for values in vars(accounts).values())
        )


@dataclass(frozen=True)
class Strategy:
    """The dividends, who bears the insurance risk, and the surplus at the valuation date.

    That surplus is ``surplus_share`` of the savings account, plus ``surplus_amount`` for each
    policy. ``declared`` are further dividends, from a surplus that a fund's policies share.
    """

    dividends: Dividends | Rule
    pooled_risk: bool = False
    surplus_share: float = 0.0
    surplus_amount: float = 0.0
    declared: Declared | None = None

    @property
    def is_affine(self) -> bool:
        """Whether the dividend is affine in the savings account and the surplus."""
        return isinstance(self.dividends, Dividends) and not self.dividends.non_negative

    def check(self, model: Model) -> None:
        """Refuse a model that the dividends do not suit."""
        live = model.product.live_states
        for state in sorted(self.dividends.states) if isinstance(self.dividends, Dividends) else ():
            state_position(state, live)
        if self.declared and not self.is_affine:
            raise ModelError("a shared surplus needs dividends that are affine")
        converts = any(option.target == FREE for option in model.option_rates)
        if not self.is_affine and (len(live) > 1 or converts):
            raise ModelError(
                "a dividend that is not affine, such as a non_negative one, needs a product with "
                "one state in force and no conversion to a free policy"
            )


def reporting_times(model: Model, policies: Policies) -> Floats:
    """The model's periods, up to the first at which every policy has ended."""
    horizon = float((model.with_terms(policies).term - policies.duration).max(initial=0.0))
    periods = int((horizon + NUDGE) * model.periods_per_year) + 2
    return np.arange(periods, dtype=np.float64) / model.periods_per_year


def project(model: Model, policies: Policies, strategy: Strategy, times: Floats) -> Projection:
    """Totals for priced policies at increasing ``times``, which the model's grids must contain."""
    totals: dict[str, Floats] = {}
    cuts: list[BonusCut] = []
    for dynamics, solution, terms in _solved(model, policies, strategy):
        for state, values in (
            *in_force(dynamics, solution, terms, times),
            *ended(dynamics, solution, times),
        ):
            totals[state] = totals.get(state, 0.0) + values
        cuts += bonus_cuts(dynamics, solution)
    by_state = {state: Accounts(*values) for state, values in totals.items()}
    return Projection(times, by_state, tuple(cuts))


def shared_totals(model: Model, policies: Policies, strategy: Strategy) -> Floats:
    """Add up ``Declared.totals`` for priced policies, whose strategy has ``declared`` rates."""
    assert strategy.declared
    totals = np.zeros((2, len(strategy.declared.rates)))
    for dynamics, solution, _ in _solved(model, policies, strategy):
        totals += strategy.declared.totals(dynamics, solution)
    return totals


def _solved(
    model: Model, policies: Policies, strategy: Strategy
) -> Iterator[tuple[AccountDynamics, AffineSolution, list[Term]]]:
    """Solve the policies' accounts block by block, and give each with its dividends' terms."""
    strategy.check(model)
    if declared := strategy.declared:
        model = replace(model, extra_dates=(*model.extra_dates, declared.dates.for_grids))
    model = with_dates(model, strategy.dividends, float(reporting_times(model, policies)[-1]))
    policies = _kept_apart(model, with_windows(model, policies))
    for block in blocks(model, policies, _BLOCK_SIZE, by_amounts=not strategy.is_affine):
        dynamics = AccountDynamics(replace(block, all_points=True), strategy.pooled_risk)
        opening = dynamics.opening(strategy.surplus_share, strategy.surplus_amount)
        terms = _terms_of(dynamics, strategy.dividends, opening)
        terms += declared.terms(dynamics) if declared else ()
        chain = dynamics.block.market.chain
        solution = AffineSolution(chain, [*dynamics.asset_terms, *terms], opening, (ONE, ASSETS))
        yield dynamics, solution, terms


def _terms_of(
    dynamics: AccountDynamics, dividends: Dividends | Rule, opening: Mapping[Variable, Floats]
) -> list[Term]:
    """Give the terms of a policy's own dividends, whether continuous or lump sums."""
    terms: list[Term] = []
    if isinstance(dividends, Dividends):
        dates = DividendDates.of(dividends)
        if share := dividends.of_contribution:
            terms += contribution_terms(dynamics, share, accrues=dates is not None)
        if dates:
            return [*terms, *lump_sum_terms(dynamics, dividends, dates)]
    return terms + dividend_terms(dynamics, _coefficients(dynamics, dividends, opening))


def _kept_apart(model: Model, policies: Policies) -> Policies:
    """Add parameters that let policies share a model point only where their accounts add up."""
    keys = [np.round(share, 13) for share in bonus_mix(model, policies).values()]
    keys.append((policies.free_policy_factor < 1).astype(np.float64))
    parameters = {f"(savings {k})": key for k, key in enumerate(keys)}
    return replace(policies, parameters={**policies.parameters, **parameters})


def _coefficients(
    dynamics: AccountDynamics, dividends: Dividends | Rule, opening: Mapping[Variable, Floats]
) -> list[Coefficients]:
    """Give the dividend's coefficients in each of the product's states.

    A rule that is not affine is solved first, and becomes a fixed dividend that depends on time.
    """
    block = dynamics.block
    if isinstance(dividends, Dividends):
        live = block.model.product.live_states
        parts = dividends.coefficients(live, block.market.discounts, block.technical.discounts)
        if not dividends.non_negative:
            return parts
    time = block.grid.points - block.grid.policies.duration

    def rule(n: int, savings: Floats, surplus: Floats) -> Floats:
        if not isinstance(dividends, Dividends):
            return np.asarray(dividends(time[:, n], savings, surplus), dtype=np.float64)
        fixed, of_savings, of_surplus = (own[:, n] if own.ndim else own for own in parts[0])
        return np.asarray(np.maximum(fixed + of_savings * savings + of_surplus * surplus, 0.0))

    return [Coefficients(dividends_in_force(dynamics, opening, rule), np.zeros(()), np.zeros(()))]
