"""A fund's yearly decisions, its owners, its policyholders' behaviour, and installed rules."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Discriminator, Field, Tag

from ultimo.schemas.settings.section import Name, Number, Section, Share

Rate = Annotated[float, Field(strict=True, ge=-0.3, le=1)]
_Term = Annotated[float, Field(strict=True, ge=0.25, le=50)]
_Buffer = Annotated[float, Field(strict=True, ge=-1, le=10)]
_Flag = Annotated[bool, Field(strict=True)]


def _calendar_years(rates: dict[str, float]) -> dict[str, float]:
    for key in rates:
        if not re.fullmatch(r"(19|2[01])\d\d", key):
            raise ValueError(f"'{key}' is not a calendar year such as 2027")
    return rates


RateByYear = Annotated[
    Annotated[Rate, Tag("<rate>")]
    | Annotated[
        dict[str, Rate], Field(min_length=1), AfterValidator(_calendar_years), Tag("<years>")
    ],
    Discriminator(lambda value: "<years>" if isinstance(value, dict) else "<rate>"),
]
"""One rate, or rates by calendar year, each of which applies until the next."""


class SmoothedDividends(Section):
    """A rate that is declared at each year end for the next year, after those ``announced``."""

    rule: Literal["smoothed"]
    announced: RateByYear
    target_buffer: Share = 0.1
    speed: Share = 0.2
    floor: RateByYear = 0.0
    cap: RateByYear = 0.08
    largest_change: Share = 0.01
    term: _Term = 10.0


class InstalledRule(Section):
    """A function that an installed package offers as an entry point of this ``name``.

    It is called with the ``parameters`` as keyword arguments.
    """

    rule: Literal["installed"]
    name: Name
    parameters: dict[Name, _Flag | Annotated[int, Field(strict=True)] | Number | str] = Field(
        default_factory=dict
    )


class TerminalBonusSettings(Section):
    """Claims are raised by the ``share`` of the buffer ``above`` a level, up to a ``cap``."""

    share: Share
    above: Share = 0.0
    cap: Annotated[float, Field(strict=True, ge=0, le=10)] = 0.5


class DeRiskingSettings(Section):
    """The buffers at which the fund holds all, and none, of its mix's equity and property."""

    full_at: _Buffer
    none_at: _Buffer = 0.0


class OwnersSettings(Section):
    """The owners' ``share`` of each year's result or bonus, and their ``injections``."""

    share: Share = 0.0
    of: Literal["result", "bonus"] = "result"
    injections: _Flag = True
    least_buffer: Share = 0.0


class DynamicSurrenderSettings(Section):
    """A further intensity of surrender, from the gap between the market and the credited rate.

    Policies whose right to surrender ends in different bands of ``band_years`` are projected apart.
    """

    sensitivity: Annotated[float, Field(strict=True, ge=0, le=100)]
    above: Annotated[float, Field(strict=True, ge=-0.2, le=0.2)] = 0.0
    cap: Annotated[float, Field(strict=True, ge=0, le=2)] = 0.3
    term: _Term = 10.0
    band_years: Annotated[float, Field(strict=True, ge=1, le=130)] | None = None
