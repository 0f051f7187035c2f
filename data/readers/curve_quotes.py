"""Settling how a curve is quoted, from the settings and from what its file says."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl

from ultimo.data.readers.curve_headings import compounding_in, quotes_in
from ultimo.schemas.faults import InputError, fault
from ultimo.schemas.settings.interest import CurveFile, Quotes

_TREASURY = {"3 Mo", "6 Mo", "1 Yr", "2 Yr", "3 Yr", "5 Yr", "7 Yr", "10 Yr"}


def settled_quotes(
    source: CurveFile, heading: str, titles: Sequence[str], names: Sequence[str], path: Path
) -> tuple[Quotes, list[str]]:
    """Return the kind of quote and any warnings about it.

    The setting decides, then the heading of the rates, then the titles. Rates of which nothing
    is said are spot rates. ``names`` are all the headings of the file.
    """
    saying = [heading] if quotes_in(heading) else [title for title in titles if quotes_in(title)]
    said = list(dict.fromkeys(kind for text in saying for kind in quotes_in(text)))
    if "instantaneous_forward" in {*said, *quotes_in(" ".join(titles))} and "forward" in said:
        said = ["instantaneous_forward", *(kind for kind in said if "forward" not in kind)]
    words, notes = "; ".join(saying)[:100], []
    if source.quotes is not None:
        quotes = source.quotes
        agrees = quotes in said or (quotes == "instantaneous_forward" and "forward" in said)
        if said and not agrees and not _only_says_swap(words):
            notes.append(f"says '{words}', but was read by quotes = \"{quotes}\"")
    elif len(said) > 1 and "spot" not in said:
        choices = " or ".join(f'"{kind}"' for kind in said)
        raise InputError(fault(path, f"says '{words}'; set quotes = {choices}"))
    else:
        quotes = said[0] if len(said) == 1 else "spot"
        if len(said) > 1 or (quotes == "par" and _only_says_swap(words)):
            notes.append(f"says '{words}', and was read as {quotes} rates; set quotes to confirm")
        elif not said and set(names) >= _TREASURY:
            notes.append(
                "has the headings of the US Treasury's par yields, but was read as spot rates; "
                'set quotes = "par" and compounding = "semiannual", or else quotes = "spot"'
            )
    _check_compounding(source, quotes, heading, titles, path)
    return quotes, notes


def _only_says_swap(words: str) -> bool:
    """A "swap curve" is as often the spot rates that were derived from swaps."""
    return "swap" in words.lower() and not re.search(r"(?i)\bpar\b|swap[ _]?rate", words)


def _check_compounding(
    source: CurveFile, quotes: Quotes, heading: str, titles: Sequence[str], path: Path
) -> None:
    """Refuse a ``compounding`` that is missing, or that contradicts what the file says."""
    if quotes == "discount_factor":
        return
    stated = compounding_in(heading) or compounding_in(" ".join(titles))
    if quotes == "instantaneous_forward" and source.quotes is None:
        stated = stated or "continuous"
    if source.compounding is None:
        rule = f'is missing; set compounding = "{stated or "effective"}"'
        raise InputError(fault(path, rule + ("" if stated else " or another"), "compounding"))
    if stated not in (None, source.compounding):
        rule = f'is not what the file says of its rates; set compounding = "{stated}"'
        raise InputError(fault(path, rule, "compounding", source.compounding))


def by_end_of_period(frame: pl.DataFrame, source: CurveFile, path: Path) -> pl.DataFrame:
    """Label each forward rate with the end of its period. The last period is as the one before."""
    term = pl.col("term")
    if source.forward_term is None and len(frame.filter(term == 0, pl.col("rate") != 0)):
        rule = (
            'has a forward rate at term 0; set forward_term = "start" if each rate holds from its '
            'term to the next, or "end" if it holds up to its term'
        )
        raise InputError(fault(path, rule))
    if source.forward_term != "start":
        return frame
    if frame["term"].min() != 0 or len(frame) < 2:
        rule = "needs a rate at term 0 and at least one more"
        raise InputError(fault(path, rule, "forward_term", "start"))
    last = term + term.diff()
    return frame.sort("term").with_columns(term.shift(-1).fill_null(last))


def forward_doubts(terms: pl.Series, quotes: Quotes, source: CurveFile) -> Iterator[str]:
    """Warn where forward rates leave part of the curve to an assumption."""
    terms = terms.drop_nulls().sort()
    periods = terms.diff().fill_null(terms[0]).round(4).filter(terms > 0)
    if quotes == "forward" and source.forward_term is None and periods.n_unique() > 1:
        yield (
            "has forward rates at uneven terms, and each was taken to hold from the term before "
            'it; set forward_term = "end" to confirm'
        )
    if quotes == "instantaneous_forward" and terms[0] > 0.1:
        yield (
            f"has no forward rate before term {terms[0]:g}, so the first was taken to hold from "
            "0; an error there moves every discount factor, which spot rates would avoid"
        )
