"""The recursion of an account, for a policy that stays in force.

With A the account at the start of a period and P the premium after its load, B = A + P is charged

    f B + e + q max(max(m B, G) + S - B, 0),

where f is the fund fee, e the policy fee and q the cost of insurance, and death pays the greater
of m times the account and G, plus S. What is left, but no less than 0, earns the period's return.
"""

from typing import NamedTuple

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import kernel


class AccountPath(NamedTuple):
    """One policy's account by period, [period, model point].

    ``before`` is the account at the start, ``after`` that after the premium and the charges, and
    ``closing`` that at the end. The three charges are those that the account could pay, in
    this order, and ``unpaid`` is the rest of them.
    """

    before: Floats
    after: Floats
    closing: Floats
    fund_fee: Floats
    policy_fee: Floats
    cost_of_insurance: Floats
    unpaid: Floats


def project_account(terms: tuple[Floats, ...]) -> AccountPath:
    """Run the recursion on ``AccountTerms``."""
    out = np.empty((len(AccountPath._fields), *terms[-1].shape))
    _recursion(terms[0], tuple(np.ascontiguousarray(own) for own in terms[1:]), out)
    return AccountPath(*out)


@kernel
def _recursion(opening: Floats, terms: tuple[Floats, ...], out: Floats) -> None:
    """Fill ``out`` with the fields of ``AccountPath``, from those of ``AccountTerms``."""
    credit, _, fee, policy_fee, cost, multiple, floor, added, growth = terms
    account = opening.copy()
    for k in range(len(credit)):
        for i in range(len(account)):
            funded = account[i] + credit[k, i]
            at_risk = max(max(multiple[k, i] * funded, floor[k, i]) + added[k, i] - funded, 0.0)
            due = fee[k, i] * funded + policy_fee[k, i] + cost[k, i] * at_risk
            left = max(funded - due, 0.0)
            out[0, k, i] = account[i]
            out[1, k, i] = left
            out[2, k, i] = account[i] = left * growth[k, i]
            out[3, k, i] = fund_fee = fee[k, i] * funded
            out[4, k, i] = fixed = min(policy_fee[k, i], funded - fund_fee)
            out[5, k, i] = min(cost[k, i] * at_risk, funded - fund_fee - fixed)
            out[6, k, i] = max(due - funded, 0.0)
