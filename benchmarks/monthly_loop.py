"""The realistic book valued by a plain monthly loop in Numba, as a user would write it instead.

Dates are rounded to whole months, and a life moves at most once a month. The loop gives each
policy's technical reserve and market value, and the book's cash flows and reserves by year. It
reads and writes no files, and shares no code with Ultimo.
"""

import numba
import numpy as np
import polars as pl
from measure import DATE
from realistic_book import (
    AGES,
    IMPROVEMENT,
    MIX,
    MORTALITY,
    RETIREMENT_AGE,
    SPOT_RATES,
    TECHNICAL_INTEREST,
    TERMS,
)

YEARS = len(AGES)
MONTHS = 12 * YEARS
FIRST_YEAR, FIRST_MONTH = divmod(int(np.datetime64(DATE, "M").astype(int)) + 1 + 12 * 1970, 12)
TERM, ENDOWMENT, ANNUITY, PENSION = range(4)


def monthly(yearly):
    return 1 - (1 - np.clip(yearly, 0, 1)) ** (1 / 12)


_years = FIRST_YEAR + np.arange(YEARS + 1) - 2020
_best = MORTALITY[..., None] * (1 - IMPROVEMENT[..., None]) ** _years
_ages, _times = (np.arange(MONTHS) + 0.5) / 12, np.arange(MONTHS + 1) / 12
_working = _ages < RETIREMENT_AGE
# Deaths by [scale, sex, age, calendar year]; the other rates by month of age, or by policy year.
DEATHS = monthly(np.array([0.9, 1.3, 1.0, 1.5])[:, None, None, None] * _best)
TARIFF = monthly(1.1 * MORTALITY)
DISABILITY = (0.0006 + 10 ** (4.716 + 0.06 * _ages - 10)) / 12 * _working
RECOVERY = 2 * np.exp(-0.07 * _ages) / 12 * _working
LAPSE = monthly(np.array([0.1, 0.08, 0.06, 0.05, 0.04]))
SURRENDER = monthly(np.array([0.06, 0.05, 0.04, 0.03]))
DISCOUNT = np.exp(-np.interp(_times, [0, *TERMS], [0, *TERMS * np.log1p(SPOT_RATES)]))
INFLATION = 1.02**_times
V = (1 + TECHNICAL_INTEREST) ** (-1 / 12)


@numba.njit
def assurance(product, sex, age, duration, months, benefit, premium, reserve, means):
    """A term or endowment policy's market value. Its reserves are left in ``reserve``."""
    maturity = benefit if product == ENDOWMENT else 0.0
    reserve[months] = maturity
    for t in range(months - 1, -1, -1):
        q = TARIFF[sex, (age + t) // 12]
        fee = 40.0 if (duration + t) % 12 == 0 else 0.0
        reserve[t] = fee - 0.93 * premium + V * (q * benefit + (1 - q) * reserve[t + 1])
    alive, value = 1.0, 0.0
    for t in range(months):
        year = (duration + t) // 12
        q = DEATHS[2, sex, (age + t) // 12, (FIRST_MONTH + t) // 12]
        leaving = LAPSE[min(year, 4)] if product == TERM else SURRENDER[min(year, 3)]
        fee = 40 * INFLATION[t] if (duration + t) % 12 == 0 else 0.0
        start = alive * (fee - premium * (0.68 if year == 0 else 0.97))
        end = alive * q * (benefit + 100 * INFLATION[t])
        if product == ENDOWMENT:
            end += alive * leaving * 0.95 * max(reserve[t + 1], 0.0)
        if t % 12 == 0:
            means[1, t // 12] += alive * reserve[t]
        means[0, t // 12] += start + end
        value += start * DISCOUNT[t] + end * DISCOUNT[t + 1]
        alive *= (1 - q) * (1 - leaving)
    means[0, months // 12] += alive * maturity
    return value + alive * maturity * DISCOUNT[months]


@numba.njit
def annuity(sex, age, duration, benefit, reserve, means):
    """An annuity's market value. Its reserves are left in ``reserve``."""
    months = MONTHS - age
    reserve[months] = 0.0
    for t in range(months - 1, -1, -1):
        q = DEATHS[0, sex, (age + t) // 12, (FIRST_MONTH + t) // 12]
        fee = 40.0 if (duration + t) % 12 == 0 else 0.0
        reserve[t] = benefit + fee + V * (1 - q) * reserve[t + 1]
    alive, value = 1.0, 0.0
    for t in range(months):
        paid = alive * (benefit + (40 * INFLATION[t] if (duration + t) % 12 == 0 else 0.0))
        if t % 12 == 0:
            means[1, t // 12] += alive * reserve[t]
        means[0, t // 12] += paid
        value += paid * DISCOUNT[t]
        alive *= 1 - DEATHS[2, sex, (age + t) // 12, (FIRST_MONTH + t) // 12]
    return value


@numba.njit
def pension(sex, age, duration, is_disabled, benefit, premium, reserves, means):
    """A pension's market value. ``reserves`` gets those of the active and the disabled, and then
    the same for the benefits alone, from which the free-policy factor follows."""
    months, retirement = MONTHS - age, 12 * RETIREMENT_AGE - age
    reserves[:, months] = 0.0
    for t in range(months - 1, -1, -1):
        x, year = (age + t) // 12, (FIRST_MONTH + t) // 12
        q, q_ill = DEATHS[0, sex, x, year], DEATHS[1, sex, x, year]
        falls_ill, recovers = DISABILITY[age + t], RECOVERY[age + t]
        fee = 40.0 if (duration + t) % 12 == 0 else 0.0
        paid, income = (benefit, 0.0) if t >= retirement else (0.0, 0.95 * premium)
        for k, when_well, when_ill in ((0, paid + fee - income, benefit + fee), (2, paid, benefit)):
            well, ill = reserves[k, t + 1], reserves[k + 1, t + 1]
            reserves[k, t] = when_well + V * ((1 - q - falls_ill) * well + falls_ill * ill)
            reserves[k + 1, t] = when_ill + V * ((1 - q_ill - recovers) * ill + recovers * well)
    # The paying, the free, and the free weighted by their factor; each active and disabled.
    well, ill = 1.0 - is_disabled, 1.0 * is_disabled
    free_well = free_ill = cut_well = cut_ill = value = 0.0
    for t in range(months):
        x, year, policy_year = (age + t) // 12, (FIRST_MONTH + t) // 12, (duration + t) // 12
        q, q_ill = DEATHS[2, sex, x, year], DEATHS[3, sex, x, year]
        falls_ill, recovers = 0.9 * DISABILITY[age + t], RECOVERY[age + t]
        paid, leaves, converts, factor = benefit * (ill + cut_ill), 0.0, 0.0, 0.0
        if (duration + t) % 12 == 0:
            paid += 40 * INFLATION[t] * (well + ill + free_well + free_ill)
        if t >= retirement:
            paid += benefit * (well + cut_well)
        else:
            leaves, converts = SURRENDER[min(policy_year, 3)], 0.02 / 12
            own, of_benefits = max(reserves[0, t + 1], 0.0), reserves[2, t + 1]
            factor = own / of_benefits
            paid += leaves * V * (well * own + cut_well * of_benefits)
            paid -= well * premium * (0.68 if policy_year == 0 else 0.97)
        if t % 12 == 0:
            means[1, t // 12] += well * reserves[0, t] + ill * reserves[1, t]
            means[1, t // 12] += cut_well * reserves[2, t] + cut_ill * reserves[3, t]
        means[0, t // 12] += paid
        value += paid * DISCOUNT[t]
        stays, stays_ill, new = 1 - q - falls_ill - leaves, 1 - q_ill - recovers, well * converts
        well, ill = well * stays + ill * recovers - new, ill * stays_ill + well * falls_ill
        free_well, free_ill = (
            free_well * stays + free_ill * recovers + new,
            free_ill * stays_ill + free_well * falls_ill,
        )
        cut_well, cut_ill = (
            cut_well * stays + cut_ill * recovers + new * factor,
            cut_ill * stays_ill + cut_well * falls_ill,
        )
    return value


@numba.njit
def value_book(product, sex, age, duration, term, is_disabled, benefit, premium):
    """Technical reserves and market values, [2, policy], and cash flows and reserves by year."""
    values, means = np.empty((2, len(product))), np.zeros((2, YEARS + 1))
    reserves = np.empty((4, MONTHS + 1))
    for k in range(len(product)):
        life, own = (sex[k], age[k], duration[k]), reserves[0]
        if product[k] == PENSION:
            amounts = benefit[k] / 12, premium[k] / 12
            values[1, k] = pension(*life, is_disabled[k], *amounts, reserves, means)
        elif product[k] == ANNUITY:
            values[1, k] = annuity(*life, benefit[k] / 12, own, means)
        else:
            months, amounts = term[k] - duration[k], (benefit[k], premium[k] / 12)
            values[1, k] = assurance(product[k], *life, months, *amounts, own, means)
        values[0, k] = reserves[is_disabled[k], 0]
    return values, means


def arguments(policies: pl.DataFrame) -> list[np.ndarray]:
    """The arrays that ``value_book`` takes. A duration counts the instalments that are paid."""
    today, issued = pl.lit(DATE).str.to_date(), pl.col("issue_date").dt
    columns = policies.select(
        pl.col("product").replace_strict(list(MIX), range(4)),
        (pl.col("sex") == "F").cast(int),
        age=((today - pl.col("birth_date")).dt.total_days() * 12 / 365.25).round().cast(int),
        duration=12 * (FIRST_YEAR - issued.year()) + FIRST_MONTH + 1 - issued.month().cast(int),
        term=12 * pl.col("term_years").fill_null(0).cast(int),
        is_disabled=(pl.col("state") == "disabled").cast(int),
        benefit="benefit",
        premium="premium",
    )
    return [column.to_numpy() for column in columns]
