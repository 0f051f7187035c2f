"""A with-profit fund of endowments, policy by policy and scenario by scenario, from the manual.

It imports nothing from Ultimo. Intensities are constant, premiums are yearly, death benefits are
paid at once, and today's curve is flat. A scenario is the rows of a scenario file.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

REVERSION, VOLATILITY, FORWARD = 0.1, 0.01, 0.03
TECHNICAL_DEATHS, DEATHS, SURRENDERS, SURRENDER_SHARE = 0.004, 0.003, 0.03, 0.95
STEP, YEAR_END = 0.25, 0.25  # the valuation is on 30 September
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(6)


@dataclass
class Policy:
    """An endowment with ``left`` years to run, whose premiums fall due whole years before then."""

    benefit: float
    premium: float
    left: float
    rate: float

    def premium_dates(self):
        return [self.left - k for k in range(1, math.floor(self.left) + 1)]

    def unit_reserve(self, t):
        force = self.rate + TECHNICAL_DEATHS
        cover = TECHNICAL_DEATHS / force
        return cover + (1 - cover) * math.exp(-force * (self.left - t)) if t < self.left else 0.0

    def reserve(self, t):
        force = self.rate + TECHNICAL_DEATHS
        premiums = sum(math.exp(-force * (due - t)) for due in self.premium_dates() if due > t)
        return self.benefit * self.unit_reserve(t) - self.premium * premiums

    def mean_reserve(self, t):
        """The reserve at a step's middle, with each premium counted for its time in the step."""
        near = [due - t for due in self.premium_dates() if abs(due - t) < STEP / 2]
        shares = sum(0.5 - gap / STEP - (gap < 0) for gap in near)
        return self.reserve(t) + self.premium * shares

    def paid(self, start, stop, curve):
        """Discounted and expected in a step: a unit's benefits, the policy's, and its premiums."""
        unit = benefits = premiums = 0.0
        inside = [due for due in self.premium_dates() if start <= due < stop]
        edges = [start, *inside, min(stop, self.left)] if start < self.left else []
        for a, b in pairwise(edges):
            for x, weight in zip(POINTS, WEIGHTS, strict=True):
                t = a + (b - a) * (x + 1) / 2
                worth = (b - a) / 2 * weight * alive(t) * math.exp(-curve * t)
                leaving = SURRENDERS * SURRENDER_SHARE
                unit += worth * (DEATHS + leaving * self.unit_reserve(t))
                benefits += worth * (DEATHS * self.benefit + leaving * self.reserve(t))
        if start <= self.left < stop:
            worth = alive(self.left) * math.exp(-curve * self.left)
            unit, benefits = unit + worth, benefits + worth * self.benefit
        for due in inside:
            premiums += self.premium * alive(due) * math.exp(-curve * due)
        return unit, benefits, premiums


def alive(t):
    return math.exp(-(DEATHS + SURRENDERS) * t)


class Market:
    """One scenario of Hull-White rates. ``curve`` is today's force of interest after any stress."""

    def __init__(self, rows, curve=FORWARD, volatility=VOLATILITY):
        self.time, self.curve = rows["time"], curve
        self.deflator = rows["deflator"] * np.exp((FORWARD - curve) * self.time)
        self.equity, self.land = (rows["deflator"] * rows[name] for name in ("index", "property"))
        self.variance = volatility**2 * -np.expm1(-2 * REVERSION * self.time) / (2 * REVERSION)
        b = self.exposure(1.0)
        self.deviation = (rows["zero_1"] - FORWARD - b * b * self.variance / 2) / b

    @staticmethod
    def exposure(term):
        return -np.expm1(-REVERSION * term) / REVERSION

    def price(self, n, due):
        """The deflated price at date n of 1 at the time ``due``."""
        term = due - self.time[n]
        b = self.exposure(term)
        exponent = self.curve * term + b * self.deviation[n] + b * b * self.variance[n] / 2
        return self.deflator[n] * np.exp(-exponent)

    def zero_rate(self, n, term):
        return (self.price(n, self.time[n] + term) / self.deflator[n]) ** (-1 / term) - 1


def certain(times):
    """The scenario in which everything earns today's forward rate."""
    grown = np.exp(FORWARD * times)
    rows = {"time": times, "deflator": 1 / grown, "index": grown, "property": grown}
    return rows | {"zero_1": FORWARD + 0 * times}


def clip(value, low, high):
    return min(max(value, low), high)


def in_year(rates, year):
    """The rate of a calendar year, from one number or from rates by year."""
    if not isinstance(rates, dict):
        return rates
    return rates[max(known for known in rates if int(known) <= year)]


def bond_payments(holdings, spread_shift):
    found = []
    for own in (own for own in holdings if own["kind"] == "bond"):
        for k in range(math.ceil(own["term_years"])):
            due, promised = own["term_years"] - k, own["nominal"] * (own["coupon"] + (k == 0))
            found.append((due, promised / (1 + own["spread"] + spread_shift) ** due))
    return found


def project(policies, fund, market, holdings=(), shock=(0, 0, 0)):
    """The deflated totals of one scenario. ``fund`` has the keys of its section of the file."""
    times, last = market.time, len(market.time) - 1
    flows = [
        np.array([own.paid(a, b, market.curve) for a, b in pairwise(times)]) for own in policies
    ]
    units, staying = [0.0] * len(policies), [1.0] * len(policies)
    total = dict.fromkeys(("bonus", "terminal", "behaviour", "share", "injections"), 0.0)
    rule, mix, owners = fund["dividends"], fund["investment"], fund.get("owners")
    bonds, kept, new_bonds = bond_payments(holdings, shock[2]), 1.0, 0.0
    equity, land, cash = (
        sum(own["market_value"] for own in holdings if own["kind"] == kind) * (1 - fall)
        for kind, fall in (("equity", shock[0]), ("property", shock[1]), ("cash", 0))
    )
    assets = equity + land + cash + sum(sum_ * market.price(0, due) for due, sum_ in bonds)
    if not holdings:
        on_bonds = math.exp((FORWARD - market.curve) * mix["bond_term"]) - 1
        change = mix["bonds"] * on_bonds - mix["equity"] * shock[0] - mix["property"] * shock[1]
        assets = fund["assets"] * (1 + change)
    opening, year, terminal_rate, bonus_of_year = assets, 2026, 0.0, 0.0
    declared = {2026: in_year(rule.get("announced", rule.get("effective")), 2026)}

    def balance(n):
        """The deflated technical reserve, the liability and the buffer."""
        ratios = market.price(n, times[n:]) * np.exp(market.curve * times[n:])
        technical = value = 0.0
        for k, own in enumerate(policies):
            held = own.reserve(times[n]) + units[k] * own.unit_reserve(times[n])
            technical += staying[k] * alive(times[n]) * market.deflator[n] * held
            net = flows[k][n:] @ [units[k], 1, -1]
            value += staying[k] * net @ (ratios[1:] + ratios[:-1]) / 2
        liability = max(technical, value)
        return technical, liability, assets / liability - 1 if liability > 0 else 0.0

    def pay(n, kind, amount):
        nonlocal assets, bonus_of_year
        assets -= amount
        total[kind] += amount
        bonus_of_year += amount / market.deflator[n] * (kind == "terminal")

    for n, t in enumerate(times):
        deflator, step = market.deflator[n], STEP * (t % STEP != 0)
        technical, liability, buffer = balance(n)
        margin = (assets - technical) / deflator if n == 0 else margin  # noqa: F821
        closes = n < last and t <= YEAR_END + year - 2026 < times[n + 1]
        if closes and owners:
            bonus = bonus_of_year * deflator
            base = assets - technical - margin * deflator + bonus
            base = bonus / (1 - owners["share"]) if owners.get("of") == "bonus" else base
            pay(n, "share", clip(owners["share"] * base, 0, max(assets - liability, 0)))
            lacking = max(liability * (1 + owners.get("least_buffer", 0)) - assets, 0)
            assets, total["injections"] = assets + lacking, total["injections"] + lacking
            margin, bonus_of_year, buffer = (assets - technical) / deflator, 0.0, balance(n)[2]
        if closes:
            year += 1
            if rule["rule"] == "fixed" or str(year) in rule["announced"]:
                declared[year] = in_year(rule.get("announced", rule.get("effective")), year)
            else:
                aim = market.zero_rate(n, rule["term"]) + rule["speed"] * (
                    buffer - rule["target_buffer"]
                )
                old, most = declared[year - 1], rule["largest_change"]
                bounds = in_year(rule["floor"], year), in_year(rule["cap"], year)
                declared[year] = clip(clip(aim, old - most, old + most), *bounds)
        if (closes or n == 0) and (own := fund.get("terminal_bonus")):
            terminal_rate = clip(own["share"] * (buffer - own["above"]), 0, own["cap"])
        force = math.log1p(declared[2026 + math.floor(t + 1 - YEAR_END)])
        excesses = [max(force - own.rate, 0.0) for own in policies]

        if (answer := fund.get("dynamic_surrender")) and step:
            for k, own in enumerate(policies):
                gap = market.zero_rate(n, answer["term"]) - math.expm1(own.rate + excesses[k])
                intensity = clip(answer["sensitivity"] * (gap - answer["above"]), 0, answer["cap"])
                leaving = -math.expm1(-intensity * step) * staying[k]
                worth, new = leaving * alive(t) * deflator, units[k] * own.unit_reserve(t)
                dividend = excesses[k] * step / 2 * (own.mean_reserve(t) + new) * (t < own.left)
                pay(n, "behaviour", worth * SURRENDER_SHARE * own.reserve(t))
                pay(n, "bonus", worth * SURRENDER_SHARE * (new + dividend))
                claim = worth * SURRENDER_SHARE * (own.reserve(t) + new + dividend)
                pay(n, "terminal", terminal_rate * claim)
                bonus_of_year += worth / deflator * dividend
                staying[k] -= leaving
            buffer = balance(n)[2]

        limits, risky = fund.get("de_risking"), 1.0
        if limits:
            risky = clip(
                (buffer - limits["none_at"]) / (limits["full_at"] - limits["none_at"]), 0, 1
            )
        in_bonds = mix["bonds"] + (1 - risky) * (mix["equity"] + mix["property"])

        late = [0.0] * len(policies)
        for k, own in enumerate(policies):
            if t < own.left:
                bought = (own.mean_reserve(t) if step else own.reserve(t)) / own.unit_reserve(t)
                growth = math.expm1(excesses[k] * step)
                credited = growth * (units[k] + bought)
                units[k] += credited
                if own.left < times[n + 1]:  # the maturity earns until its own date
                    rate = growth / step if step else excesses[k]
                    late[k] = rate * (own.left - t - step / 2) * (units[k] + bought)
                bonus_of_year += staying[k] * alive(t) * (credited * own.unit_reserve(t) + late[k])
        if closes and holdings:
            whole = sum(sum_ * market.price(n, due) for due, sum_ in bonds if due > t)
            free = max(assets, 0)
            equity, land = risky * mix["equity"] * free, risky * mix["property"] * free
            kept = min(kept, (free - equity - land) / whole) if whole else kept
            new_bonds = max(in_bonds * free - kept * whole, 0)
        if n == last:
            break

        def pay_half(at, n=n, rate=terminal_rate):
            nonlocal assets
            half = market.deflator[at] * math.exp(market.curve * times[at]) / 2
            for k in range(len(policies)):
                unit, benefits, premiums = flows[k][n] * half
                assets -= benefits - premiums
                pay(at, "behaviour", (staying[k] - 1) * (benefits - premiums))
                pay(at, "bonus", staying[k] * units[k] * unit)
                pay(at, "terminal", rate * staying[k] * (benefits + units[k] * unit))

        pay(n, "bonus", alive(t) * deflator * np.dot(staying, late))
        pay(n, "terminal", terminal_rate * alive(t) * deflator * np.dot(staying, late))
        pay_half(n)
        if not holdings:
            free = max(assets, 0)
            new_bonds, equity, land = (
                np.array([in_bonds, risky * mix["equity"], risky * mix["property"]]) * free
            )
        due = t + mix["bond_term"]
        moves = (
            market.price(n + 1, due) / market.price(n, due),
            market.equity[n + 1] / market.equity[n],
            market.land[n + 1] / market.land[n],
        )
        grown = np.multiply([new_bonds, equity, land], moves)
        assets += grown.sum() - new_bonds - equity - land
        new_bonds, equity, land = grown
        for due, sum_ in (own for own in bonds if own[0] > t):
            assets += kept * sum_ * (market.price(n + 1, due) - market.price(n, due))
        pay_half(n + 1)

    return {
        "assets": opening,
        "behaviour": total["behaviour"],
        "future_discretionary_benefits": total["bonus"] + total["terminal"],
        "terminal_bonus": total["terminal"],
        "owners_share": total["share"],
        "injections": total["injections"],
        "remaining": assets,
    }
