"""A rate table read on its own, for ``ultimo rates``."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import polars as pl
from pydantic import ValidationError

from ultimo.data.readers.parsed import Parsed
from ultimo.data.readers.rates import read_rates
from ultimo.data.readers.survivors import look_like_survivors
from ultimo.data.readers.valuation_file import settings_faults
from ultimo.schemas.faults import InputError, all_faults, first_causes, refuse
from ultimo.schemas.inputs import CLASS, RATES, class_names
from ultimo.schemas.settings.rates import RateSource, TableRate


def list_rates(path: Path, keys: Mapping[str, object]) -> Parsed:
    """Read and check a table under the valuation file's ``keys`` for it."""
    section = RateSource if set(keys) <= set(RateSource.model_fields) else TableRate
    try:
        source = section.model_validate({"file": str(path), **keys})
    except ValidationError as errors:
        raise InputError(*settings_faults(errors, "flags")) from None
    try:
        parsed = read_rates(source, path, note_blanks=True)
        refuse([first_causes(all_faults([*parsed.faults, *RATES.faults(parsed.frame, path)]))])
    except InputError as error:
        raise InputError(error.faults.with_columns(_as_flags(pl.col("rule")))) from None
    said = pl.DataFrame({"note": [*parsed.notes, *_doubts(parsed.frame, source)]}, {"note": str})
    notes = tuple(said.select(_as_flags(pl.col("note")))["note"])
    classes = {name.removeprefix(CLASS): name for name in class_names(parsed.frame.columns)}
    return Parsed(parsed.frame.select(*RATES.dtypes, **classes), notes=notes)


def _as_flags(rule: pl.Expr) -> pl.Expr:
    """A remedy in the words of the command line."""
    rule = rule.str.replace_all(r"(?:columns = )?\{ (\w+) = \.\.\. \}", "--column ${1}=...")
    pair = r"(?:columns = )?\{ (\w+) = \.\.\., (\w+) = \.\.\. \}"
    rule = rule.str.replace_all(pair, "--column ${1}=... --column ${2}=...")
    rule = rule.str.replace(r'empty = \[(".*")\]', "empty ${1}")
    rule = rule.str.replace(r'set classes = \{ "([^"]*)" = .*', "give --class ${1}")
    for name in TableRate.model_fields.keys() - TableRate.not_for_reading:
        flag = "--" + name.replace("_", "-")
        rule = rule.str.replace_all(rf"\b(set|and) {name}\b(?: =)?", f"${{1}} {flag}")
    return rule


def _doubts(rows: pl.DataFrame, source: RateSource) -> Iterator[str]:
    """Yield warnings about a listed table whose values may not be what they are taken for."""
    age, value = pl.col("age"), pl.col("value")
    if rows["by_birth"].any():
        yield "is by year of birth, which is what the column year holds"
    if look_like_survivors(rows):
        yield "looks like numbers of survivors; give --kind survivors to list probabilities"
    elif source.unit is None and rows.select((value > 1).mean()).item() > 0.1:
        yield "has many values above 1; if it is in percent or per mille, give --unit"
    last, highest = rows.select(age.filter(value > 0).max(), highest=value.max()).row(0)
    if last is not None and highest > 0.25 and rows.select((age > last).any()).item():
        yield f"has only zeros after age {last}; as mortality they are padding, and not used"
