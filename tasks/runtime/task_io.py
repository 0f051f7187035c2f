"""The values that tasks take as arguments, and the functions that write their results.

A task is a function ``task(folder, *arguments)`` that writes its results into an empty folder. Its
arguments are small frozen values that name data by path and content hash, so a task can run in any
thread or process.
"""

import datetime
import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import polars as pl

from ultimo.data.frames import FIRST_ROW, read_frame, write_frame
from ultimo.schemas.results.controls import CHECKS, WARNINGS
from ultimo.schemas.settings.number_columns import NumberColumn
from ultimo.schemas.settings.sources import Source
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.schemas.tables import TableSchema

INPUTS = "inputs"
"""The folder of stored inputs, in the output of ``ingest`` and in a published version."""


@dataclass(frozen=True)
class Output:
    """The folder that a task has filled, and a ``key`` that stands for its content.

    ``hashes`` has the SHA-256 of each file, by its name within the folder.
    """

    folder: Path = field(compare=False)
    key: str
    hashes: Mapping[str, str] = field(default_factory=dict, compare=False)

    def stored(self, name: str) -> "Stored":
        """Return the path and hash of a frame that the task has written.

        ``write_frame`` may fold a frame: leave out its constant columns, and keep its first row in
        a second file. The hash then covers both files.
        """
        first_row = self.hashes.get(Path(name).with_suffix(FIRST_ROW).name, "")
        return Stored(self.folder / name, self.hashes[name] + first_row)

    @property
    def tables(self) -> list[str]:
        """The names of the result tables that the task has written a part of."""
        return sorted(path.stem for path in (self.folder / "tables").glob("*.arrow"))

    def table_path(self, name: str) -> Path:
        """Return the file of the task's part of a result table."""
        return self.folder / "tables" / f"{name}.arrow"

    def table(self, name: str) -> pl.DataFrame:
        """Read the task's part of a result table."""
        return read_frame(self.table_path(name))


@dataclass(frozen=True)
class Stored:
    """A file, and the SHA-256 that stands for its content."""

    path: Path = field(compare=False)
    sha256: str


@dataclass(frozen=True, eq=False)
class PolicyClass:
    """What the policies of one variant have in common, as far as their settings depend on it.

    ``values`` are theirs in the columns that settings or tables vary by, and ``terms`` says what
    each varying key came to. ``numbers`` are the settings that still differ among them, by key.
    ``built`` caches their product and bases, and ``rates`` the rates, which other classes may
    share. ``second`` has the same for the policies' second life, if they have one.
    """

    values: Mapping[str, str | None]
    terms: Mapping[str, str]
    numbers: Mapping[str, NumberColumn]
    rates: dict[object, Any]
    built: dict[object, Any] = field(default_factory=dict)
    second: "SecondClass | None" = None


@dataclass(frozen=True)
class SecondClass:
    """The class of a variant's second life, with the bases and named rates that it is valued on.

    ``values`` are by the first life's names for the columns, and ``numbers`` has the column that
    stands in for each of the first life's. ``shared`` lists the columns that were read from the
    first life's because the product names none for the second. ``rates`` is as in ``PolicyClass``.
    """

    tables: Mapping[str, dict[str, Any]]
    values: Mapping[str, str | None]
    numbers: Mapping[NumberColumn, NumberColumn]
    shared: tuple[str, ...]
    rates: dict[object, Any]


@dataclass(frozen=True)
class Setup:
    """The settings, date and stored tables of a valuation, apart from its portfolio.

    ``file`` is the valuation file, for messages. ``stress`` names a stress to apply. With a
    ``treaty``, models give what is ceded under that treaty in place of gross figures.

    A setup with a ``policy_class`` is that of one variant: its settings have only that variant's
    product and bases, and nothing in them varies. Tasks are given the whole valuation's setup.
    """

    settings: ValuationSettings
    date: datetime.date
    tables: Mapping[str, Stored]
    file: str = field(compare=False)
    stress: str | None = None
    policy_class: PolicyClass | None = field(default=None, compare=False)
    treaty: str | None = None

    @classmethod
    def stored_in(cls, folder: Path) -> "Setup":
        """Read the setup from the output of ``ingest``, or from a published version."""
        record = json.loads((folder / INPUTS / "setup.json").read_bytes())
        tables = {
            name: Stored(folder / INPUTS / f"{name}.parquet", entry["stored_sha256"])
            for name, entry in record["inputs"].items()
            if name != "portfolio"
        }
        # Versions from before the key existed took the next day's benefits as paid.
        settings = ValuationSettings.model_validate({"due_next_day": "paid", **record["settings"]})
        return cls(settings, datetime.date.fromisoformat(record["date"]), tables, record["file"])

    @property
    def deterministic(self) -> "Setup":
        """The setup without the simulations' settings, so that checkpoints outlast a new seed."""
        unread = dict.fromkeys(("scenarios", "surplus", "schedule"))
        return replace(self, settings=self.settings.model_copy(update=unread))

    @cached_property
    def assumptions(self) -> str:
        """A hash of all that its products and bases are built from."""
        sections = {"products", "bases", "rates", "interest", "analysis", "treaties"}
        tables = (f"{name} {stored.sha256}" for name, stored in self.tables.items())
        parts = (self.settings.model_dump_json(include=sections), self.date.isoformat(), *tables)
        return hashlib.sha256("\n".join(parts).encode()).hexdigest()

    def under(self, stress: str | None) -> "Setup":
        """Return the same setup under the named stress, or unstressed for None."""
        if stress == self.stress:
            return self
        other = replace(self, stress=stress)
        if self.policy_class is None:
            vars(other)["assumptions"] = self.assumptions  # as they take long to work out
        return other

    def ceded(self, treaty: str) -> "Setup":
        """Return the same setup for valuing what is ceded under the named treaty."""
        return replace(self, treaty=treaty)

    def table(self, source: Source) -> pl.DataFrame:
        """Read the stored copy of an input file that the settings name."""
        return stored_table(self.tables[source.input_name]).clone()


@lru_cache(maxsize=32)  # each batch asks for the same few
def stored_table(stored: Stored) -> pl.DataFrame:
    """Read a stored input. Callers share the cached frame, and must not change it in place."""
    return pl.read_parquet(stored.path.read_bytes())


@dataclass(frozen=True, order=True)
class Cohort:
    """A name in the results: a fund, a product and, if rates depend on it, a sex (else "")."""

    fund: str
    product: str
    sex: str = ""

    @property
    def name(self) -> str:
        """The fund, the product and any sex, joined by slashes, such as ``main/term/F``."""
        return "/".join(part for part in (self.fund, self.product, self.sex) if part)

    @property
    def columns(self) -> dict[str, pl.Expr]:
        """The columns that label a cohort's results."""
        labels = {"cohort": self.name, "fund": self.fund, "product": self.product}
        return {name: pl.lit(label) for name, label in labels.items()}


@dataclass(frozen=True)
class Batch:
    """Some of a cohort's policies, with the columns that ``builders.policies`` gives them.

    ``premiums`` take the place of those given. They come from a table, or from pricing a batch that
    ``lacks_premiums``. ``effort`` is a rough measure of the time that valuing the batch takes.
    """

    cohort: Cohort
    part: int
    policies: Stored
    lacks_premiums: bool = False
    premiums: Stored | None = None
    effort: int = field(default=0, compare=False)

    @property
    def name(self) -> str:
        """The cohort's name, followed by "#2", "#3" and so on for batches after its first."""
        return self.cohort.name + (f" #{self.part + 1}" if self.part else "")

    def read(self) -> pl.DataFrame:
        """Read the batch's policies, with any premiums from a table or from pricing."""
        frame = read_frame(self.policies.path)
        return frame.with_columns(read_frame(self.premiums.path)) if self.premiums else frame


def write_result(
    folder: Path, schema: TableSchema, frame: pl.DataFrame, *, fold: bool = False
) -> None:
    """Write or append to a task's part of a result table, with the declared columns first.

    ``fold`` stores each constant column as one value, which pays for a large part written once.
    """
    path = folder / "tables" / f"{schema.name}.arrow"
    path.parent.mkdir(exist_ok=True)
    if list(frame.schema.items())[: len(schema.columns)] != list(schema.dtypes.items()):
        declared = [pl.col(name).cast(dtype) for name, dtype in schema.dtypes.items()]
        frame = frame.select(*declared, pl.exclude(list(schema.dtypes)))
    if path.exists():
        frame = pl.concat([read_frame(path), frame])
    write_frame(path, frame, fold=fold)


def write_warnings(folder: Path, warnings: Iterable[tuple[str, str]]) -> None:
    """Add warnings, each a subject and a message, to a task's output."""
    write_result(folder, WARNINGS, pl.DataFrame(list(warnings), WARNINGS.dtypes, orient="row"))


def write_check(
    folder: Path, check: str, subject: str, value: float, limit: float, *, where: str = ""
) -> None:
    """Leave the outcome of a test of the run's own results; a failure becomes a warning too.

    A ``value`` of either sign passes if its size is within the ``limit``. The warning says
    ``where`` it was found, such as "at time 3".
    """
    row = (check, subject, float(value), float(limit), bool(abs(value) <= limit))
    write_result(folder, CHECKS, pl.DataFrame([row], CHECKS.dtypes, orient="row"))
    if not row[-1]:
        failed = f"failed the check '{check}' {where}".rstrip()
        found = f"the discrepancy is {value:.3g}, and at most {limit:.3g} either way is allowed"
        write_warnings(folder, [(subject, f"{failed}: {found}")])
