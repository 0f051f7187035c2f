"""Named stresses: changes to the market basis."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from ultimo.schemas.settings.holdings import AssetShocks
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


class RelativeShift(Section):
    """Changes of the spot rates by shares of themselves, -0.3 for a fall of 30%, at some terms.

    They are linear between the terms, and level outside them. A rate moves by ``at_least`` so much.
    """

    terms: tuple[NonNegative, ...] = Field(default=(1.0,), min_length=1)
    changes: tuple[Annotated[float, Field(strict=True, ge=-1, le=5)], ...]
    at_least: Annotated[float, Field(strict=True, ge=0, le=0.2)] = 0.0

    @model_validator(mode="after")
    def _one_for_each_term(self) -> Self:
        if len(self.changes) != len(self.terms):
            raise ValueError("give one change for each term")
        if any(later <= earlier for earlier, later in pairwise(self.terms)):
            raise ValueError("terms must increase")
        return self


class ProbabilityChange(Section):
    """A yearly probability times ``factor``, moving by at most ``max_change``, and plus ``add``.

    It starts ``after_years`` from the valuation date, and lasts so many ``years``, or for good.
    """

    factor: Factor = 1.0
    add: Annotated[float, Field(strict=True, ge=-1, le=1)] = 0.0
    max_change: Share = 1.0
    after_years: Annotated[float, Field(strict=True, ge=0, le=130)] = 0.0
    years: Annotated[float, Field(strict=True, gt=0, le=130)] | None = None

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if self.factor == 1 and not self.add:
            raise ValueError("changes nothing; give factor or add")
        return self


def _shape(value: object) -> str:
    if isinstance(value, list | tuple):
        return "<changes>"
    return "<change>" if isinstance(value, dict | Section) else "<factor>"


ProbabilitySpec = Annotated[
    Annotated[Factor, Tag("<factor>")]
    | Annotated[ProbabilityChange, Tag("<change>")]
    | Annotated[tuple[ProbabilityChange, ...], Field(min_length=1), Tag("<changes>")],
    Discriminator(_shape),
]

PRODUCT_SHOCKS = (
    "scale",
    "probabilities",
    "mass_lapse",
    "expenses",
    "expense_inflation",
    "annuities",
    "accounts",
)
"""The keys of a stress that act on a product's model, and that ``products`` limits."""

INTEREST_SHOCKS = ("interest", "interest_relative", "interest_shift")
"""The keys of a stress that act on market interest, in the order in which they do."""


class StressSettings(AssetShocks):
    """Shocks that act together. ``products`` limits all but those of interest and assets.

    ``scale`` and ``probabilities`` are by the names of a basis's rates. ``adverse_by`` says
    whether the adverse market value stresses whole policies, or only some of their dates.

    With ``bonus`` the funds are projected again, so that future bonus answers to the stress.
    Left out, it is false, and a stress that moves a with-profit fund is warned of.
    """

    scale: dict[Name, Factor] = Field(default_factory=dict)
    probabilities: dict[Name, ProbabilitySpec] = Field(default_factory=dict)
    mass_lapse: Share | None = None
    expenses: Factor | None = None
    expense_inflation: Shift | None = None
    annuities: Factor | None = None
    accounts: Factor | None = None
    interest: InterestSpec | None = None
    interest_relative: RelativeShift | None = None
    interest_shift: ShiftSpec | None = None
    adverse_by: Literal["policy", "date"] = "policy"
    products: Annotated[tuple[Name, ...], Field(min_length=1)] | None = None
    bonus: Annotated[bool, Field(strict=True)] | None = None

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        on_products = self._has_any(PRODUCT_SHOCKS)
        if not (on_products or self.moves_interest or self.moves_assets):
            *others, last = *PRODUCT_SHOCKS, *AssetShocks.model_fields, *INTEREST_SHOCKS
            raise ValueError(f"changes nothing; give {', '.join(others)} or {last}")
        if self.adverse_by == "date":
            self._require_one_direction()
        if self.products and not on_products:
            raise ValueError("products does not limit interest, which moves for the whole book")
        return self

    def _require_one_direction(self) -> None:
        """Refuse shocks that cannot be chosen by date."""
        others = tuple(key for key in PRODUCT_SHOCKS if key != "probabilities")
        if self._has_any(others) or self.moves_interest or self.moves_assets:
            raise ValueError('adverse_by = "date" is for a stress that has only probabilities')
        for name, own in self.probabilities.items():
            is_mixed = isinstance(own, ProbabilityChange) and (own.factor - 1) * own.add < 0
            if isinstance(own, tuple) or is_mixed:
                raise ValueError(f'with adverse_by = "date", give {name} one change, up or down')

    def _has_any(self, keys: tuple[str, ...]) -> bool:
        return any(getattr(self, key) not in (None, {}) for key in keys)

    @property
    def moves_expenses(self) -> bool:
        """Whether it changes the level or the inflation of expenses."""
        return self.expenses is not None or self.expense_inflation is not None

    @property
    def moves_interest(self) -> bool:
        """Whether it replaces or shifts the market interest."""
        return self._has_any(INTEREST_SHOCKS)

    def covers(self, product: str) -> bool:
        """Whether its changes to rates and expenses apply to this product."""
        return self.products is None or product in self.products
