"""The savings account and surplus of one contract, in a few lines."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from ultimo.engine.arrays import Floats
from ultimo.engine.basis import Basis
from ultimo.engine.book import value_policies
from ultimo.engine.contract import Contract
from ultimo.engine.grid import Dates, Moment
from ultimo.engine.guards import ModelError, require
from ultimo.engine.model import Model
from ultimo.engine.policies import Policies
from ultimo.engine.savings.dividends import Dividends, Rule
from ultimo.engine.savings.projection import Projection, Strategy, project, reporting_times


def project_savings(
    contract: Contract,
    technical: Basis,
    market: Basis,
    dividends: Dividends | Rule,
    times: Sequence[float] | None = None,
    *,
    state: str | None = None,
    bonus_units: float | Literal["equivalence"] = 0.0,
    opening_surplus: float = 0.0,
    pooled_risk: bool = False,
) -> Projection:
    """Project from issue to increasing ``times``, by default each year until the contract ends.

    Dividends buy more of the payments marked ``bonus``, at their technical price. Besides
    ``Dividends`` they may be any function of arrays (time, savings account, surplus), if the
    product has one state in force. The contract starts in ``state`` with ``bonus_units``;
    ``equivalence`` gives it as many as make the savings account 0. With ``pooled_risk`` a policy's
    surplus bears the expected cost of its transitions, and not the actual one.
    """
    require("opening_surplus", opening_surplus)
    model, policies = _alone(contract, technical, market, times, state)
    if bonus_units == "equivalence":
        bonus_units = _units_by_equivalence(model, policies)
    require("bonus_units", bonus_units)
    policies = replace(policies, bonus_units=np.array([float(bonus_units)]))
    strategy = Strategy(dividends, pooled_risk, surplus_amount=opening_surplus)
    return project(model, policies, strategy, _times(model, policies, times))


def retrospective_reserves(
    contract: Contract,
    basis: Basis,
    times: Sequence[float],
    *,
    state: str | None = None,
    technical: Basis | None = None,
) -> dict[str, Floats]:
    """Norberg's reserves: premiums less benefits so far, with interest, given the state then.

    Equation (4) of *Retrospective reserves and bonus*, with the sign of a liability. The
    ``technical`` basis sets the premium and the terms of any options. A state that the contract
    cannot be in at a time has NaN.
    """
    model, policies = _alone(contract, technical or basis, basis, times, state)
    from_nothing = Strategy(Dividends(), surplus_share=-1.0)
    result = project(model, policies, from_nothing, _times(model, policies, times))
    return {name: result.given(name).retrospective_reserve for name in result.by_state}


def _alone(
    contract: Contract,
    technical: Basis,
    market: Basis,
    times: Sequence[float] | None,
    state: str | None,
) -> tuple[Model, Policies]:
    wanted = [] if times is None else [float(time) for time in times]
    for time in wanted:
        require("a time", time, 0)
    if (np.diff(wanted) <= 0).any():
        raise ModelError(f"times must increase, not {wanted}")
    dates = tuple(Dates(Moment("issue", time)) for time in wanted)
    model = Model(contract.product, technical, market, contract.steps_per_year, 1, dates, True)
    return model, contract.priced(technical).as_policies(state)


def _times(model: Model, policies: Policies, times: Sequence[float] | None) -> Floats:
    return reporting_times(model, policies) if times is None else np.array(times, dtype=np.float64)


def _units_by_equivalence(model: Model, policies: Policies) -> float:
    without, with_one = (
        float(value_policies(model, replace(policies, bonus_units=units)).technical_reserve[0])
        for units in (np.zeros(1), np.ones(1))
    )
    if with_one == without:
        raise ModelError("no number of bonus units gives equivalence: a unit has no value")
    return without / (without - with_one)
