"""Valuing a tiny book with and without one key, to see what the key does."""

import copy
import datetime
import json
from dataclasses import dataclass, field

import polars as pl
from polars.testing import assert_frame_equal

import ultimo
from harness import DATE, write_policies
from ultimo.flows import plan
from ultimo.flows.executor import open_executor
from ultimo.tasks.runtime.request import Request

LAW = {"law": "makeham", "a": 0.002, "b": 3e-5, "c": 1.1}
OWN_STATES = {
    "states": ["healthy", "ill", "dead"],
    "transitions": [
        {"source": "healthy", "target": "ill", "rate": "disability"},
        {"source": "healthy", "target": "dead", "rate": "mortality"},
        {"source": "ill", "target": "dead", "rate": "disabled_mortality"},
    ],
    "annuities": [{"states": ["ill"], "amount": 0.1}, {"category": "premium"}],
    "lump_sums": [{}],
    "transition_sums": [{}],
}
BOTH = ("endowment", "own states")
_FURTHER_RATES = {"disability": {"intensity": 0.02}, "disabled_mortality": {"intensity": 0.05}}


@dataclass(frozen=True)
class Trial:
    """The key at ``path`` is set to ``value``, in the tiny book with the changes ``given``.

    A path leads into the valuation file, or is ``column.NAME`` for a column of the portfolio, or
    ``files.NAME`` for the content of a file. The product ``p`` is a template or has its own
    states. With ``flagged``, a refusal or a warning that names the key is as good as an effect.
    """

    path: str
    value: object
    product: str = "endowment"
    given: dict = field(default_factory=dict)
    flagged: bool = False

    @property
    def key(self):
        return self.path.rpartition(".")[2]

    def book(self, *, changed):
        """The settings, columns and files, without the trial's change or with it."""
        book = _tiny_book(self.product)
        for path, value in [*self.given.items(), *[(self.path, self.value)] * changed]:
            _put(book, path, copy.deepcopy(value))
        return book


def _tiny_book(product):
    rates = {"mortality": {"male": dict(LAW), "female": {**LAW, "b": 2e-5}}}
    if product in ("own states", "disability_annuity", "income_protection", "pension"):
        rates |= copy.deepcopy(_FURTHER_RATES)
    own = copy.deepcopy(OWN_STATES) if product == "own states" else {"template": product}
    return {
        "name": "test",
        "stages": ["reserves"],
        "portfolio": {"file": "portfolio.csv"},
        "bases": {
            "technical": {"interest": {"effective": 0.02}, "rates": rates},
            "market": {"extends": "technical", "interest": {"effective": 0.03}},
        },
        "products": {"p": own},
        "files": {},
        "column": {
            "policy_id": ["P1", "P2"],
            "product": "p",
            "sex": "M",
            "issue_age": 60.6,
            "duration_months": [0, 29],
            "term_years": 8,
            "benefit": 1000,
        },
    }


def _put(book, path, value):
    *parents, last = path.split(".", 1 if path.startswith("files.") else -1)
    for name in parents:
        book = book[int(name)] if isinstance(book, list) else book.setdefault(name, {})
    if value is None:
        book.pop(last, None)
    else:
        book[last] = value


def _toml(value):
    if isinstance(value, dict):
        pairs = (f'"{key}" = {_toml(item)}' for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return value.isoformat() if isinstance(value, datetime.date) else json.dumps(value)


def write_book(folder, book):
    """Write the valuation file, the portfolio and the other files; return the valuation file."""
    folder.mkdir(parents=True, exist_ok=True)
    settings = {key: v for key, v in book.items() if key not in ("column", "files")}
    file = folder / "valuation.toml"
    file.write_text("".join(f"{k} = {_toml(v)}\n" for k, v in settings.items()))
    columns = {k: v if isinstance(v, list) else [v, v] for k, v in book["column"].items()}
    write_policies(folder, columns)
    for name, content in book["files"].items():
        if callable(content):
            content(folder / name)
        else:
            (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return file


@dataclass(frozen=True)
class Outcome:
    """A run's result tables and warnings, or the message with which it was refused."""

    tables: dict = field(default_factory=dict)
    warnings: frozenset = frozenset()
    refusal: str = ""

    def has_the_results_of(self, other):
        if self.tables.keys() != other.tables.keys():
            return False
        try:
            for name, table in self.tables.items():
                assert_frame_equal(table, other.tables[name], rel_tol=1e-11, abs_tol=1e-11)
        except AssertionError:
            return False
        return True


def outcome_of(file, store):
    """Run the file's stages as a valuation does, but publish nothing."""
    try:
        with open_executor() as executor:
            book = plan.prepare(Request.of(file, DATE, store=store), executor)
            parts = {}
            for output in [book.inputs, *plan.run_stages(book, executor)]:
                for name in output.tables:
                    parts.setdefault(name, []).append(output.table(name))
            warnings = [row for part in parts.pop("warnings", []) for row in part.rows()]
            warnings += plan.run_warnings(book)
    except ultimo.InputError as error:
        return Outcome(refusal=str(error).replace(str(file.parent), ""))
    tables = {name: pl.concat(frames, how="diagonal_relaxed") for name, frames in parts.items()}
    if "policy_values" in tables:  # which repeats these inputs, whether or not they are used
        tables["policy_values"] = tables["policy_values"].drop("benefit", "premium", "count")
    return Outcome(tables, frozenset(": ".join(warning) for warning in warnings))
