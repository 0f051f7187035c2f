"""The templates that a product may name, and what each asks of its policies."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal


@dataclass(frozen=True)
class TemplateTraits:
    """What the checks of a portfolio must know about a template.

    Attributes:
        has_term: Each policy needs a term, unless the product has an end age.
        for_life: No policy may have a term.
        retires: The template takes a ``retirement_age``.
        one_state: The insured is only ever ``alive``, which an extract may call ``active``.
        has_claims: The template takes the keys of ``ClaimTerms``.
    """

    has_term: bool = False
    for_life: bool = False
    retires: bool = False
    one_state: bool = True
    has_claims: bool = False


TEMPLATES = {
    "term": TemplateTraits(has_term=True),
    "whole_life": TemplateTraits(for_life=True),
    "endowment": TemplateTraits(has_term=True),
    "pure_endowment": TemplateTraits(has_term=True),
    "unit_linked": TemplateTraits(),
    "universal_life": TemplateTraits(),
    "immediate_annuity": TemplateTraits(),
    "deferred_annuity": TemplateTraits(retires=True),
    "disability_annuity": TemplateTraits(retires=True, one_state=False),
    "income_protection": TemplateTraits(retires=True, one_state=False, has_claims=True),
    "pension": TemplateTraits(retires=True, one_state=False),
}
"""Each name is that of a function in the engine's ``templates``."""

if TYPE_CHECKING:
    Template = str
else:
    Template = Literal[tuple(TEMPLATES)]
