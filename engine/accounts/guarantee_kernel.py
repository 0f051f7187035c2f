"""The kernel that projects accounts through economic scenarios.

It runs the recursion of ``features.account_recursion`` for each policy in each scenario, and adds
up the non-unit cash flows with the weights of ``accounts.weights`` and the scenario's deflators.
"""

import math

from ultimo.engine.accounts.fund_paths import GROUP
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined, lean_kernel

PARTS = (
    "death_guarantee",
    "maturity_guarantee",
    "fund_fees",
    "other_charges",
    "other_outgo",
    "net",
)
"""The present values that are estimated. ``net`` is the guarantees and outgo less the charges."""

_DEATH, _MATURITY, _FEES, _CHARGES, _OUTGO, _NET = range(len(PARTS))
_ACCOUNT, _LASTS, _LAST_GROWTH, _AT_TERM = range(len(PARTS), len(PARTS) + 4)
STATE_ROWS = _AT_TERM + 1

BY_PERIOD = (
    "credit", "load", "fee", "policy_fee", "cost", "multiple", "floor", "added", "growth",
    "charge", "death", "forfeit", "outgo",
)  # fmt: skip
"""The fields of ``AccountTerms`` and ``Weights`` that make the last axis of ``by_period``."""

BY_POLICY = ("opening", "at_term", "maturity", "share", "guarantee", "at_once", "last", "count")
"""The last axis of ``by_policy``. ``last`` is the share of a simulated step in the last period."""


@lean_kernel
def project_guarantees(
    by_period: Floats,
    by_policy: Floats,
    spans: Ints,
    rules: tuple[float, bool, bool],
    paths: tuple[Floats, Floats],
    sampling: tuple[int, int],
    state: Floats,
    out: tuple[Floats, Floats, Floats],
) -> None:
    """Add the scenarios' present values to the sums for each model point and each scenario.

    ``by_period`` is [model point, period, field], and ``spans`` has each model point's first step
    of the ``paths`` and its number of periods. The ``rules`` are the leavers' share of a period's
    return, whether they are paid at its end, and whether an empty account ends the policy.
    ``paths`` are the deflator and the performance of ``FundPaths``, and ``sampling`` the number of
    scenarios and of those in a draw. ``state`` is working space.

    ``out`` has the intrinsic values, [model point, part]; the sums of the draws' departures from
    those and of their squares, [model point, part, 2]; and the policies' total, [part, scenario].
    """
    (scenarios, sides), (intrinsic, sums, totals) = sampling, out
    for group in range(len(paths[0])):
        deflator, performance, first = paths[0][group], paths[1][group], group * GROUP
        for i in range(len(spans)):
            _project(by_period[i], by_policy[i], spans[i], rules, deflator, performance, state)
            real, count = min(GROUP, scenarios - first), by_policy[i, -1]
            for part in range(_NET + 1):
                total, squares = sums[i, part, 0], sums[i, part, 1]
                for s in range(0, real, sides):
                    draw = (state[part, s] + state[part, s + sides - 1]) / 2 - intrinsic[i, part]
                    total += draw
                    squares += draw * draw
                sums[i, part, 0], sums[i, part, 1] = total, squares
                for s in range(real):
                    totals[part, first + s] += count * state[part, s]


@inlined
def _project(
    by_period: Floats,
    by_policy: Floats,
    span: Ints,
    rules: tuple[float, bool, bool],
    deflator: Floats,
    performance: Floats,
    state: Floats,
) -> None:
    """Leave one policy's present values in a group of scenarios in the first rows of ``state``."""
    opening, at_term, maturity, share, guarantee, at_once, last, _ = by_policy
    (leavers, pays_at_end, can_end), wait, periods = rules, span[0], span[1]
    final, flat = wait + max(periods - 1, 0), state.reshape(-1)
    state[:_NET], state[_ACCOUNT], state[_LASTS] = 0.0, opening, 1.0
    for row in range(wait):
        for s in range(GROUP):
            state[_ACCOUNT, s] *= performance[row, s]
    for s in range(GROUP):
        # A short last period keeps the mean of the deflated return, and its share of the variance.
        start, end = deflator[final, s], deflator[final + 1, s]
        state[_AT_TERM, s] = at_end = start + last * (end - start)
        gain = performance[final, s] * end - start
        state[_LAST_GROWTH, s] = (start + math.sqrt(last) * gain) / at_end
    for k in range(periods):
        row, is_last = wait + k, k == periods - 1
        rho = state[_LAST_GROWTH] if is_last else performance[row]
        later = state[_AT_TERM] if is_last else deflator[row + 1]
        market = deflator[row], later if pays_at_end else deflator[row], rho
        _step(by_period[k], leavers, 0.0 if can_end and not is_last else 1.0, market, flat)
    credit, load, outgo = by_period[periods, 0], by_period[periods, 1], by_period[periods, -1]
    for s in range(GROUP):
        closing, now = state[_ACCOUNT, s] + credit, state[_AT_TERM, s] * state[_LASTS, s]
        benefit = maturity * max(share * closing, guarantee)
        state[_MATURITY, s] = now * (benefit - at_term * closing)
        state[_CHARGES, s] += at_term * load * now + at_once
        state[_OUTGO, s] += outgo * now
        income = state[_FEES, s] + state[_CHARGES, s]
        state[_NET, s] = state[_DEATH, s] + state[_MATURITY, s] + state[_OUTGO, s] - income


@inlined
def _step(
    terms: Floats, leavers: float, goes_on: float, market: tuple[Floats, Floats, Floats], x: Floats
) -> None:
    """Take a group of scenarios through one period, whose ``terms`` are those of ``BY_PERIOD``.

    ``market`` has the deflators of the charges and of the leavers' benefits, and the performance.
    ``goes_on`` is 0 if an empty account ends the policy, and else 1. ``x`` is the state with its
    rows end to end: at fixed distances the compiler sees that they do not overlap, and vectorises.
    """
    credit, load, fee, policy_fee, cost, multiple, floor, added, growth = terms[:9]
    on_charge, on_death, on_forfeit, outgo = terms[9:]
    at_start, at_payment, performance = market
    for s in range(GROUP):
        funded, lasts = x[_ACCOUNT * GROUP + s] + credit, x[_LASTS * GROUP + s]
        at_risk = _larger(_larger(multiple * funded, floor) + added - funded, 0.0)
        invested = funded - fee * funded
        rest = invested - policy_fee - cost * at_risk
        left = _larger(rest, 0.0)
        closing = left * growth * performance[s]
        leaver = left + leavers * (closing - left)
        now, paid = at_start[s] * lasts, at_payment[s] * lasts
        excess = _larger(multiple * leaver, floor) + added - leaver
        charges = on_charge * now * (invested - left + load) + on_forfeit * paid * leaver
        x[_DEATH * GROUP + s] += on_death * paid * excess
        x[_FEES * GROUP + s] += on_charge * fee * now * funded
        x[_CHARGES * GROUP + s] += charges
        x[_OUTGO * GROUP + s] += outgo * now
        x[_ACCOUNT * GROUP + s] = closing
        x[_LASTS * GROUP + s] = lasts * (goes_on if rest < 0.0 else 1.0)


@inlined
def _larger(one: float, other: float) -> float:
    """The larger of two numbers in one instruction, as ``max`` also looks for NaN."""
    return one if one > other else other
