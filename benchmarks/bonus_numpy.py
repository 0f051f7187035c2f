"""The bonus projection in vectorised NumPy: the same algorithm, all scenarios at once.

It takes the engine's tables of one cohort under the kappa rule and the hedge, and gives the same
outcomes: payments, what is left, and the reserves, rate and cash flow of each year.
"""

import numpy as np

from ultimo.engine.bonus.fund_tables import AccountColumn
from ultimo.engine.scenarios.hull_white import transitions


def project(inputs, scenarios, normals=None):
    """``normals(n)`` gives node n's two numbers for each pair; by default they are drawn here."""
    tables, timeline, terms = (
        inputs.tables,
        inputs.equations.timeline,
        inputs.equations.maturities.terms,
    )
    count, random = len(scenarios), np.random.Generator(np.random.SFC64(scenarios.seed))
    normals = normals or (lambda n: random.standard_normal((2, count // 2)))
    steps = transitions(scenarios.reversion, scenarios.volatility, timeline.times.tobytes())
    x, integral = np.zeros((2, count // 2))
    units, phi = np.zeros((len(tables.owner), count)), np.empty((terms, count))
    units[0] = 1.0
    assets = np.full(count, float(inputs.fund.assets))
    bonus, guaranteed, half, due, hedged = np.zeros((5, count))
    years = np.zeros((timeline.years + 1, 5, count))
    for n, (decay, x1, x2, carried, i1, i2, half_variance, drift, v, _, time) in enumerate(steps):
        z1, z2 = normals(n)
        integral += carried * x + i1 * z1 + i2 * z2
        x = decay * x + x1 * z1 + x2 * z2
        m = np.exp(-integral - half_variance)
        phi[0] = m = np.concatenate([m, np.exp(-2 * half_variance) / m])
        y = -drift - np.concatenate([x, -x])
        phi[1] = y * m
        for c in range(2, terms):
            phi[c] = y * phi[c - 1] - (c - 1) * v * phi[c - 2]

        accounts, (_, idle, least) = tables.accounts[n], tables.cohorts[n, 0, :3]
        purchase, prices = accounts[:, AccountColumn.PURCHASE, None], tables.coefficients[n] @ phi
        reserve = accounts[:, AccountColumn.RESERVE] @ units
        value, marginal = (prices * units).sum(axis=0), (prices * (units + purchase)).sum(axis=0)
        assets += value - hedged if n else 0.0
        base, growth, h = reserve - idle, 0.0, tables.weight[n]
        for part in (0.5, 1.0):
            liability = np.maximum(value + growth * marginal, (reserve + growth * base) * m)
            spend = tables.kappa[n] * np.maximum(assets - liability, 0.0) / m
            rate = np.divide(spend, base * (1 + growth), out=np.zeros(count), where=base > least)
            growth = rate * (part * h) * (1 + growth)
        year, discount = int(time), tables.discount[n]
        years[year - timeline.is_year[n], 4] += half / discount
        if timeline.is_year[n]:
            years[year, :4] = assets / m / discount, reserve / discount, value / m / discount, rate

        units += growth * (units + purchase)
        before, half = half, accounts[:, AccountColumn.CASH] / 2 @ units
        due = half + tables.guaranteed_cash[n] / 2
        assets -= due * m
        hedged = (prices * units).sum(axis=0) - due * m
        bonus += (before + half) * m
        guaranteed += (tables.guaranteed_cash[n - 1] + tables.guaranteed_cash[n]) / 2 * m
        years[year, 4] += half / discount
        carried_on = np.diag(accounts[:, AccountColumn.STAY])
        carried_on[tables.links[:, 1], tables.links[:, 0]] = tables.transfers[n]
        units = carried_on @ units
    return bonus, guaranteed, assets, years
