"""The surplus of a portfolio of a few kinds of contract, for use from Python."""

import operator
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import reduce

from ultimo.engine.bases.basis import Basis
from ultimo.engine.contract import Contract
from ultimo.engine.errors import ModelError, require
from ultimo.engine.interest.autoregressive import AutoRegressive
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.products.policies import Policies
from ultimo.engine.surplus.balance_sheet import BalanceSheet
from ultimo.engine.surplus.distribution import Distribution
from ultimo.engine.surplus.interest_moments import InterestMoments
from ultimo.engine.surplus.moments import Moments
from ultimo.engine.surplus.paths import InterestPaths, SurplusPaths, interest_paths, path_blocks
from ultimo.engine.surplus.projection import project, remaining_term
from ultimo.engine.surplus.simulated_lives import Histories, LifeSampling
from ultimo.engine.surplus.simulation import Simulation
from ultimo.engine.valuation.asset_share_limit import require_survivors
from ultimo.engine.valuation.model import Model


@dataclass(frozen=True)
class Holding:
    """``count`` independent policies of a contract, at its ``duration`` and in its ``state``.

    ``basis`` gives their rates and expenses. ``technical``, or else ``basis``, sets the terms of
    any options and, if the contract has no premium, the premium by equivalence, which is then
    multiplied by 1 + ``loading``.
    """

    contract: Contract
    basis: Basis
    _: KW_ONLY
    count: float = 1
    loading: float = 0.0
    technical: Basis | None = None

    def __post_init__(self) -> None:
        """Refuse a count outside 0 to 1e12, and a premium loading below -1."""
        require("count", self.count, 0, 1e12)
        require("loading", self.loading, -1)

    @cached_property
    def _model(self) -> Model:
        technical, contract = self.technical or self.basis, self.contract
        return Model(contract.product, technical, self.basis, contract.steps_per_year)

    @cached_property
    def _policies(self) -> Policies:
        contract = self.contract
        if contract.premium is None:
            fair = contract.equivalence_premium(self._model.technical)
            contract = replace(contract, premium=(1 + self.loading) * fair)
        policy = contract.as_policies()
        require_survivors(self._model, policy)
        return replace(policy, count=policy.count * self.count)


@dataclass(frozen=True)
class Portfolio:
    """Holdings that share ``assets`` and a random force of ``interest``. Amounts are totals.

    A ``limiting`` portfolio has its expected cash flows for certain. The reserve is the mean of
    the prospective loss plus ``reserve_sd_multiple`` times its standard deviation, which the
    distributions allow for and ``moments`` does not. ``horizon`` is by default the last year.
    """

    interest: AutoRegressive
    holdings: Sequence[Holding]
    _: KW_ONLY
    assets: float = 0.0
    limiting: bool = False
    reserve_sd_multiple: float = 0.0
    horizon: int | None = None
    _balances: dict[float | None, BalanceSheet] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def __post_init__(self) -> None:
        """Refuse a portfolio without holdings."""
        if not self.holdings:
            raise ModelError("a portfolio needs at least one holding")

    def _balance_sheet(self, force: float | None = None) -> BalanceSheet:
        """Project the holdings, once for each force of interest that is conditioned on."""
        if force not in self._balances:
            remaining = max(
                remaining_term(holding._model, holding._policies) for holding in self.holdings
            )
            given = () if force is None else (force,)
            interest_moments = InterestMoments.until(self.interest, remaining, self.horizon, given)
            parts = [
                project(interest_moments, holding._model, holding._policies)
                for holding in self.holdings
            ]
            cash = reduce(operator.add, (part.cash for part in parts))
            self._balances[force] = BalanceSheet(
                interest_moments,
                cash.limiting() if self.limiting else cash,
                parts[0].exits if len(parts) == 1 and not self.limiting else None,
                self.assets,
                self.reserve_sd_multiple,
            )
        return self._balances[force]

    def moments(
        self, year: int, *, force_of_interest: float | None = None, in_force: int | None = None
    ) -> Moments:
        """Exact moments at a year end, given that year's force, the number in force, or neither."""
        return self._balance_sheet(force_of_interest).moments(year, force_of_interest, in_force)

    def distributions(self) -> dict[int, Distribution]:
        """The accounting surplus by year, by recursion. See ``simulate`` for other books."""
        return dict(enumerate(self._balance_sheet().recursion(), 1))

    def simulate(self, paths: int = 100_000, seed: int = 1) -> "Simulated":
        """Both kinds of surplus by year, on random paths of interest and histories of lives."""
        simulation = self._simulation(paths, seed, 0.0)
        accounting, stochastic = simulation.accounting(), simulation.stochastic()
        return Simulated(dict(enumerate(accounting, 1)), dict(enumerate(stochastic, 1)))

    def surplus_needed(self, target: float, paths: int = 100_000, seed: int = 1) -> float:
        """Find the further assets that limit the probability of any deficit to ``target``.

        A deficit is a negative accounting surplus at any year end up to the horizon.
        """
        require("target", target, 1 / paths, 0.999)
        return float(self._simulation(paths, seed, 0.0).needed([target])[1, 0, -1])

    def loading_needed(self, target: float, paths: int = 100_000, seed: int = 1) -> float:
        """Find the share by which all premiums must rise to meet the same ``target``.

        The target is as in ``surplus_needed``. The result is infinite if no rise is enough.
        """
        require("target", target, 1 / paths, 0.999)
        plain, loaded = (self._simulation(paths, seed, loading) for loading in (0.0, 1.0))
        gain = loaded.accounting_surplus - plain.accounting_surplus
        return float(plain.needed([target], gain)[1, 0, -1])

    def _simulation(self, paths: int, seed: int, loading: float) -> Simulation:
        """Simulate the surplus with all premiums raised by the share ``loading``."""
        require("paths", paths, 100)
        require("seed", seed, 0)
        balance = self._balance_sheet()
        interest_moments, counted = balance.interest_moments, bool(self.reserve_sd_multiple)
        forces: list[InterestPaths] = []
        drawn: list[SurplusPaths] = []
        for block, size in enumerate(path_blocks(interest_moments, paths)):
            forces.append(interest_paths(interest_moments, seed, block, size))
            parts = []
            for k, holding in enumerate(self.holdings):
                sampling = (
                    None if self.limiting else LifeSampling(size, (seed, block, k + 1), counted)
                )
                projected = project(
                    interest_moments, holding._model, holding._policies, sampling, loading
                )
                lives = projected.histories or Histories.expected(
                    interest_moments, projected.cash, counted
                )
                parts.append(SurplusPaths.of(interest_moments, forces[-1], lives))
            drawn.append(reduce(operator.add, parts))
        interest = InterestPaths.joined(forces, interest_moments.horizon)
        return balance.simulation(interest, SurplusPaths.joined(drawn))


@dataclass(frozen=True)
class Simulated:
    """The simulated distributions of the two kinds of surplus, by year end from 1."""

    accounting_surplus: dict[int, Distribution]
    stochastic_surplus: dict[int, Distribution]
