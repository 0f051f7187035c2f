"""The distribution of surplus."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, field_validator, model_validator

from ultimo.schemas.settings.interest import InterestSpec
from ultimo.schemas.settings.section import Number, Section

Level = Annotated[float, Field(strict=True, ge=1e-6, le=1 - 1e-6)]
Force = Annotated[float, Field(strict=True, ge=-0.5, le=1)]


class SurplusSettings(Section):
    """``opening_assets`` is the book's total, a table by cohort, or its reserve at the start.

    With ``fit_to_market`` the mean path of interest is fitted to the market curve. The reserve has
    a margin of ``reserve_sd_multiple`` standard deviations, or is the ``reserve_percentile``.
    """

    interest: InterestSpec | None = None
    fit_to_market: StrictBool = False
    opening_assets: Number | Literal["reserve"] | dict[str, Number] = "reserve"
    initial_surplus: Number = 0.0
    horizon: Annotated[int, Field(strict=True, ge=1, le=130)] | None = None
    limiting: StrictBool = False
    reserve_sd_multiple: Annotated[float, Field(strict=True, ge=0, le=10)] = 0.0
    reserve_percentile: Annotated[float, Field(strict=True, ge=0.5, le=0.9999)] | None = None

    method: Literal["auto", "simulation", "moments"] = "auto"
    paths: Annotated[int, Field(strict=True, ge=100, le=10_000_000)] | None = None
    seed: Annotated[int, Field(strict=True, ge=0)] = 1

    quantiles: tuple[Level, ...] = (0.005, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 0.995)
    confidence_levels: tuple[Level, ...] = (0.95, 0.99, 0.995)
    target_probabilities: tuple[Level, ...] = (0.005, 0.05)
    find_loading: StrictBool = False

    given_force: tuple[Force, ...] = ()
    given_in_force: tuple[Annotated[int, Field(strict=True, ge=0)], ...] = ()

    @field_validator("opening_assets", mode="before")
    @classmethod
    def _one_message(cls, value: Any) -> Any:
        amounts = value.values() if isinstance(value, Mapping) else [value]
        if value != "reserve" and not all(
            type(amount) in (int, float) and abs(amount) < 1e100 for amount in amounts
        ):
            raise ValueError('must be an amount, "reserve", or a table of amounts by cohort')
        return value

    @field_validator(
        "quantiles", "confidence_levels", "target_probabilities", "given_force", "given_in_force"
    )
    @classmethod
    def _each_once(cls, values: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(values)))

    @property
    def has_margin(self) -> bool:
        """Whether the reserve differs from the mean loss."""
        return bool(self.reserve_sd_multiple or self.reserve_percentile)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.reserve_sd_multiple and self.reserve_percentile:
            raise ValueError("give reserve_sd_multiple or reserve_percentile, not both")
        if self.method == "moments" and self.reserve_percentile:
            raise ValueError('reserve_percentile needs a distribution: use method = "auto"')
        if self.method == "moments" and (self.reserve_sd_multiple or self.find_loading):
            raise ValueError(
                'reserve_sd_multiple and find_loading need a distribution: use method = "auto"'
            )
        if self.limiting and self.given_in_force:
            raise ValueError(
                "a limiting portfolio's number in force is certain: drop given_in_force"
            )
        return self
