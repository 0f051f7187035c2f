"""Numbers that each policy has of its own, and that the engine takes as one array."""

from typing import Annotated, Any, ClassVar

from pydantic import Discriminator, Tag

from ultimo.schemas.settings.section import Number, Section


class NumberColumn(Section):
    """A number from a ``column`` of the portfolio, or the ``default`` where that is empty.

    Any setting can come from a column, which splits the work by the column's values. A setting of
    this type does not split it, so every policy may have a value of its own. A subclass gives the
    ``bounds`` within which the values must lie.
    """

    bounds: ClassVar[tuple[float, float]]

    column: str
    default: Number | None = None

    @property
    def parameter(self) -> str:
        """The name under which the engine finds the policies' values."""
        return f"[{self.column}]" + ("" if self.default is None else f" or {self.default!r}")


class RateColumn(NumberColumn):
    """A yearly rate of growth or of interest, as a fraction."""

    bounds = (-0.99, 1.0)


class YearsColumn(NumberColumn):
    """A period in years."""

    bounds = (0.0, 130.0)


class ShiftColumn(NumberColumn):
    """A number of years by which an age is moved."""

    bounds = (-50.0, 50.0)


def _tag(value: Any) -> str:
    return "<column>" if isinstance(value, dict | Section) else "<number>"


_Plain = Annotated[Number, Tag("<number>")]
RateOrColumn = Annotated[_Plain | Annotated[RateColumn, Tag("<column>")], Discriminator(_tag)]
YearsOrColumn = Annotated[_Plain | Annotated[YearsColumn, Tag("<column>")], Discriminator(_tag)]
