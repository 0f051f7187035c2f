"""The underwriting sub-modules of Solvency II for one block, at every whole year.

Articles 137 to 143 of Delegated Regulation (EU) 2015/35 give the shocks for life, and 152 to 159
those for health that is similar to life. At time t the policies are those expected to be in force
on the unshocked basis, each shock starts at t, and the policies that it applies to are chosen
afresh, state by state.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from ultimo.engine.bases.probability_shocks import ProbabilityShock
from ultimo.engine.bases.stresses import is_annuity_benefit, with_expenses
from ultimo.engine.capital.payment_shocks import PaymentShock, changes
from ultimo.engine.capital.position import is_option
from ultimo.engine.capital.rate_shocks import Shocks, for_a_year, under
from ultimo.engine.capital.strains import Strains
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.payments import Annuity, Payment
from ultimo.engine.solver.thiele import Reserves
from ultimo.engine.valuation.model import Model


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """The sizes of the shocks, as shares unless they are ``added``. One of 0 is not applied."""

    mortality_increase: float
    longevity_decrease: float
    disability_increase_first_year: float
    disability_increase_later: float
    recovery_decrease: float
    expense_increase: float
    expense_inflation_added: float
    revision_increase: float
    lapse_increase: float
    lapse_decrease: float
    lapse_decrease_at_most: float
    mass_lapse: float
    catastrophe_added: float = 0.0
    persistency_increase: float = 0.0
    medical_payments_change: float = 0.0
    medical_inflation_change: float = 0.0


@dataclass(frozen=True)
class Exposure:
    """What a product is exposed to: the names of its rates by risk, and the shocks' sizes."""

    calibration: Calibration
    mortality: Collection[str]
    disability: Collection[str]
    recovery: Collection[str]

    @property
    def of_mortality(self) -> dict[str, Shocks]:
        """The permanent shocks of the risks ``mortality`` and ``longevity``, if anybody dies."""
        size = self.calibration
        shares = {"mortality": size.mortality_increase, "longevity": -size.longevity_decrease}
        return {
            risk: dict.fromkeys(self.mortality, ProbabilityShock(1 + share))
            for risk, share in shares.items()
            if self.mortality
        }

    @property
    def catastrophe(self) -> Shocks:
        """The shocks of the twelve months of a catastrophe; none for health."""
        added = self.calibration.catastrophe_added
        return dict.fromkeys(self.mortality if added else (), ProbabilityShock(add=added))

    @property
    def of_disability(self) -> tuple[Shocks, Shocks]:
        """The shocks to inception and recovery in the first twelve months, and after them."""
        size = self.calibration
        staying = 1 + size.persistency_increase if size.persistency_increase else None
        recovery = ProbabilityShock(1 - size.recovery_decrease, staying_factor=staying)
        first, later = (
            dict.fromkeys(self.recovery, recovery)
            | dict.fromkeys(self.disability, ProbabilityShock(1 + share))
            for share in (size.disability_increase_first_year, size.disability_increase_later)
        )
        return first, later


def losses(strains: Strains, exposure: Exposure) -> Iterator[tuple[str, Floats]]:
    """Yield sub-modules with their losses at each whole year, discounted to the valuation date.

    Mortality, longevity, catastrophe and the lapses count only the policies that lose. The others
    count all, and may be negative. A mass lapse is left to ``Strains.discontinuance``.
    """
    position, size = strains.position, exposure.calibration

    def change(shocked: Reserves) -> Floats:
        return position.by_year(shocked.discounted) - position.values

    for risk, shocks in exposure.of_mortality.items():
        yield risk, position.adverse(change(under(position, shocks)))
    if shocks := exposure.catastrophe:
        yield (
            "catastrophe",
            position.adverse(change(for_a_year(position, shocks, position.reserves))),
        )
    first, later = exposure.of_disability
    if first:
        yield (
            "disability",
            position.total(change(for_a_year(position, first, under(position, later)))),
        )
    edges = position.chain.edges
    if options := {edge.transition.rate for edge in edges if is_option(edge.transition)}:
        up = ProbabilityShock(1 + size.lapse_increase)
        down = ProbabilityShock(1 - size.lapse_decrease, max_change=size.lapse_decrease_at_most)
        for risk, shock, only in (
            ("lapse_up", up, strains.raises_value),
            ("lapse_down", down, strains.lowers_value),
        ):
            shocked = under(position, dict.fromkeys(options, shock), only)
            yield risk, position.adverse(change(shocked))
    shocks_to_payments = _to_payments(position.block.model, size)
    found = changes(position, list(shocks_to_payments.values()))
    yield from zip(shocks_to_payments, found, strict=True)


def _to_payments(model: Model, size: Calibration) -> dict[str, PaymentShock]:
    """The shocks to expenses, to annuities that can be revised, and to medical payments."""
    dearer = set(with_expenses(model.market, 1.0, 0.01).payments(model.product))

    def inflates(payment: Payment | None) -> bool:
        plain = replace(payment, summed=False) if isinstance(payment, Annuity) else payment
        return plain is not None and plain not in dearer

    shocks = {
        "expense": PaymentShock(
            lambda flow: flow.category == "expense",
            1 + size.expense_increase,
            size.expense_inflation_added,
            inflates,
        )
    }
    if size.revision_increase:
        factor = 1 + size.revision_increase
        shocks["revision"] = PaymentShock(lambda flow: is_annuity_benefit(flow.payment), factor)
    for risk, sign in (("medical_up", 1), ("medical_down", -1)):
        if size.medical_payments_change or size.medical_inflation_change:
            shocks[risk] = PaymentShock(
                lambda flow: flow.category == "benefit" and flow.payment is not None,
                1 + sign * size.medical_payments_change,
                sign * size.medical_inflation_change,
            )
    return shocks
