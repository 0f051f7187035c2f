"""The endowment of Hacariz, Kleinow and Macdonald, sections 7 to 13.

The paper has only plots. The figures are recomputed from its equations by quadrature, and each is
met to half its last digit.
"""

from collections.abc import Iterator

from ultimo.engine import G82M, Basis, Bonus, Contract, FlatInterest, Terms, templates
from ultimo.engine.analysis import Analysis, Valuation
from ultimo.engine.analysis.surplus import Surplus
from ultimo.verification import Figure

ENDOWMENT = Contract(
    templates.endowment(Terms(premium_frequency="continuous", benefit_frequency="continuous")),
    issue_age=40,
    term=20,
)
FIRST_ORDER = Basis(FlatInterest(0.05), {"mortality": G82M})
EXPERIENCE = Basis(FlatInterest(0.075), {"mortality": G82M.scaled(0.8)})


def _figure(
    section: str, quantity: str, expected: float, obtained: float, digits: int = 9
) -> Figure:
    return Figure(
        f"Hacariz et al., section {section}", quantity, expected, obtained, 5 / 10 ** (digits + 1)
    )


def _sources(surplus: Surplus) -> dict[str, float]:
    sources = surplus.by_source
    return {**sources, "at outset": surplus.outset, "mortality": sources["alive -> dead"]}


def figures() -> Iterator[Figure]:
    """Compute the endowment's premium and values, and its surplus by source on each valuation."""
    analysis = Analysis(ENDOWMENT, FIRST_ORDER)
    yield _figure("7", "premium", 0.032523789, analysis.valuation_premium())
    yield _figure("7", "V(10)", 0.375552442, analysis.value(10))
    yield _figure("12", "paid-up factor at 10", 0.604116140, analysis.paid_up_factor(10))
    paid_up = Analysis(ENDOWMENT, FIRST_ORDER, valuation=Valuation(EXPERIENCE, "paid_up"))
    yield _figure("12", "paid-up value at 10, experience basis", 0.294730152, paid_up.value(10))

    weaker = Basis(FlatInterest(0.06), {"mortality": G82M})
    # The loading is (P − π) ā = 0.031441905031, which rounds up.
    table = {
        "5%": (Valuation(FIRST_ORDER), (0, 0.07384340, 0.00696187, 0)),
        "6% gross": (Valuation(weaker), (0.03499040, 0.03842082, 0.00739405, 0)),
        "6% net": (Valuation(weaker, "net"), (0, 0.04221929, 0.00714407, 0.03144191)),
    }
    for name, (valuation, row) in table.items():
        surplus = Analysis(
            ENDOWMENT, FIRST_ORDER, valuation=valuation, experience=EXPERIENCE
        ).surplus()
        for source, expected in zip(
            ("at outset", "interest", "mortality", "loading"), row, strict=True
        ):
            yield _figure(
                "10", f"valued at {name}: {source}", expected, _sources(surplus)[source], 8
            )
        yield _figure("10", f"valued at {name}: total", 0.080805265, surplus.total)

    anticipated = Bonus(compound_force=0.02)
    analysis = Analysis(
        ENDOWMENT,
        FIRST_ORDER,
        valuation=Valuation(FIRST_ORDER, bonus=anticipated),
        experience=EXPERIENCE,
        bonus=Bonus(compound_force=0.03),
        premium_bonus=anticipated,
    )
    surplus = analysis.surplus()
    yield _figure("13", "premium", 0.046987483, analysis.valuation_premium())
    yield _figure("13", "V(10)", 0.658447888, analysis.value(10))
    amounts = {"interest": 0.130530809, "mortality": 0.007501728, "cost_of_bonus": -0.092627232}
    for source, expected in amounts.items():
        yield _figure("13", source.replace("_", " "), expected, _sources(surplus)[source])
    yield _figure("13", "total", 0.045405304, surplus.total)
