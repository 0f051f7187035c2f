"""The mean and covariance of a book's cash flows, over the fates of its independent lives.

This extends Lysenko's sections 4.1 and 4.2 to any Markov model. By the Markov property, a year's
payments covary with later ones only through the state at the year's end.
"""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.arrays import Floats, Ints, kernel
from ultimo.engine.surplus.outlook import Outlook
from ultimo.engine.surplus.steps import Steps


@dataclass(frozen=True)
class Cash:
    """Net outgo on the outlook's dates. Every field adds up over independent policies.

    ``by_event`` is the mean by the year of the step that causes it, [year, slot].
    ``reserve_variance`` is that of the reserve given the force of interest, [year, level], and
    ``in_force`` and ``count_variance`` are the moments of the number of policies at each year end.
    ``turnover`` is the present value of the mean net payments without their signs: a measure of size.
    """

    by_event: Floats
    covariance: Floats
    reserve_variance: Floats
    in_force: Floats
    count_variance: Floats
    turnover: float

    @classmethod
    def nothing(cls, outlook: Outlook) -> "Cash":
        reported, dates, levels = outlook.level_prices.shape
        return cls(
            np.zeros((outlook.years, 4)),
            np.zeros((dates, dates)),
            np.zeros((reported, levels)),
            np.zeros(reported),
            np.zeros(reported),
            0.0,
        )

    @property
    def mean(self) -> Floats:
        return on_dates(self.by_event)

    def __add__(self, other: "Cash") -> "Cash":
        return Cash(
            self.by_event + other.by_event,
            self.covariance + other.covariance,
            self.reserve_variance + other.reserve_variance,
            self.in_force + other.in_force,
            self.count_variance + other.count_variance,
            self.turnover + other.turnover,
        )

    def limiting(self) -> "Cash":
        """The same book spread over ever more and smaller policies (section 4.4)."""
        names = ("covariance", "reserve_variance", "count_variance")
        zeros = {name: np.zeros_like(getattr(self, name)) for name in names}
        return replace(self, **zeros)


def on_dates(by_event: Floats) -> Floats:
    """From [..., year, slot] to [..., date]."""
    out = by_event[..., :2].copy()
    out[..., 1:, :] += by_event[..., :-1, 2:]
    return out.reshape(*out.shape[:-2], -1)


def cash_of(outlook: Outlook, steps: Steps, count: Floats) -> tuple[Cash, Floats]:
    """The cash flows of ``count`` lives of each policy, and the reserve of one life.

    The reserves are [policy, state, layer, year, level], without claims outstanding.
    """
    policies, states, layers = len(count), len(steps.first) - 1, steps.pay.shape[3]
    years, prices = int(steps.year.max()) + 1, outlook.level_prices
    slots = 4 if steps.pay[..., 2:].any() else 2
    chain = (steps.used, steps.first, steps.target, steps.year, steps.chance, steps.factor)
    # At the end of each year: E[factor^power; state], and its covariance with the year's payments.
    present = np.zeros((policies, years, states, 2 * layers - 1))
    joint = np.zeros((policies, years, states, layers, 4))
    mean, square = np.zeros((policies, years, 4)), np.zeros((policies, years, 4, 4))
    _forward(*chain, steps.pay, slots, steps.start, present, joint, mean, square)
    out = Cash.nothing(outlook)
    own = np.tensordot(count, square - mean[..., None] * mean[..., None, :], 1)
    for year in range(years):
        out.covariance[2 * year : 2 * year + 4, 2 * year : 2 * year + 4] += own[year]
    reported = min(years, outlook.horizon)
    reserves = np.zeros((policies, states, layers, reported + 1, prices.shape[2]))
    _backward(*chain, steps.pay, slots, count, joint, prices, reserves, out.covariance)
    late = np.stack([prices[r, 2 * r : 2 * r + 2] for r in range(1, reported + 1)])
    variance = out.reserve_variance[1 : reported + 1]
    variance += np.einsum("kab,kaz,kbz->kz", own[:reported, 2:, 2:], late, late)
    _reserve_variance(count, present, joint, late, reserves, variance)
    out.by_event[:years] = np.tensordot(count, mean, 1)
    out.in_force[0] = count.sum()
    remains = present[:, :reported, :, 0].sum(axis=2)
    out.in_force[1 : reported + 1] = count @ remains
    out.count_variance[1 : reported + 1] = count @ (remains * (1 - remains))
    symmetric = 0.5 * (out.covariance + out.covariance.T)
    turnover = float(count @ np.abs(mean).sum(axis=(1, 2)))
    return replace(out, covariance=symmetric, turnover=turnover), reserves


@kernel
def _forward(
    used: Ints,
    first: Ints,
    target: Ints,
    year: Ints,
    chance: Floats,
    factor: Floats,
    pay: Floats,
    slots: int,
    start: Ints,
    present: Floats,
    joint: Floats,
    mean: Floats,
    square: Floats,
) -> None:
    # m[state, power] is E[factor^power; state], and g the same times the year's payments so far.
    states, layers, powers = joint.shape[2], joint.shape[3], present.shape[3]
    m, g = np.zeros((2, states, powers)), np.zeros((2, states, layers, 4))
    for p in range(len(used)):
        m.fill(0.0)
        g.fill(0.0)
        for power in range(powers):
            m[0, start[p], power] = 1.0
        for n in range(used[p]):
            now, then, k = n % 2, 1 - n % 2, year[p, n]
            for i in range(states):
                for o in range(first[i], first[i + 1]):
                    q, j = chance[p, n, o], target[o]
                    if q == 0.0:
                        continue
                    for power in range(powers):
                        if j >= 0:
                            m[then, j, power] += q * m[now, i, power]
                        for a in range(slots if power < layers else 0):
                            paid = 0.0
                            for layer in range(layers):
                                paid += pay[p, n, o, layer, a] * m[now, i, power + layer]
                            if power == 0:
                                mean[p, k, a] += q * paid
                            if j >= 0:
                                g[then, j, power, a] += q * (g[now, i, power, a] + paid)
                            both = chance[p, n, o] * (2 * g[now, i, power, a] + paid)
                            for b in range(slots):
                                square[p, k, a, b] += both * pay[p, n, o, power, b]
                        q *= factor[p, n, o]
            year_ends = n + 1 < used[p] and year[p, n + 1] > k
            for i in range(states):
                for power in range(powers):
                    m[now, i, power] = 0.0
                    if year_ends:
                        present[p, k, i, power] = m[then, i, power]
                    for a in range(slots if power < layers else 0):
                        g[now, i, power, a] = 0.0
                        if year_ends:
                            centre = mean[p, k, a] * m[then, i, power]
                            joint[p, k, i, power, a] = g[then, i, power, a] - centre
                            g[then, i, power, a] = 0.0


@kernel
def _backward(
    used: Ints,
    first: Ints,
    target: Ints,
    year: Ints,
    chance: Floats,
    factor: Floats,
    pay: Floats,
    slots: int,
    count: Floats,
    joint: Floats,
    prices: Floats,
    reserves: Floats,
    covariance: Floats,
) -> None:
    # Given the state: future[date] is the expected outgo from a year end on, and rest holds that
    # of the rest of the year by slot, then the weight of each state at its end.
    states, layers = joint.shape[2], joint.shape[3]
    future, rest = np.zeros((2, states, len(covariance))), np.zeros((2, states, 4 + states))
    for p in range(len(used)):
        for layer in range(layers):
            n = used[p] - 1
            dates = 2 * year[p, n] + 4
            future.fill(0.0)
            for k in range(year[p, n], -1, -1):
                for j in range(states):
                    later = future[1 - k % 2, j, 2 * k + 2 : dates]
                    for a in range(slots):
                        weight = 2 * count[p] * joint[p, k, j, layer, a]
                        row = covariance[2 * k + a, 2 * k + 2 : dates]
                        for d in range(len(later) if weight != 0.0 else 0):
                            row[d] += weight * later[d]
                    for d in range(len(later) if k + 1 < reserves.shape[3] else 0):
                        for z in range(prices.shape[2] if later[d] != 0.0 else 0):
                            price = prices[k + 1, 2 * k + 2 + d, z]
                            reserves[p, j, layer, k + 1, z] += later[d] * price
                    for d in range(4 + states):
                        rest[1 - n % 2, j, d] = 1.0 if d == 4 + j else 0.0
                while n >= 0 and year[p, n] == k:
                    now, then = n % 2, 1 - n % 2
                    for i in range(states):
                        for d in range(4 + states):
                            rest[now, i, d] = 0.0
                        for o in range(first[i], first[i + 1]):
                            q = chance[p, n, o]
                            for a in range(slots):
                                rest[now, i, a] += q * pay[p, n, o, layer, a]
                            q *= factor[p, n, o] if layer else 1.0
                            for d in range(4 + states if target[o] >= 0 and q != 0.0 else 0):
                                rest[now, i, d] += q * rest[then, target[o], d]
                    n -= 1
                for i in range(states):
                    row = future[k % 2, i, 2 * k : dates]
                    for d in range(len(row)):
                        row[d] = rest[1 - n % 2, i, d] if d < 4 else 0.0
                    for j in range(states):
                        weight = rest[1 - n % 2, i, 4 + j]
                        later = future[1 - k % 2, j, 2 * k : dates]
                        for d in range(len(row) if weight != 0.0 else 0):
                            row[d] += weight * later[d]


@kernel
def _reserve_variance(
    count: Floats, present: Floats, joint: Floats, late: Floats, reserves: Floats, out: Floats
) -> None:
    for p in range(len(count)):
        for k in range(len(out)):
            for z in range(out.shape[1]):
                mean, square = 0.0, 0.0
                for j in range(joint.shape[2]):
                    for layer in range(joint.shape[3]):
                        value = reserves[p, j, layer, k + 1, z]
                        mean += present[p, k, j, layer] * value
                        for a in range(2):
                            square += 2 * value * joint[p, k, j, layer, 2 + a] * late[k, a, z]
                        for other in range(joint.shape[3]):
                            second = reserves[p, j, other, k + 1, z]
                            square += present[p, k, j, layer + other] * value * second
                out[k, z] += count[p] * (square - mean * mean)
