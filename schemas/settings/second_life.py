"""The second life of a product: its cover or its share of an annuity, and its own columns."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ultimo.schemas.settings.section import Age, NonNegative, Number, Section, Share
from ultimo.vocabulary import Cover, PremiumsWhile

AgeRule = Literal["exact", "last_birthday", "nearest_birthday"]


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _as_rows(value: object) -> object:
    is_row = isinstance(value, list | tuple) and value and not isinstance(value[0], list | tuple)
    return [value] if is_row else value


class CollectiveSettings(Section):
    """The spouse of a policy that names none, with the meanings of ``CollectiveSpouse``.

    ``sex`` is the spouse's, where the portfolio's ``second_sex`` is empty.
    """

    married: Annotated[tuple[Share, ...], BeforeValidator(_as_list), Field(min_length=1)]
    age_differences: Annotated[tuple[Number, ...], BeforeValidator(_as_list), Field(min_length=1)]
    weights: Annotated[tuple[tuple[NonNegative, ...], ...], BeforeValidator(_as_rows)] = ()
    ages: tuple[Age, ...] = ()
    sex: Literal["opposite", "same"] = "opposite"


class SecondLifeSettings(Section):
    """How a second life takes part in a product, with the meanings of the engine's ``SecondLife``.

    ``age_rule`` is the second life's, and by default the product's. ``classes`` names, for each of
    the first life's columns that rates depend on, the column that has the second life's value.
    """

    cover: Cover | None = None
    spouse_share: Share | None = None
    annuitant_share: Share = 1.0
    joint_share: Share = 1.0
    overlap: bool = False
    spouse_from_death: bool = False
    premiums_while: PremiumsWhile = "either"
    collective: CollectiveSettings | None = None

    age_rule: AgeRule | None = None
    classes: dict[str, str] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_meaning(self) -> Self:
        if self.cover and self.spouse_share is not None:
            raise ValueError("give cover or spouse_share, not both")
        if "sex" in self.classes:
            raise ValueError("the second life's sex is in second_sex; map that under [portfolio]")
        for key in ("annuitant_share", "joint_share", "overlap", "spouse_from_death", "collective"):
            is_given = getattr(self, key) != type(self).model_fields[key].default
            if is_given and self.spouse_share is None:
                raise ValueError(f"{key} is for an annuity with a spouse_share")
        if self.premiums_while != "either" and not self.changes_the_product:
            raise ValueError("premiums_while needs a cover or a spouse_share")
        return self

    @property
    def changes_the_product(self) -> bool:
        """Whether the product is written for one life, to which these terms add the second."""
        return self.cover is not None or self.spouse_share is not None

    @property
    def is_optional(self) -> bool:
        """Whether a policy without a second life has a meaning: that of the product on one life."""
        is_contingent = self.cover in ("first_life_first", "second_life_first")
        return self.changes_the_product and not is_contingent and self.joint_share == 1
