"""The drafted products, one for each code in the extract, and their premium frequencies."""

import re
from collections.abc import Iterator
from typing import get_args

from ultimo.data.draft.lines import comment, decide, setting, sql_name, sql_text, toml_key
from ultimo.data.draft.survey import Survey
from ultimo.data.readers.grid import key
from ultimo.data.readers.open_decisions import BLANK
from ultimo.schemas.settings.templates import Template

_ONLY_PRODUCT = "main"
_TEMPLATES = {
    "pure_endowment": "pureendow.*",
    "endowment": "endow.*|endw.*",
    "whole_life": "wholeoflife.*|wholelife.*|wl|wol",
    "term": "(level)?term.*|risiko.*",
    "deferred_annuity": "deferredannuity.*",
    "immediate_annuity": "immediateannuity.*|spia",
    "disability_annuity": "disabilityannuity.*",
    "pension": "pension",
}
_FREQUENCIES: dict[int | str, str] = {
    12: "m|mth|mthly|month|monthly|monatlich|mensuel",
    4: "q|qtr|quarter|quarterly|vierteljahrlich|trimestriel",
    2: "h|hy|sa|halfyearly|semiannual(ly)?|halbjahrlich|semestriel",
    1: "a|y|j|ann|annual(ly)?|year(ly)?|jahrlich|annuel",
    "single": "sp|single|einmal.*|unique",
}
"""Payments a year by their usual codes. S is not here, as it may be single or semi-annual."""


def as_name(text: str) -> str:
    """Turn a text into a name for a section, with _ for the signs that a name may not have."""
    return re.sub(r"[^\w .-]+", "_", text)[:70].strip(" .-") or "_"


def product_names(survey: Survey) -> dict[str, str]:
    """Return a distinct name for each product code of the extract: the code, if that is a name."""
    codes = list(survey.roles["product"].classes) if "product" in survey.roles else []
    names = {code: code for code in codes if as_name(code) == code}
    for code in codes:
        if code not in names:
            name, taken = as_name(code), {own.lower() for own in names.values()}
            while name.lower() in taken:
                name += "_"
            names[code] = name
    return {code: names[code] for code in codes}


def product_code_lines(survey: Survey) -> Iterator[str]:
    """Write the portfolio's keys for the product and for the codes of the premium frequency."""
    names = product_names(survey)
    if not names:
        advice = "No product code was found. If there is one, map product, and add its sections."
        yield from decide("product", "Confirm that all policies are of one product.", advice)
        yield setting("constants.product", _ONLY_PRODUCT)
    elif renamed := {code: name for code, name in names.items() if code != name}:
        yield ""
        yield setting("codes.product", renamed, "a product's name cannot have these signs")
    if column := survey.roles.get("frequency"):
        advice = (
            f'Rows: {column.tally}. Write a number or "single". A number in the extract may count '
            "the months between payments. For an annuity, the column may be its benefit_frequency."
        )
        if rivals := survey.rivals.get("frequency"):
            advice += f" The frequency might also be in {', '.join(rivals)}."
        yield from decide("frequency", f"Give the premiums a year for each {column.name}.", advice)
        yield setting(f"codes.{toml_key(column.name)}", _frequencies(list(column.classes)))


def _frequencies(codes: list[str]) -> dict[str, int | str]:
    """Payments a year for each code. With a 3 or a 6 but no 2 or 4, numbers are taken as months."""
    numbers = {code: int(code) for code in codes if re.fullmatch("0?[12346]|12", code)}
    counts, months = ({*numbers.values()} & telling for telling in ({2, 4}, {3, 6}))
    found: dict[str, int | str] = {}
    for code in codes:
        usual = (n for n, words in _FREQUENCIES.items() if re.fullmatch(words, key(code)))
        found[code] = next(usual, BLANK)
        if code in numbers and not (counts and months):
            found[code] = 12 // numbers[code] if months else numbers[code]
    return found


def product_lines(survey: Survey) -> Iterator[str]:
    """Write a section for each product, with a template only where its code spells one."""
    yield ""
    yield from comment(
        f"The templates are {', '.join(get_args(Template))}. An annuity's benefit is per year. "
        "Unless further keys say otherwise, benefits are level, a death is paid at the end of the "
        "policy year, an annuity yearly in advance, and there is no surrender value and no bonus."
    )
    frequency = survey.roles.get("frequency")
    for code, name in (product_names(survey) or {"": _ONLY_PRODUCT}).items():
        templates = (t for t, words in _TEMPLATES.items() if re.fullmatch(words, key(code)))
        rows = f"  # rows: {survey.roles['product'].classes[code]:,}" if code else ""
        yield f"[products.{toml_key(name)}]{rows}"
        yield from decide("product", f"Give the template and terms of {name}.")[1:]
        template = next(templates, BLANK)
        yield setting("template", template)
        if template == "whole_life":
            yield from _no_term_lines(survey, code)
        paid = "benefit" if template == "immediate_annuity" else "premium"
        if frequency:
            yield setting(f"{paid}_frequency", {"column": frequency.name})
        elif paid == "premium":
            yield setting("premium_frequency", _frequency_by_name(survey), 'a year, or "single"')
        yield ""


def _no_term_lines(survey: Survey, code: str) -> list[str]:
    """Advice for a whole-life product to which the extract gives terms, such as to age 120."""
    product, term = survey.roles["product"], survey.roles.get("term_years")
    if term is None or term.cells.filter(product.cells == code).n_unique() < 2:
        return []
    kept = f"CASE WHEN {sql_name(product.name)} <> {sql_text(code)} THEN {sql_name(term.name)} END"
    advice = "This template takes no term. To drop these terms, replace columns.term_years by"
    return [*comment(advice), f"# {setting('derive.term_years', kept)}"]


def _frequency_by_name(survey: Survey) -> int | str:
    """Without a column of frequencies, an instalment's name may tell how often it is paid."""
    if not (instalment := survey.roles.get("premium_instalment")):
        return 1
    return 12 if re.search("month|mth|monat", key(instalment.name)) else BLANK
