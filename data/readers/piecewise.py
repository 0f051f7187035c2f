"""Reading a table in pieces, with exactly the result of reading it whole.

Some things are settled by a whole file: its decimal mark, the order of day and month, its encoding,
what a column holds. So each piece is read on its own, and notes what it has *seen* of them. If the
pieces differ in that, in a fault of the whole file or in a warning that is no ``Tally``, they raise
``DisagreementError``, and the caller reads the table whole.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import polars as pl

from ultimo.data.frames import copied
from ultimo.data.readers.grid import ROW
from ultimo.data.readers.parsed import Parsed
from ultimo.data.readers.tallies import Tally
from ultimo.data.threads import in_turn
from ultimo.schemas.faults import InputError, all_faults

_T = TypeVar("_T")


class DisagreementError(Exception):
    """The pieces of a table may not give what the whole would."""


def piecewise(
    read: Callable[[_T], Parsed],
    pieces: Iterable[_T],
    keep: Callable[[Iterator[pl.DataFrame]], None],
) -> Parsed:
    """Read each piece, hand their frames to ``keep`` in order, and merge all else that they have.

    The result's frame has only the last row. An ``InputError`` is raised if every piece raises it.
    """
    parts: list[Parsed] = []
    errors: list[InputError] = []

    def attempt(piece: _T) -> Parsed | InputError:
        try:
            return read(piece)
        except InputError as error:
            return error

    def frames() -> Iterator[pl.DataFrame]:
        for number, part in enumerate(in_turn(attempt, pieces)):
            if isinstance(part, InputError):
                errors.append(part)
                agrees = not parts and part.faults.equals(errors[0].faults)
            else:
                parts.append(replace(part, frame=copied(part.frame.tail(1))))
                agrees = not errors and _agree(parts)
            if number and not agrees:
                raise DisagreementError
            if isinstance(part, Parsed):
                yield part.frame
        if errors:
            raise errors[0]

    keep(frames())
    return _merged(parts)


def _of_whole_file(part: Parsed) -> pl.DataFrame:
    return all_faults(part.faults).filter(pl.col(ROW).is_null())


def _plain_notes(part: Parsed) -> list[str]:
    return [note for note in part.notes if not isinstance(note, Tally)]


def _agree(parts: list[Parsed]) -> bool:
    """Whether the last part is like the first, and no question has two answers among all."""
    first, last = parts[0], parts[-1]
    seen = {answer for part in parts for answer in part.seen}
    return (
        len(seen) == len(dict(seen))
        and first.frame.schema == last.frame.schema
        and _plain_notes(first) == _plain_notes(last)
        and _of_whole_file(first).equals(_of_whole_file(last))
    )


def _merged(parts: list[Parsed]) -> Parsed:
    first = parts[0]
    tallies = (note for part in parts for note in part.notes if isinstance(note, Tally))
    later = (own.filter(pl.col(ROW).is_not_null()) for part in parts[1:] for own in part.faults)
    exits = [part.exits for part in parts if part.exits is not None]
    return replace(
        first,
        frame=pl.concat(part.frame for part in parts).tail(1),
        faults=(*first.faults, *filter(len, later)),
        notes=(*_plain_notes(first), *Tally.added(tallies)),
        left_out={r: sum(part.left_out.get(r, 0) for part in parts) for r in first.left_out},
        exits=pl.concat(exits) if exits else None,
        currencies=frozenset().union(*(part.currencies for part in parts)),
        seen=frozenset(),
    )
