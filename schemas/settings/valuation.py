"""The valuation file as a whole."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    Field,
    ModelWrapValidatorHandler,
    PrivateAttr,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
    model_validator,
)

from ultimo.schemas.settings.analysis import AnalysisSettings
from ultimo.schemas.settings.bases import BasisSettings
from ultimo.schemas.settings.expansion import Expansion, VaryingSections
from ultimo.schemas.settings.funds import FundSettings
from ultimo.schemas.settings.interest import InterestSpec
from ultimo.schemas.settings.movement import MovementSettings
from ultimo.schemas.settings.number_columns import NumberColumn
from ultimo.schemas.settings.portfolio import PortfolioSettings
from ultimo.schemas.settings.products import AnnuitySettings, ProductSettings
from ultimo.schemas.settings.rates import AnyRate, RateSpec
from ultimo.schemas.settings.savings import SavingsSettings
from ultimo.schemas.settings.scenarios import ScenarioSettings
from ultimo.schemas.settings.schedule import ScheduleSettings
from ultimo.schemas.settings.second_life import SecondLifeSettings
from ultimo.schemas.settings.section import Name, PerYear, Section, find_in, key_error
from ultimo.schemas.settings.solvency import SolvencySettings
from ultimo.schemas.settings.stresses import StressSettings
from ultimo.schemas.settings.surplus import SurplusSettings
from ultimo.schemas.settings.treaties import TreatySettings
from ultimo.schemas.stages import Stage

_S = TypeVar("_S", bound=Section)


class ValuationSettings(Section):
    """A valuation file.

    Where a section's settings vary by policy, ``products``, ``bases``, ``rates`` and ``interest``
    have only an example of it. Policies are valued on the sections that ``varying`` fills in.
    """

    name: Name
    stages: tuple[Stage, ...] = Field(default=("reserves", "means"), min_length=1)
    periods_per_year: Literal[1, 2, 4, 12] = 1
    steps_per_year: PerYear | None = None

    due_next_day: Literal["unpaid", "paid"] = "unpaid"
    portfolio: PortfolioSettings
    rates: dict[Name, RateSpec] = Field(default_factory=dict)
    interest: dict[Name, InterestSpec] = Field(default_factory=dict)
    bases: dict[Name, BasisSettings]
    products: Annotated[dict[Name, ProductSettings], Field(min_length=1)]

    treaties: dict[Name, TreatySettings] = Field(default_factory=dict)
    funds: dict[Name, FundSettings] = Field(default_factory=dict)
    scenarios: ScenarioSettings | None = None
    stresses: dict[Name, StressSettings] = Field(default_factory=dict)
    analysis: AnalysisSettings | None = None
    movement: MovementSettings | None = None
    savings: SavingsSettings | None = None
    surplus: SurplusSettings | None = None
    solvency_ii: SolvencySettings | None = None
    schedule: ScheduleSettings | None = None

    _varying: VaryingSections = PrivateAttr(default_factory=dict)

    @model_validator(mode="wrap")
    @classmethod
    def _expanded(cls, data: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(data, dict):
            return handler(data)
        expansion = Expansion.of(data)
        if not expansion.faults:
            settings = handler(expansion.content)
            settings._varying = expansion.varying
            return settings
        errors = [key_error(*found) for found in expansion.faults]
        try:
            handler(expansion.content)
        except ValidationError as others:
            emptied = {path[:1] for path, _, _ in expansion.faults}
            found = (error for error in others.errors() if error["loc"] not in emptied)
            errors += (key_error(error["loc"], error["msg"], error["input"]) for error in found)
        raise ValidationError.from_exception_data(cls.__name__, errors)

    @model_serializer(mode="wrap")
    def _as_written(self, handler: SerializerFunctionWrapHandler) -> Any:
        content = handler(self)
        for (table, name), section in self._varying.items():
            if table in content:
                content[table][name] = section.written.content
        return content

    @property
    def varying(self) -> VaryingSections:
        """The sections whose settings vary by policy."""
        return self._varying

    @property
    def term_columns(self) -> tuple[str, ...]:
        """The columns that settings vary by. The portfolio stores each as text, as terms.NAME."""
        classes = (c for section in self._varying.values() for c in section.columns if c != "sex")
        numbers = (own.column for _, own in self.find(NumberColumn))
        lives = (c for _, own in self.find(SecondLifeSettings) for c in own.classes.values())
        return tuple(dict.fromkeys((*classes, *numbers, *lives)))

    @property
    def has_second_lives(self) -> bool:
        """Whether some product has a second life, so that the portfolio has columns for one."""
        return any(own.has_second_life for _, own in self.product_cases())

    @property
    def counts_time_in_state(self) -> bool:
        """Whether some rate or payment may depend on the time since a state was entered."""
        return any(
            (isinstance(own, AnyRate) and own.counts_time_in_state)
            or (isinstance(own, AnnuitySettings) and own.in_state is not None)
            or (isinstance(own, ProductSettings) and own.traits.has_claims)
            for _, own in self.find(Section)
        )

    def cases_of(self, product: str) -> list[ProductSettings]:
        """A product's section, or if it varies by policy, examples that have all its cases."""
        varying = self._varying.get(("products", product))
        cases = varying.examples if varying else [self.products[product]]
        return [form for own in cases for form in own.forms]

    def product_cases(self) -> Iterator[tuple[str, ProductSettings]]:
        """The ``cases_of`` all products, each with its product's name."""
        return ((name, own) for name in self.products for own in self.cases_of(name))

    def varies(self, product: str, *keys: str) -> bool:
        """Whether any of these keys of a product may differ between its policies."""
        varying = self._varying.get(("products", product))
        return varying is not None and any(map(varying.varies, keys))

    def with_plain(self, **tables: dict[str, Any]) -> Self:
        """A copy with these tables, in which nothing varies by policy any more."""
        plain = self.model_copy(update=tables)
        plain._varying = {}
        return plain

    def find(self, kind: type[_S], key: str = "") -> Iterator[tuple[str, _S]]:
        """All sections of a kind, with their dotted keys, in every case of a setting."""
        yield from super().find(kind, key)
        for section in self._varying.values():
            for example in section.examples[1:]:
                yield from find_in(example, kind, section.name)

    def market_basis(self, product: str) -> str:
        """A product's own choice, else the basis ``market`` if there is one, else its technical."""
        chosen = self.products[product]
        return chosen.market_basis or (
            "market" if "market" in self.bases else chosen.technical_basis
        )
