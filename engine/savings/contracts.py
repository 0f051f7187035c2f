"""The savings account and surplus of one contract, for use from Python."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.contract import Contract
from ultimo.engine.errors import ModelError, require
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.dates import Dates, Moment
from ultimo.engine.products.policies import Policies
from ultimo.engine.savings.dividends import Dividends, Rule
from ultimo.engine.savings.projection import Projection, Strategy, project, reporting_times
from ultimo.engine.valuation.asset_share_limit import require_survivors
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import value_policies


def project_savings(
    contract: Contract,
    technical: Basis,
    market: Basis,
    dividends: Dividends | Rule,
    times: Sequence[float] | None = None,
    *,
    opening_surplus: float = 0.0,
    pooled_risk: bool = False,
    units_by_equivalence: bool = False,
) -> Projection:
    """Project a contract to increasing ``times`` since issue, by default yearly until it has ended.

    Dividends buy more of the payments marked ``bonus``, at their technical price. Besides
    ``Dividends`` they may be any function of arrays (time, savings account, surplus), if the
    product has one state in force. Like interest, their time runs from the contract's duration.
    With ``pooled_risk`` the surplus bears the expected cost of transitions, and not the actual
    one. ``units_by_equivalence`` starts with as many bonus units as make the savings account 0.
    """
    require("opening_surplus", opening_surplus)
    strategy = Strategy(dividends, pooled_risk, surplus_amount=opening_surplus)
    return _project_contract(contract, technical, market, strategy, times, units_by_equivalence)


def retrospective_reserves(
    contract: Contract, basis: Basis, times: Sequence[float], *, technical: Basis | None = None
) -> dict[str, Floats]:
    """Norberg's reserves: premiums less benefits so far, with interest, given the state then.

    Equation (4) of *Retrospective reserves and bonus*, with the sign of a liability, counted from
    the contract's duration. The ``technical`` basis sets the premium and the terms of any options.
    A state that the contract cannot be in at a time has NaN.
    """
    from_nothing = Strategy(Dividends(), surplus_share=-1.0)
    result = _project_contract(contract, technical or basis, basis, from_nothing, times)
    return {name: result.given(name).retrospective_reserve for name in result.by_state}


def _project_contract(
    contract: Contract,
    technical: Basis,
    market: Basis,
    strategy: Strategy,
    times: Sequence[float] | None,
    units_by_equivalence: bool = False,
) -> Projection:
    """Price and project one contract, and report at ``times`` since issue."""
    wanted = [] if times is None else [float(time) for time in times]
    for time in wanted:
        require("a time", time, contract.duration)
    if (np.diff(wanted) <= 0).any():
        raise ModelError(f"times must increase, not {wanted}")
    dates = tuple(Dates(Moment("issue", time)) for time in wanted)
    model = Model(
        contract.product, technical, market, contract.steps_per_year, extra_dates=dates, bonus=True
    )
    policies = contract.priced(technical).as_policies()
    require_survivors(model, policies)
    if units_by_equivalence:
        policies = replace(policies, bonus_units=np.array([_units_by_equivalence(model, policies)]))
    if times is None:
        wanted = list(reporting_times(model, policies) + contract.duration)
    result = project(model, policies, strategy, np.array(wanted) - contract.duration)
    return replace(result, time=np.array(wanted))


def _units_by_equivalence(model: Model, policies: Policies) -> float:
    """Find the number of bonus units that makes the technical reserve 0."""
    without, with_one = (
        float(value_policies(model, replace(policies, bonus_units=units)).technical_reserve[0])
        for units in (np.zeros(1), np.ones(1))
    )
    if with_one == without:
        raise ModelError("no number of bonus units gives equivalence: a unit has no value")
    return without / (without - with_one)
