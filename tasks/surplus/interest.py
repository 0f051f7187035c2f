"""Choosing the surplus stage's model of interest: its own, or one fitted to the market curve."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ultimo.engine import AutoRegressive, FlatInterest, ModelError, Vasicek
from ultimo.engine.interest.curves import Interest
from ultimo.engine.surplus.interest_models import FittedInterest, YearlyStep
from ultimo.schemas.settings.scenarios import ScenarioSettings
from ultimo.schemas.settings.surplus import SurplusSettings
from ultimo.tasks.builders.bases import build_interest
from ultimo.tasks.builders.variants import variants_of
from ultimo.tasks.runtime.task_io import Batch, Setup

_MONTHS = np.arange(12 * 210) / 12
_EXAMPLE = '{ model = "ar1", start = 0.03, mean = 0.03, persistence = 0.9, volatility = 0.005 }'


def interest_of(setup: Setup, batches: Sequence[Batch]) -> AutoRegressive | FittedInterest:
    """Return the model of interest that the settings in ``[surplus]`` ask for.

    Without ``fit_to_market`` it is the stage's own, or else the one that all market bases share,
    and no stress changes it. A flat rate becomes an AR(1) process without volatility.
    """
    own = setup.settings.surplus or SurplusSettings()
    if own.interest is not None:
        found = [build_interest(setup, own.interest)]
    else:
        found = _market_interest(setup.under(None), batches)
    first = found[0]
    if own.fit_to_market:
        return FittedInterest(_step(setup, own, first), _curve(_market_interest(setup, batches)))
    if isinstance(first, AutoRegressive | FlatInterest) and all(other == first for other in found):
        if isinstance(first, AutoRegressive):
            return first
        return AutoRegressive(first.force_of_interest, first.force_of_interest, 0.0, 0.0)
    problem = (
        "must be" if own.interest else "is needed, as the market bases do not share one that is"
    )
    raise ModelError(
        f"{problem} an AR(1) process or a flat rate, such as {_EXAMPLE}; "
        "or set surplus.fit_to_market = true, to follow the market curve"
    )


def _market_interest(setup: Setup, batches: Sequence[Batch]) -> list[Interest]:
    return [v.model.market.interest for batch in batches for v in variants_of(setup, batch)]


def _step(setup: Setup, own: SurplusSettings, named: Interest) -> YearlyStep:
    """Return the randomness of the stage's own model, or of the scenarios', or of the market's.

    ``named`` is the stage's own model if it has one, and otherwise the market's interest.
    """
    scenarios = (None if own.interest else setup.settings.scenarios) or ScenarioSettings()
    reversion, volatility = scenarios.reversion, scenarios.volatility
    if isinstance(named, Vasicek):
        reversion = named.reversion if reversion is None else reversion
        volatility = named.volatility if volatility is None else volatility
    if volatility is not None and (reversion or not volatility):
        return YearlyStep.hull_white(reversion or 1.0, volatility)
    if isinstance(named, AutoRegressive) and volatility is None:
        return YearlyStep.autoregressive(named.persistence, named.volatility)
    raise ModelError(
        "fit_to_market needs a model with a volatility: give reversion and volatility in "
        f'[scenarios] and leave this key out, or give a "vasicek" model or {_EXAMPLE}'
    )


def _curve(curves: Sequence[Interest]) -> tuple[float, ...]:
    """Return the discount factors at whole years of the one curve that all ``curves`` must be."""
    first, *others = (curve.discount(_MONTHS) for curve in curves)
    if not all(np.allclose(other, first, rtol=1e-12, atol=0) for other in others):
        raise ModelError(
            "fit_to_market needs one curve, but the market bases have different interest: "
            "run the products of each curve apart, with --products"
        )
    return tuple(first[::12].tolist())


def interest_from(record: dict[str, Any]) -> AutoRegressive | FittedInterest:
    """Rebuild a model of interest from its fields, as they come back from JSON."""
    if "step" not in record:
        return AutoRegressive(**record)
    step: dict[str, Any] = {
        key: tuple(v) if isinstance(v, list) else v for key, v in record["step"].items()
    }
    return FittedInterest(YearlyStep(**step), tuple(record["discounts"]))
