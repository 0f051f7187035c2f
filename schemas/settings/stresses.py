"""Named stresses: changes to the market basis."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import Discriminator, Field, Tag, model_validator

from ultimo.schemas.settings.interest import InterestSpec
from ultimo.schemas.settings.section import Name, NonNegative, Section, Share

# The bounds are far above real use, and catch a percentage written for a share.
Factor = Annotated[float, Field(strict=True, ge=0, le=10)]
Shift = Annotated[float, Field(strict=True, ge=-0.2, le=0.2)]


class ShiftByTerm(Section):
    """Shifts at some terms: linear between them, and level outside them."""

    terms: tuple[NonNegative, ...] = Field(min_length=1)
    shifts: tuple[Shift, ...]

    @model_validator(mode="after")
    def _one_for_each_term(self) -> Self:
        if len(self.shifts) != len(self.terms):
            raise ValueError("give one shift for each term")
        if any(later <= earlier for earlier, later in pairwise(self.terms)):
            raise ValueError("terms must increase")
        return self


ShiftSpec = Annotated[
    Annotated[Shift, Tag("<parallel>")] | Annotated[ShiftByTerm, Tag("<by term>")],
    Discriminator(lambda value: "<by term>" if isinstance(value, dict | Section) else "<parallel>"),
]


class StressSettings(Section):
    """``scale`` is by the names of a basis's rates. ``products`` limits all but the interest.

    With ``bonus`` the funds are projected again, so that future bonus answers to the stress.
    Left out, it is false, and a stress that moves a with-profit fund is warned of.
    """

    scale: dict[Name, Factor] = Field(default_factory=dict)
    mass_lapse: Share | None = None
    expenses: Factor | None = None
    expense_inflation: Shift | None = None
    interest: InterestSpec | None = None
    interest_shift: ShiftSpec | None = None
    products: Annotated[tuple[Name, ...], Field(min_length=1)] | None = None
    bonus: Annotated[bool, Field(strict=True)] | None = None

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        on_products = self.scale or self.mass_lapse is not None or self.moves_expenses
        if not on_products and not self.moves_interest:
            raise ValueError(
                "changes nothing; give scale, mass_lapse, expenses, expense_inflation, "
                "interest or interest_shift"
            )
        if self.products and not on_products:
            raise ValueError("products does not limit interest, which moves for the whole book")
        return self

    @property
    def moves_expenses(self) -> bool:
        """Whether it changes the level or the inflation of expenses."""
        return self.expenses is not None or self.expense_inflation is not None

    @property
    def moves_interest(self) -> bool:
        """Whether it replaces or shifts the market interest."""
        return self.interest is not None or self.interest_shift is not None

    def covers(self, product: str) -> bool:
        """Whether its changes to rates and expenses apply to this product."""
        return self.products is None or product in self.products
