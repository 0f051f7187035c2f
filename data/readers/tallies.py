"""Warnings about some rows of a file, which can be added up over the file's pieces."""

from collections.abc import Callable, Iterable
from typing import Self

import polars as pl


class Tally(str):
    """A warning's text, which ``say`` has made of the rows ``found``.

    Tallies of one ``kind`` from different pieces of a file are the same warning.
    """

    kind: str
    found: pl.DataFrame
    say: Callable[[pl.DataFrame], str]

    def __new__(cls, kind: str, found: pl.DataFrame, say: Callable[[pl.DataFrame], str]) -> Self:
        """Word the warning, and keep what it was made from."""
        tally = super().__new__(cls, say(found))
        tally.kind, tally.found, tally.say = kind, found, say
        return tally

    @classmethod
    def once(cls, kind: str, text: str) -> Self:
        """Return a warning that counts nothing, so that the first piece's wording stands."""
        return cls(kind, pl.DataFrame({"text": [text]}), lambda found: str(found["text"][0]))

    @staticmethod
    def added(tallies: Iterable["Tally"]) -> list[str]:
        """Return one warning of each kind, about the rows of all, in the order of the kinds."""
        kinds: dict[str, list[Tally]] = {}
        for tally in tallies:
            kinds.setdefault(tally.kind, []).append(tally)
        return [
            own[0].say(pl.concat(tally.found for tally in own)) for _, own in sorted(kinds.items())
        ]
