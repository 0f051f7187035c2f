"""What all sections of the valuation file share."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    ModelWrapValidatorHandler,
    StringConstraints,
    ValidationError,
    model_validator,
)
from pydantic_core import InitErrorDetails, PydanticCustomError

from ultimo.schemas.faults import nearest

Name = Annotated[str, StringConstraints(pattern=r"^\w([\w .\-]*\w)?$", max_length=80)]
Number = Annotated[float, Field(strict=True)]
NonNegative = Annotated[float, Field(strict=True, ge=0)]
Share = Annotated[float, Field(strict=True, ge=0, le=1)]
Age = Annotated[float, Field(strict=True, ge=0, le=130)]
PerYear = Annotated[int, Field(strict=True, ge=1, le=365)]
Frequency = PerYear | Literal["continuous"]

_S = TypeVar("_S", bound="Section")


class Section(BaseModel):
    """A table of the valuation file. An unknown key is an error that suggests the nearest."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="wrap")
    @classmethod
    def _known_keys(cls, data: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        unknown = (
            [key for key in data if key not in cls.model_fields] if isinstance(data, dict) else []
        )
        if not unknown:
            return handler(data)
        errors = [
            key_error((key,), f"unknown key; {nearest(key, cls.model_fields)}", None)
            for key in unknown
        ]
        try:
            handler({key: value for key, value in data.items() if key not in unknown})
        except ValidationError as others:
            errors += [key_error(e["loc"], e["msg"], e["input"]) for e in others.errors()]
        raise ValidationError.from_exception_data(cls.__name__, errors)

    def find(self, kind: type[_S], key: str = "") -> Iterator[tuple[str, _S]]:
        """All sections of a kind at or below this one, with their dotted keys."""
        yield from find_in(self, kind, key)


def key_error(place: tuple[int | str, ...], message: str, value: object) -> InitErrorDetails:
    """An error of the key at ``place``, in the form in which Pydantic collects them."""
    kind = PydanticCustomError("section", "{message}", {"message": message})
    return InitErrorDetails(type=kind, loc=place, input=value)


def find_in(value: object, kind: type[_S], key: str) -> Iterator[tuple[str, _S]]:
    """All sections of a kind at or below a value whose dotted key is ``key``, with their keys."""
    if isinstance(value, kind):
        yield key, value
    children: Iterable[tuple[object, object]] = ()
    if isinstance(value, dict):
        children = value.items()
    elif isinstance(value, tuple):
        children = enumerate(value)
    elif isinstance(value, Section):
        children = vars(value).items()
    for name, child in children:
        if child and not isinstance(child, str | float | int):  # most keys are plain, or unset
            yield from find_in(child, kind, f"{key}.{name}" if key else str(name))


def told_by(tag: Callable[[Mapping[str, Any]], str | None], expected: str) -> Discriminator:
    """Choose among kinds of section by their keys. Tags are in <>, and a plain string is <name>."""

    def choose(value: Any) -> str | None:
        if isinstance(value, str):
            return "<name>"
        return tag(dict(value)) if isinstance(value, dict | Section) else None

    return Discriminator(choose, custom_error_type="kind", custom_error_message=expected)
