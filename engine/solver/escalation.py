"""The factors by which a payment's size changes in steps over a policy's life.

Times are durations, in years since issue, with the axes [step, model point]. Each lies strictly
inside the period whose factor is wanted, and so never on a date at which the factor jumps.
"""

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.products.payments import Payment
from ultimo.engine.products.policies import PerPolicy, Policies


def escalation(payment: Payment, policies: Policies, duration: Floats, start: Floats) -> Floats:
    """The product of a payment's stepwise factors, as ``Payment`` defines them.

    ``start`` is the duration at which the payment starts, [model point]. The result broadcasts
    against ``duration``.
    """
    factors = []
    if payment.schedule:
        factors.append(by_policy_year(payment.schedule, duration))
    if payment.increase or payment.growth:
        factors.append(_yearly_growth(payment, policies, duration, start))
    if payment.claim_increase:
        increase, years = policies.number(payment.claim_increase), _completed(duration, start)
        # The margin keeps a benefit that has run out, but for rounding error, from being a claim.
        factors.append(1.0 * (1 + increase * (years + 1e-9) > 0))
    product = factors[0] if factors else np.ones(1)
    for factor in factors[1:]:
        product = product * factor
    return product


def by_policy_year(values: tuple[float, ...], duration: Floats) -> Floats:
    """The entry of ``values`` for each duration's policy year; the last entry goes on."""
    return np.array(values, dtype=np.float64).take(duration.astype(np.int64), mode="clip")


def _completed(duration: Floats, start: Floats) -> Floats:
    """The whole years since ``start``, or 0 before it."""
    return np.floor(np.maximum(duration - start, 0.0))


def _yearly_growth(payment: Payment, policies: Policies, duration: Floats, start: Floats) -> Floats:
    """max(1 + increase k, 0) (1 + growth)^k after k whole years from ``start``."""
    increase, growth = payment.increase, payment.growth
    if isinstance(increase, PerPolicy) or isinstance(growth, PerPolicy):
        out = np.empty_like(duration)
        longest = int(max((duration.max(axis=0) - start).max(), 0.0))
        _grow(duration, start, policies.number(increase), policies.number(growth), longest, out)
        return out
    years = np.maximum(duration - start, 0.0).astype(np.int64)
    k = np.arange(years.max() + 1)
    return np.asarray((np.maximum(1 + increase * k, 0) * (1 + growth) ** k)[years])


@kernel
def _grow(
    duration: Floats, start: Floats, increase: Floats, growth: Floats, longest: int, out: Floats
) -> None:
    """Fill ``out`` as ``_yearly_growth`` does, with rates by model point and k up to ``longest``.

    The powers come from a table of running products, which is far cheaper than ``pow``.
    """
    powers = np.empty((longest + 1, len(start)))
    powers[0] = 1.0
    for k in range(longest):
        for point in range(len(start)):
            powers[k + 1, point] = powers[k, point] * (1 + growth[point])
    for n in range(len(duration)):
        for point in range(len(start)):
            years = np.floor(max(duration[n, point] - start[point], 0.0))
            linear = max(1 + increase[point] * years, 0.0)
            out[n, point] = linear * powers[np.uint64(years), point]
