"""Solvency II: a made-up book of twelve model points, an aggregation, and a curve of 2027.

All figures are recomputed from the rules by a separate program. The curve's quotes are those of the
example in EIOPA's workbook of 19 May 2026.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ultimo import engine
from ultimo.data.solvency import rule_set
from ultimo.engine.bases.stresses import WHOLE_TERMS, spot_rates
from ultimo.engine.capital.aggregation import Minimum, Modules, Volumes, operational, risk_margin
from ultimo.engine.capital.market import InterestShocks
from ultimo.engine.capital.projection import project
from ultimo.engine.capital.underwriting import Calibration, Exposure
from ultimo.engine.interest.quotes import quoted_curve
from ultimo.engine.interest.smoothing_point import SmoothedCurve
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import Policies
from ultimo.engine.rates.base import Rate
from ultimo.engine.valuation.model import Model
from ultimo.verification import Figure

# fmt: off
_TERMS = np.array([*range(1, 14), 15, 20, 25, 30, 40, 50], dtype=np.float64)
_QUOTES = np.array([
    0.02176, 0.022621, 0.023795, 0.0248, 0.02569, 0.02651, 0.02732, 0.028, 0.028631, 0.02927,
    0.02979, 0.03027, 0.030779, 0.03143, 0.03233, 0.0325, 0.032431, 0.03206, 0.03131,
])
_WEIGHTS = {20.0: 0.33, 25.0: 0.12, 30.0: 0.48, 40.0: 0.04, 50.0: 0.03}
# The last liquid forward rate, then the 60-year spot rate as it is, shocked up and shocked down.
_CURVES = {
    "par": (0.0322488712783, 0.0326630642, 0.0403018675, 0.0214376452),
    "spot": (0.0318830279742, 0.0323527780, 0.0399268203, 0.0212898610),
}
# Count, age at issue, term, years in force, benefit and premium.
_BOOK = {
    "term": [
        (1000, 30, 30, 2, 200000, 420), (800, 45, 20, 1, 150000, 560),
        (500, 50, 20, 12, 100000, 470), (300, 40, 25, 24, 250000, 620),
        (400, 35, 35, 6, 300000, 560),
    ],
    "endowment": [
        (300, 35, 25, 3, 100000, 2950), (250, 45, 20, 10, 80000, 3180),
        (200, 50, 15, 13, 60000, 3420), (350, 30, 35, 8, 50000, 920),
    ],
    "annuity": [
        (120, 65, np.nan, 1, 12000, 0), (80, 65, np.nan, 12, 9000, 0),
        (30, 70, np.nan, 20, 6000, 0),
    ],
}
_OF_BOOK = {
    "best_estimate": 51306929.93, "mortality": 1242769.21, "longevity": 1995092.50,
    "expense": 558633.90, "lapse_up": 756397.39, "lapse_down": 690899.08,
    "lapse_mass": 2058380.87, "catastrophe": 913085.27, "life": 3941780.69,
    "operational": 230881.18,
}
_MARGINS = {"eu_2015": 2603952.91, "eu_2027": 1565532.66, "uk": 961022.57}
# Gross and net losses.
_LOSSES = {
    "interest_up": (900, 500), "interest_down": (1400, 800), "equity": (1100, 600),
    "property": (300, 180), "spread": (800, 450), "concentration": (50, 50), "currency": (120, 80),
    "default": (150, 150), "health_catastrophe": (200, 200), "mortality": (400, 350),
    "longevity": (700, 550), "disability": (100, 100), "expense": (250, 200), "revision": (20, 20),
    "lapse_up": (300, 250), "lapse_down": (650, 300), "lapse_mass": (600, 520),
    "catastrophe": (180, 180),
}
_MCR_AMOUNTS = {
    "with_profit_guaranteed": 30000.0, "with_profit_discretionary": 1200.0, "linked": 8000.0,
    "other": -500.0, "capital_at_risk": 400000.0,
}
# Under eu_2015 and under eu_2027.
_AGGREGATED = {
    "gross lapse": (600.0, 600.0), "gross life": (1285.029183, 1285.029183),
    "gross market": (3044.322585, 2950.915112), "gross bscr": (3702.750092, 3615.798151),
    "net lapse": (520.0, 520.0), "net life": (1082.243041, 1082.243041),
    "net market": (1719.592975, 1666.433317), "net bscr": (2372.041329, 2325.620625),
    "operational": (189.4, 189.4), "bonus adjustment": (-1200.0, -1200.0),
    "scr": (2392.150092, 2305.198151), "linear mcr": (1383.6, 1383.6),
    "mcr": (1076.467541, 1037.339168),
}
# fmt: on


def figures() -> Iterator[Figure]:
    """Yield the figures of the curve, the aggregation and the book."""
    yield from _curves()
    yield from _aggregation()
    yield from _book()


def _curve(quotes: str) -> SmoothedCurve:
    liquid = quoted_curve(_TERMS, _QUOTES - 0.001, quotes, "effective")
    return SmoothedCurve(liquid, 20, _WEIGHTS, 0.033, 0.11)


def _curves() -> Iterator[Figure]:
    shocks = InterestShocks(**rule_set("eu_2027").tables["interest"])
    names = ("last liquid forward", "60 years", "60 years, up", "60 years, down")
    for quotes, expected in _CURVES.items():
        curve = _curve(quotes)
        spot = spot_rates(curve)[59]
        shocked = (spot + shocks.shifts(curve, sign)[59] for sign in (1, -1))
        found = curve.last_liquid_forward, spot, *shocked
        for name, wanted, own in zip(names, expected, found, strict=True):
            yield Figure("Solvency II, curve", f"{quotes} rates: {name}", wanted, own, 1e-10)


def _aggregation() -> Iterator[Figure]:
    for k, name in enumerate(("eu_2015", "eu_2027")):
        rules = rule_set(name).tables
        rules["mcr"]["absolute_floor"] = 400.0
        gross, net = ({risk: pair[side] for risk, pair in _LOSSES.items()} for side in range(2))
        own = Modules.of(gross, net, rules)
        volumes = Volumes(5000.0 - 1500, 3600.0 - 1400, 30000.0 + 1200 - 500, 60.0)
        risk, absorbed = operational(own.gross["bscr"], volumes, rules), own.absorbed(1200.0)
        scr = float(own.gross["bscr"] + risk + absorbed - 300)
        minimum = Minimum.of(scr, _MCR_AMOUNTS, rules)
        found = {
            f"{side} {r}": x for side in ("gross", "net") for r, x in getattr(own, side).items()
        }
        found |= {"operational": risk, "bonus adjustment": absorbed, "scr": scr}
        found |= {"linear mcr": minimum.linear, "mcr": minimum.mcr}
        for item, pair in _AGGREGATED.items():
            yield Figure(
                "Solvency II, aggregation", f"{name}: {item}", pair[k], float(found[item]), 1e-6
            )


def _model(name: str, curve: engine.YieldCurve) -> Model:
    """Return one of the book's products on its bases. Lapses come at the end of a policy year."""
    a, b = (0.00018, 2.2e-6) if name == "annuity" else (0.00022, 2.7e-6)
    yearly = -np.expm1(-a - b * 1.124 ** np.arange(120) * 0.124 / np.log(1.124))
    rates: dict[str, Rate] = {"mortality": engine.Table(np.r_[yearly, 1.0])}
    product = engine.templates.immediate_annuity(engine.Terms(benefit_in_advance=False))
    if name == "term":
        product = engine.templates.term()
        rates["lapse"] = engine.AtDates(
            engine.Table(np.array([[0.12, 0.1, 0.08, 0.06, 0.05]]), None), 1
        )
    if name == "endowment":
        options = engine.Options(surrender=True, surrender_share=(0.98,))
        product = replace(engine.templates.endowment(), options=options)
        rates["surrender"] = engine.AtDates(
            engine.Table(np.array([[0.08, 0.06, 0.05, 0.04, 0.03]]), None), 1
        )
    technical = {"mortality": engine.Makeham(0.0005, 3.5e-6, 1.124)}
    expenses = engine.Expenses(per_policy=60, inflation=0.02, commission=(0.02,))
    bases = (
        engine.Basis(engine.FlatInterest.effective(0.025), technical),
        engine.Basis(curve, rates, expenses),
    )
    return Model(product, *bases)


def _book() -> Iterator[Figure]:
    rules = rule_set("eu_2015").tables
    curve = engine.YieldCurve(WHOLE_TERMS, spot_rates(_curve("par")).round(5), "effective")
    sizes = {name: size for name, size in rules["life"].items() if "pension" not in name}
    exposure = Exposure(Calibration(**sizes | {"revision_increase": 0.0}), ["mortality"], [], [])
    totals: dict[str, Floats] = {}
    for name, rows in _BOOK.items():
        count, age, term, duration, benefit, premium = np.array(rows).T
        amounts = {"benefit": benefit, "premium": premium}
        policies = Policies.of(age, duration=duration, term=term, count=count, amounts=amounts)
        for measure, own in project(_model(name, curve), policies, exposure, {}).by_year.items():
            totals.setdefault(measure, np.zeros(len(WHOLE_TERMS)))[: len(own)] += own
    premiums = np.r_[4e6, 5.2e6, totals["premiums"]]
    volumes = Volumes(premiums[1:-1], premiums[:-2], totals["best_estimate"], 0.0)
    life = np.asarray(Modules.of(totals, totals, rules).gross["life"])
    totals |= {"life": life, "operational": operational(life, volumes, rules)}
    for measure, expected in _OF_BOOK.items():
        yield Figure(
            "Solvency II, book", measure.replace("_", " "), expected, totals[measure][0], 0.01
        )
    for name, expected in _MARGINS.items():
        scr, terms = life + totals["operational"], rule_set(name).tables["risk_margin"]
        margin = risk_margin(scr, curve.discount(WHOLE_TERMS), terms)
        yield Figure("Solvency II, book", f"risk margin, {name}", expected, margin, 0.01)
