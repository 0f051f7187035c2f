"""Resolving the settings that vary by policy, for one class of a product's policies.

A product's terms, its bases and their tables may depend on columns of the portfolio. A *class* is
the policies with the same values in those columns, and its *plain* settings have nothing left that
varies by case. Settings are resolved from the product outwards, and a column is asked for only
where it decides something. So a policy needs no value in a column that its own product does not
use.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

from ultimo.engine import ModelError
from ultimo.schemas.inputs import CLASS
from ultimo.schemas.settings.bases import BasisSettings
from ultimo.schemas.settings.by_policy import ClassError, KeyPath
from ultimo.schemas.settings.number_columns import NumberColumn
from ultimo.schemas.settings.products import ProductSettings
from ultimo.schemas.settings.rates import (
    AnyRate,
    OtherRate,
    RateByBereavement,
    RateByLife,
    RateBySex,
    SumRate,
)
from ultimo.schemas.settings.second_life import SecondLifeSettings
from ultimo.schemas.settings.section import Section, find_in
from ultimo.schemas.settings.sources import Source
from ultimo.tasks.builders.attained_ages import is_by_attained_age
from ultimo.tasks.builders.products import build_product, further_bases
from ultimo.tasks.builders.second_lives import as_the_policy_has_it
from ultimo.tasks.builders.splitting import ColumnNeededError, Values, value_in
from ultimo.tasks.builders.table_classes import policy_columns, rows_of_class
from ultimo.tasks.runtime.task_io import PolicyClass, SecondClass, Setup, Stored, stored_table

SEX, SECOND_SEX = "sex", "second_sex"
OPTION_RATES = ("surrender", "free_policy")
_WHOLE_PARTS = ("interest", "expenses", "inflation", "account_returns")


@dataclass(frozen=True)
class Resolved:
    """The plain settings of one class of policies.

    ``tables`` has the valuation file's products, bases, rates and interest as they apply to that
    class.
    """

    tables: dict[str, dict[str, Any]]
    policy_class: PolicyClass


@dataclass
class Resolutions:
    """A cache of the classes resolved, and the rates built, for one valuation's assumptions."""

    known: dict[object, Resolved | ColumnNeededError] = field(default_factory=dict)
    rates: dict[object, dict[object, Any]] = field(default_factory=dict)


@lru_cache(maxsize=4)  # every task of every stage asks for the same classes
def _resolutions(assumptions: str) -> Resolutions:
    return Resolutions()


def resolve(setup: Setup, product: str, values: Values) -> Resolved:
    """Return the settings of the product's policies that have these ``values`` by column.

    Raises ``ColumnNeededError`` if they depend on a further column, and ``ClassError`` if a value
    has no case.
    """
    cache, key = _resolutions(setup.assumptions), (product, *values.items())
    if key not in cache.known:
        try:
            cache.known[key] = _Resolver(setup, values).resolve(product, cache)
        except ColumnNeededError as needed:
            cache.known[key] = ColumnNeededError(needed.column)
    if isinstance(found := cache.known[key], ColumnNeededError):
        raise ColumnNeededError(found.column)
    return found


def narrowed(setup: Setup, product: str, values: Values) -> Setup:
    """Return the setup of one variant: the product's policies that have these ``values``."""
    resolved = resolve(setup, product, values)
    settings = setup.settings.with_plain(**resolved.tables)
    return replace(setup, settings=settings, policy_class=resolved.policy_class)


class _Resolver:
    """One walk from a product through its bases to their rates, interest and tables."""

    def __init__(self, setup: Setup, values: Values) -> None:
        self._setup, self._values = setup, values
        self._asked: dict[str, str | None] = {}
        self._for_rates: dict[str, str | None] = {}
        self._terms: dict[str, str] = {}
        self._found: dict[str, dict[str, Any]] = {
            table: {} for table in ("products", "bases", "rates", "interest", "treaties")
        }

    def resolve(self, name: str, cache: Resolutions) -> Resolved:
        """Resolve a product, those that it may be altered into, and all the bases that it uses."""
        settings, found = self._setup.settings, self._found
        changes = settings.analysis.alterations.values() if settings.analysis else ()
        targets = [change.into for change in changes if change.product == name]
        for product in (name, *(target for target in targets if target in settings.products)):
            section = self._section("products", str(product))
            found["products"][str(product)] = as_the_policy_has_it(section, self._ask)
        own: ProductSettings = found["products"][name]
        for product in found["products"].values():
            # Other premium tables only fill in amounts, and so need not split the work by sex.
            stored = product.premium_table and self._setup.tables.get(
                product.premium_table.input_name
            )
            self._tables_in(
                product, by_sex=bool(stored and is_by_attained_age(stored_table(stored)))
            )

        for treaty in (treaty for treaty in own.treaties if treaty in settings.treaties):
            self._section("treaties", treaty)
        treaties = {**settings.treaties, **found["treaties"]}

        plain = settings.with_plain(products=found["products"], treaties=treaties)
        names = [own.technical_basis, plain.market_basis(name), own.premium_basis]
        used, wanted = self._rates_used(), [*filter(None, names), *further_bases(plain, name)]
        found["bases"] = {basis: self._inherited(basis, used) for basis in dict.fromkeys(wanted)}

        numbers, second = dict(find_in(found, NumberColumn, "")), None
        if own.has_second_life:
            resolver = _SecondResolver(self, own.second_life or SecondLifeSettings())
            second = resolver.second_class(list(found["bases"]), self._rates_used("second"), cache)
            numbers |= {f"{n.column} of the second life": c for n, c in second.numbers.items()}
        rates = cache.rates.setdefault(tuple(self._for_rates.items()), {})
        own_class = PolicyClass(self._asked, self._terms, numbers, rates, second=second)
        return Resolved(self._tables(), own_class)

    def _tables(self) -> dict[str, dict[str, Any]]:
        """The valuation file's tables of sections, with those that were resolved in plain form."""
        settings, found = self._setup.settings, self._found
        tables = {**found, "treaties": {**settings.treaties, **found["treaties"]}}
        for table in ("rates", "interest"):  # a stress or the surplus may name any of these
            given = getattr(settings, table)
            varies = any((table, name) in settings.varying for name in found[table])
            tables[table] = (
                {**given, **{n: own for n, own in found[table].items() if own}} if varies else given
            )
        if any(basis is None for basis in found["bases"].values()):
            tables["bases"] = settings.bases  # so that the error can suggest the nearest name
        return tables

    def _ask(self, column: str) -> str | None:
        """Return the policies' value in a column, and record that the settings depend on it."""
        self._asked[column] = value = value_in(self._values, column)
        return value

    def _ask_for_rate(self, column: str) -> str | None:
        """Ask for a column, and record that the rates depend on it too."""
        self._for_rates[column] = value = self._ask(column)
        return value

    def _section(
        self, table: str, name: str, skips: Callable[[KeyPath], bool] = lambda _: False
    ) -> Any:
        """A section in its plain form; None if the file has no such section."""
        settings = self._setup.settings
        section = getattr(settings, table).get(name)
        if varying := settings.varying.get((table, name)):
            filled = varying.filled(self._ask_for_rate if table == "rates" else self._ask, skips)
            section = filled.section
            self._terms.update(filled.terms)
        self._found[table][name] = section
        return section

    def _rates_used(self, life: str | None = None) -> set[str]:
        """The names of the rates that the products use, for one ``life`` if that is given."""
        try:
            products = [build_product(own) for own in self._found["products"].values()]
        except ModelError:
            return set()  # this is reported when its model is built
        transitions = (t for own in products for t in own.transitions if life in (None, t.life))
        return {*(() if life else OPTION_RATES), *(own.rate for own in transitions)}

    def _inherited(
        self, name: str, used: set[str], *, rates_only: bool = False
    ) -> BasisSettings | None:
        """A basis with all that it takes from those that it extends, or with its rates only."""
        parts: dict[str, Any] = {"rates": {}}
        unused: dict[str, Any] = {}
        lineage: list[str] = []

        def skips(path: KeyPath) -> bool:
            if len(path) == 2 and path[0] == "rates":
                return path[1] in parts["rates"] or path[1] not in used
            is_part = len(path) == 1 and path[0] in _WHOLE_PARTS
            return is_part and (rates_only or path[0] in parts)

        parent: str | None = name
        while parent is not None:
            if parent in lineage or (own := self._section("bases", parent, skips)) is None:
                return None
            lineage.append(parent)
            for role, spec in own.rates.items():
                (parts["rates"] if role in used else unused).setdefault(role, spec)
            for key in _WHOLE_PARTS:
                if getattr(own, key) is not None:
                    parts.setdefault(key, getattr(own, key))
            parent = own.extends
        for spec in parts["rates"].values():
            self._rate(spec)
        if rates_only:
            return BasisSettings.model_construct(rates=parts["rates"])
        if any(self._is_by_sex(spec) for spec in unused.values()):
            self._sex()  # the whole basis names a cohort, and not only the rates that it uses
        self._interest(parts.get("interest"))
        self._interest(parts.get("account_returns"))
        return BasisSettings.model_construct(**parts)

    def _interest(self, spec: object) -> None:
        while isinstance(spec, str) and spec not in self._found["interest"]:
            spec = self._section("interest", spec)

    def _sex(self) -> str:
        if (sex := self._ask_for_rate(SEX)) not in ("M", "F"):
            raise ClassError(SEX, "must be given")
        return sex

    def _rate(self, spec: object) -> None:
        """Resolve a rate, with the named rates and the tables that it is made of."""
        if isinstance(spec, str):
            if spec not in self._found["rates"]:
                self._rate(self._section("rates", spec))
            return
        if isinstance(spec, RateBySex):
            self._rate(spec.male if self._sex() == "M" else spec.female)
        else:
            for part in self._parts_of(spec):
                self._rate(part)
        if isinstance(spec, Section):
            self._tables_in(spec, by_sex=True)

    def _parts_of(self, spec: object) -> tuple[object, ...]:
        """The rates that a rate is made of, for the life that is being resolved."""
        return _parts_of(spec)

    def _tables_in(self, section: Section, *, by_sex: bool) -> None:
        """Ask for the classes of a section's own tables, and refuse one that a table lacks."""
        for source in _own_sources(section):
            if (stored := self._setup.tables.get(source.input_name)) is None:
                continue
            values = tuple((column, self._ask_for_rate(column)) for column in _classes(stored))
            if _is_table_by_sex(stored, values, source.file) and by_sex:
                self._sex()

    def _is_by_sex(self, spec: object, seen: tuple[str, ...] = ()) -> bool:
        """Whether a rate that does not vary otherwise depends on sex."""
        settings = self._setup.settings
        if isinstance(spec, str):
            is_plain = spec not in seen and ("rates", spec) not in settings.varying
            return is_plain and self._is_by_sex(settings.rates.get(spec), (*seen, spec))
        if isinstance(spec, RateBySex) or any(self._is_by_sex(p, seen) for p in _parts_of(spec)):
            return True
        sources = _own_sources(spec) if isinstance(spec, Section) else ()
        tables = ((self._setup.tables[source.input_name], source.file) for source in sources)
        return any(not _classes(own) and _is_table_by_sex(own, (), file) for own, file in tables)


class _SecondResolver(_Resolver):
    """The walk through the same bases for a second life, which has columns of its own."""

    def __init__(self, first: _Resolver, terms: SecondLifeSettings) -> None:
        super().__init__(first._setup, first._values)
        self._first, self._life = first, terms
        self._columns = {SEX: SECOND_SEX, **terms.classes}

    def second_class(self, bases: list[str], used: set[str], cache: Resolutions) -> SecondClass:
        """Resolve the rates that are ``used`` by the second life, on each of the ``bases``."""
        found = self._found
        try:
            found["bases"] = {name: self._inherited(name, used, rates_only=True) for name in bases}
        except ClassError as error:
            raise ClassError(self._columns.get(error.column, error.column), str(error)) from None
        own = [number for _, number in find_in(found, NumberColumn, "")]
        numbers = {
            number: number.model_copy(update={"column": self._columns[number.column]})
            for number in own
            if number.column in self._columns
        } | {number: number for number in own if number.column not in self._columns}
        read = dict.fromkeys([*self._asked, *(number.column for number in own)])
        shared = tuple(column for column in read if column not in self._columns)
        rates = cache.rates.setdefault(tuple(self._for_rates.items()), {})
        tables = {table: self._tables()[table] for table in ("bases", "rates")}
        return SecondClass(tables, self._asked, numbers, shared, rates)

    def _ask(self, column: str) -> str | None:
        """Return the second life's value in what the settings know as the first life's column."""
        value = self._first._ask(self._columns.get(column, column))
        if column == SEX and value is None and self._life.collective:
            value = self._first._sex()
            value = (
                {"M": "F", "F": "M"}[value] if self._life.collective.sex == "opposite" else value
            )
        self._asked[column] = value
        return value

    def _parts_of(self, spec: object) -> tuple[object, ...]:
        return (spec.second_life,) if isinstance(spec, RateByLife) else _parts_of(spec)


def _parts_of(spec: object) -> tuple[object, ...]:
    """The rates that a first or only life's rate is made of, whatever the sex."""
    if isinstance(spec, RateByLife):
        return (spec.first_life,)
    if isinstance(spec, RateByBereavement):
        return spec.before_bereavement, spec.after_bereavement
    return (
        spec.sum
        if isinstance(spec, SumRate)
        else (spec.rate,)
        if isinstance(spec, OtherRate)
        else ()
    )


def _own_sources(section: Section) -> Iterator[Source]:
    """The files of a section, without those of the rates that it is made of."""
    if isinstance(section, Source):
        yield section
    for _, value in section:
        if isinstance(value, Section) and not isinstance(value, AnyRate):
            yield from _own_sources(value)


@lru_cache(maxsize=256)
def _classes(stored: Stored) -> tuple[str, ...]:
    """The policies' columns that a table's classes are matched to."""
    return tuple(policy_columns(stored_table(stored)))


@lru_cache(maxsize=1024)
def _is_table_by_sex(stored: Stored, values: tuple[tuple[str, str | None], ...], file: str) -> bool:
    """Whether the rows of one class of a table depend on sex."""
    chosen = rows = stored_table(stored)
    for count in range(1, len(values) + 1):
        column, later = values[count - 1][0], [f"{CLASS}{name}" for name, _ in values[count:]]
        try:
            chosen = rows_of_class(rows.drop(later), dict(values[:count]), file)
        except ModelError as error:
            raise ClassError(column, f"has no rates: {error}") from None
    return SEX in chosen.columns and chosen[SEX].null_count() < len(chosen)
