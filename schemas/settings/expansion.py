"""What is done to the sections of a valuation file before they are checked.

A product takes the keys of the one that it ``extends``. A section whose settings vary by policy is
set apart, and one of its plain examples stands in its place.
"""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

from pydantic import TypeAdapter
from pydantic_core import to_jsonable_python

from ultimo.schemas.faults import nearest
from ultimo.schemas.settings.bases import BasisSettings
from ultimo.schemas.settings.by_policy import Written, nodes_in
from ultimo.schemas.settings.interest import InterestSpec
from ultimo.schemas.settings.products import ProductSettings
from ultimo.schemas.settings.rates import RateSpec
from ultimo.schemas.settings.treaties import TreatySettings
from ultimo.schemas.settings.varying import Fault, SectionError, Varying

_KINDS: dict[str, Any] = {
    "products": ProductSettings,
    "bases": BasisSettings,
    "rates": RateSpec,
    "interest": InterestSpec,
    "treaties": TreatySettings,
}
"""The tables of the valuation file whose sections may vary by policy."""

VaryingSections = dict[tuple[str, str], Varying[Any]]
"""By table and name, such as ("products", "savings")."""


@dataclass
class Expansion:
    """The ``content`` to check, the sections that vary, and the ``faults`` found on the way.

    A section that has a fault is left out of the content.
    """

    content: dict[str, Any]
    varying: VaryingSections = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)

    @classmethod
    def of(cls, content: dict[str, Any]) -> "Expansion":
        """Expand the content of a valuation file, which is not changed."""
        expansion = cls(dict(content))
        tables = {key: own for key, own in content.items() if isinstance(own, dict) and own}
        if "products" in tables:
            products = tables["products"]
            tables["products"] = {name: expansion._extended(products, name) for name in products}
        names = {key: list(own) for key, own in tables.items()}
        for table in (table for table in _KINDS if table in tables):
            plain = {n: expansion._plain(table, n, own, names) for n, own in tables[table].items()}
            expansion.content[table] = {n: own for n, own in plain.items() if own is not None}
        return expansion

    def _extended(self, products: dict[str, Any], name: str) -> Any:
        """A product with each key that it lacks taken from the products that it extends."""
        merged, lineage = products[name], [name]
        parent = merged.get("extends") if isinstance(merged, dict) else None
        while isinstance(parent, str):
            if parent in lineage or not isinstance(products.get(parent), dict):
                circle = f"goes round in a circle: {' -> '.join((*lineage, parent))}"
                rule = (
                    circle if parent in lineage else f"is no product; {nearest(parent, products)}"
                )
                self.faults.append((("products", lineage[-1], "extends"), rule, parent))
                return None
            merged = {**products[parent], **merged}
            lineage.append(parent)
            parent = products[parent].get("extends")
        return merged

    def _plain(self, table: str, name: str, section: Any, names: dict[str, list[str]]) -> Any:
        """A section as it is, or else its first example; None if it has faults."""
        if not any(nodes_in(section)):
            return section
        written = Written(to_jsonable_python(section))
        varying = Varying(f"{table}.{name}", written, _adapter(table), names)
        try:
            example = varying.examples[0]
        except SectionError as error:
            self.faults += (((table, name, *path), rule, v) for path, rule, v in error.faults)
            return None
        if varying.columns:
            self.varying[table, name] = varying
        return example


@cache
def _adapter(table: str) -> TypeAdapter[Any]:
    return TypeAdapter(_KINDS[table])
