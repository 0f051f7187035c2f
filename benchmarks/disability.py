"""A continuous disability annuity for 10,000 lives of exact ages, beside jact and SciPy.

Each gets its cheapest setting, from a list, at which the largest error is below ACCURACY.
"""

from functools import partial

import jact
import jax
import jax.numpy as jnp
import numpy as np
from measure import compare, in_turns
from scipy.integrate import solve_ivp
from threads import present_values

from ultimo import engine
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.model import Model

jax.config.update("jax_enable_x64", True)

LIVES, YEARS, INTEREST, ACCURACY = 10_000, 25, 0.01, 1e-5
AGES = np.random.default_rng(1).integers(25 * 365, 42 * 365, LIVES) / 365.25
LAWS = {
    ("active", "disabled"): ("disability", 0.0004, 10**-5.46, 10**0.06),
    ("disabled", "active"): ("recovery", 0.0, 2.0058, np.exp(-0.117)),
    ("active", "dead"): ("mortality", 0.0005, 10**-4.12, 10**0.038),
    ("disabled", "dead"): ("disabled_mortality", 0.001, 2 * 10**-4.12, 10**0.038),
}


def by_ultimo(steps, ages):
    terms = engine.Terms(premium_frequency="continuous", benefit_frequency="continuous")
    rates = {name: engine.Makeham(*law) for name, *law in LAWS.values()}
    basis = engine.Basis(engine.FlatInterest(INTEREST), rates)
    model = Model(engine.templates.disability_annuity(terms), basis, basis, steps)
    return present_values(model, Policies.of(ages, term=YEARS, amounts={"premium": 0}))[1]


def by_scipy(tolerance, ages):
    def thiele(x, v):
        fall, rise, die, die_disabled = (a + b * c**x for _, a, b, c in LAWS.values())
        return (
            (INTEREST + die) * v[0] - fall * (v[1] - v[0]),
            (INTEREST + die_disabled) * v[1] - 1 - rise * (v[0] - v[1]),
        )

    solve = partial(solve_ivp, thiele, y0=(0, 0), method="DOP853", rtol=tolerance, atol=tolerance)
    return np.array([solve((age + YEARS, age)).y[0, -1] for age in ages])


def _intensity(a, b, c, t, d, *, age):
    return jnp.broadcast_to((a + b * c ** (age + t))[:, None], (len(age), d.shape[-1]))


_SPACE = jact.StateSpace(states=["active", "disabled", "dead"], transitions=list(LAWS))
_MODEL = _SPACE.build({move: partial(_intensity, *law[1:]) for move, law in LAWS.items()})
_ANNUITY = jact.cashflows.StateRate(
    {"disabled": lambda t, d, *, age: jnp.ones((len(age), d.shape[-1]))}
)
_FLOWS = _SPACE.cashflows({"annuity": _ANNUITY})
_VALUE = jact.cashflows.Total(weight=lambda t, **_: jnp.exp(-INTEREST * t), terminal=True)


def by_jact(steps, ages):
    result = _MODEL.solve(
        initial="active",
        horizon=YEARS,
        steps_per_unit=steps,
        probability=None,
        cashflows=_FLOWS,
        cashflow_views={"value": _VALUE},
        # Nothing here depends on the time in a state, and jact is much faster when told so.
        intensity_duration_limit=0.0,
        payment_duration_limit=0.0,
        probability_duration_limit=0.0,
        age=jnp.asarray(ages),
    )
    return np.asarray(result.cashflows["value"])


def main() -> None:
    sample = AGES[:200]
    exact, calls = by_scipy(1e-13, sample), {}
    for name, solve, choices in (
        ("Ultimo", by_ultimo, (1, 2, 4)),
        ("solve_ivp", by_scipy, (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)),
        ("jact", by_jact, (1, 2, 4, 8, 12, 24, 48, 96)),
    ):
        errors = ((choice, np.abs(solve(choice, sample) / exact - 1).max()) for choice in choices)
        choice, error = next(item for item in errors if item[1] < ACCURACY)
        print(f"{name} at the setting {choice}: largest relative error {error:.1e}", flush=True)
        calls[name] = partial(solve, choice, AGES)
    for peer, turns, repeats in (("solve_ivp", 2, 1), ("jact", 20, 3)):
        np.testing.assert_allclose(calls["Ultimo"](), calls[peer](), rtol=2 * ACCURACY)
        ours, theirs = in_turns(calls["Ultimo"], calls[peer], turns=turns, repeats=repeats)
        compare(f"Disability annuity, {LIVES:,} lives", ours, peer, theirs, 30)


if __name__ == "__main__":
    main()
