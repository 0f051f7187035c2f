"""The kernel that projects accounts through economic scenarios.

It runs the recursion of ``features.account_recursion`` for each policy in each scenario, and adds
up the non-unit cash flows with the weights of ``accounts.weights`` and the scenario's deflators.
"""

import math

from ultimo.engine.accounts.fund_paths import GROUP
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined, lean_kernel
from ultimo.engine.numerics.simd import SIMD_WIDTH, filled, larger, vectors, where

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
    final = wait + max(periods - 1, 0)
    for c in range(0, GROUP, SIMD_WIDTH):
        own, d, rho = vectors(state, c), vectors(deflator, c), vectors(performance, c)
        for part in range(_NET):
            own[part] = filled(0.0)
        own[_ACCOUNT], own[_LASTS] = filled(opening), filled(1.0)
        for row in range(wait):
            own[_ACCOUNT] *= rho[row]
        # A short last period keeps the mean of the deflated return, and its share of the variance.
        own[_AT_TERM] = d[final] + last * (d[final + 1] - d[final])
        deflated = rho[final] * d[final + 1] / d[final] - 1.0
        own[_LAST_GROWTH] = (1.0 + math.sqrt(last) * deflated) * d[final] / own[_AT_TERM]
    for k in range(periods):
        credit, load, fee, policy_fee, cost, multiple, floor, added, growth = by_period[k, :9]
        on_charge, on_death, on_forfeit, outgo = by_period[k, 9:]
        row, is_last = wait + k, k == periods - 1
        ended = 0.0 if can_end and not is_last else 1.0
        for c in range(0, GROUP, SIMD_WIDTH):
            own, d, rho = vectors(state, c), vectors(deflator, c), vectors(performance, c)
            funded, lasts = own[_ACCOUNT] + credit, own[_LASTS]
            at_risk = larger(larger(multiple * funded, floor) + added - funded, 0.0)
            others = policy_fee + cost * at_risk
            due = fee * funded + others
            left = larger(funded - due, 0.0)
            fees = fee * funded
            closing = left * growth * (own[_LAST_GROWTH] if is_last else rho[row])
            leaver = left + leavers * (closing - left)
            now = d[row] * lasts
            paid = (own[_AT_TERM] if is_last else d[row + 1]) * lasts if pays_at_end else now
            own[_DEATH] += on_death * paid * (larger(multiple * leaver, floor) + added - leaver)
            own[_FEES] += on_charge * now * fees
            own[_CHARGES] += on_charge * now * (funded - left - fees + load)
            own[_CHARGES] += on_forfeit * paid * leaver
            own[_OUTGO] += outgo * now
            own[_ACCOUNT], own[_LASTS] = closing, where(due > funded, ended * lasts, lasts)
    credit, load, outgo = by_period[periods, 0], by_period[periods, 1], by_period[periods, -1]
    for c in range(0, GROUP, SIMD_WIDTH):
        own = vectors(state, c)
        closing, now = own[_ACCOUNT] + credit, own[_AT_TERM] * own[_LASTS]
        own[_MATURITY] = now * (maturity * larger(share * closing, guarantee) - at_term * closing)
        own[_CHARGES] += at_term * load * now + at_once
        own[_OUTGO] += outgo * now
        own[_NET] = own[_DEATH] + own[_MATURITY] + own[_OUTGO] - own[_FEES] - own[_CHARGES]
