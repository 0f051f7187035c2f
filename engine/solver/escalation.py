"""The factors by which a payment's size changes in steps over a policy's life.

Times are durations, in years since issue, with the axes [step, model point]. Each lies strictly
inside the period whose factor is wanted, and so never on a date at which the factor jumps.
"""

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.products.indexation import Indexation
from ultimo.engine.products.payments import LOAN_YEARS, Payment
from ultimo.engine.products.policies import PerPolicy, Policies


def has_steps(payment: Payment) -> bool:
    """Whether a payment has any of the factors that ``escalation`` multiplies."""
    yearly = payment.increase or payment.growth or payment.schedule or payment.rule.benefit_increase
    return bool(yearly or payment.indexation or payment.age_rates) or payment.loan_rate is not None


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
    if payment.indexation:
        factors.append(_indexed(payment.indexation, policies, duration, start))
    if payment.loan_rate is not None:
        factors.append(_loan_balance(payment, policies, duration))
    if payment.age_rates:
        factors.append(_by_attained_age(payment, policies, duration))
    if payment.rule.benefit_increase:
        increase = policies.number(payment.rule.benefit_increase)
        years = _completed(duration, start)
        # The margin keeps a benefit that has run out, but for rounding error, from being a claim.
        factors.append((1 + increase * (years + 1e-9) > 0).astype(np.float64))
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


def _indexed(indexation: Indexation, policies: Policies, duration: Floats, start: Floats) -> Floats:
    """The product of the rises since the policies' amounts were recorded.

    Before that time it is 1 over the rises in between. An anniversary at that very time belongs
    to the next day, and so is still to come.
    """
    years = _completed(duration, start).astype(np.int64)
    recorded = policies.duration + indexation.amounts_at
    included = _completed(recorded - NUDGE, start).astype(np.int64)
    anniversaries = start + np.arange(max(years.max(), included.max()) + 1)[:, None]
    levels = np.cumprod(indexation.rises(anniversaries - policies.duration), axis=0)
    points = np.arange(len(policies))
    return np.asarray(levels[years, points] / levels[included, points])


def _loan_balance(payment: Payment, policies: Policies, duration: Floats) -> Floats:
    """The share of a loan of n months that is owed after m: (1 - v^(n - m)) / (1 - v^n).

    v is the discount factor of a month. Without interest the share is (n - m) / n.
    """
    rate = policies.number(payment.loan_rate or 0.0)
    is_nominal = payment.loan_compounding == "monthly"
    force = np.log1p(rate / 12) if is_nominal else np.log1p(rate) / 12
    months = 12 * policies.parameters.get(LOAN_YEARS, policies.term)
    left = np.clip(months - np.floor(12 * duration), 0.0, months)
    # A force this small gives the limit to the last digit, and spares a branch for 0.
    force = np.where(force == 0, 1e-30, force)
    return np.asarray(np.expm1(-force * left) / np.expm1(-force * months))


def ages_without_rate(payment: Payment, policies: Policies) -> Floats:
    """For each policy, an age whose premium rate is needed but lacking, or NaN if there is none."""
    assert payment.age_rates is not None
    rates, first = np.array(payment.age_rates.rates), payment.age_rates.first_age
    at_issue = np.floor(policies.issue_age + TOLERANCE)
    last = at_issue + np.maximum(np.ceil(payment.window(policies)[1] - TOLERANCE) - 1, 0)
    is_priced = rates.take((at_issue - first).astype(np.int64), mode="clip") > 0
    beyond = np.where(last >= first + len(rates), np.maximum(first + len(rates), at_issue), np.nan)
    return np.where((at_issue < first) | ~is_priced, at_issue, beyond)


def _by_attained_age(payment: Payment, policies: Policies, duration: Floats) -> Floats:
    """The rate at the whole age at issue plus the whole policy years, over the rate at issue."""
    assert payment.age_rates is not None
    lacking = ages_without_rate(payment, policies)
    if not np.isnan(lacking).all():
        raise ModelError(f"the premium table has no rate for attained age {np.nanmin(lacking):g}")
    rates = np.array(payment.age_rates.rates)
    row = (policies.issue_age + TOLERANCE).astype(np.int64) - payment.age_rates.first_age
    years = np.maximum(duration, 0.0).astype(np.int64)
    return np.asarray(rates.take(row + years, mode="clip") / rates[row])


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
