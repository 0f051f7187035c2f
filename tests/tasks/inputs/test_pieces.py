"""A portfolio gives the same figures, tables and messages in small pieces as it does whole."""

import gzip

import numpy as np
import polars as pl
import pytest

from harness import value
from support.extracts import HEADER, PRODUCTS, ROW, Extracts
from ultimo import InputError
from ultimo.data import pieces
from ultimo.data.readers import portfolio, table_pieces
from ultimo.data.store import tables
from ultimo.tasks.inputs import cohorts

ROWS = 420

RANDOM = np.random.default_rng(3)
BOOK = pl.DataFrame(
    {
        "policy_id": [f"P{k}" for k in RANDOM.permutation(ROWS)],
        "product": RANDOM.choice(["savings", "life"], ROWS),
        "sex": RANDOM.choice(["M", "F"], ROWS),
        "birth_date": pl.Series(RANDOM.integers(0, 5000, ROWS)).cast(pl.Date),
        "issue_date": pl.Series(RANDOM.integers(17_000, 20_000, ROWS)).cast(pl.Date),
        "term_years": RANDOM.integers(12, 16, ROWS),
        "benefit": RANDOM.uniform(1e4, 1e6, ROWS).round(2),
        "premium": RANDOM.uniform(1e3, 1e4, ROWS).round(2),
        "RATE": RANDOM.choice([1, 2, 3], ROWS),
        "STATUS": RANDOM.choice(["IF", "IF", "IF", "LAPSED", "TEST"], ROWS),
        "EXIT": pl.Series(RANDOM.integers(20_700, 20_740, ROWS)).cast(pl.Date),
        "note": RANDOM.choice(["", "two\nlines", 'a "quote"', "Søren"], ROWS),
    }
).with_columns(term_years=pl.when(pl.col("product") == "savings").then("term_years"))
IGNORE = 'ignore = ["RATE", "STATUS", "EXIT"]\ndimensions = ["note"]'
BY_RATE = f"""{PRODUCTS}
[bases.technical]
interest.effective = {{ column = "rate" }}
rates.mortality = {{ law = "makeham", a = 0.00022, b = 2.7e-6, c = 1.124 }}
"""
SELECTING = """
where = "STATUS <> 'TEST'"
derive.rate = "RATE / 100"
status = { column = "STATUS", in_force = ["IF"], exits = { LAPSED = "surrender" }, date = "EXIT" }
"""


def lines(changed, header=HEADER):
    """A plain extract in which some rows, by their places, are others."""
    rows = [changed.get(k, f"P{k},{ROW}") for k in range(ROWS)]
    return "\n".join([header, *rows, ""])


def in_file(name, content, keys=IGNORE):
    return {name: content}, f'file = "{name}"\n{keys}'


EUROPEAN = BOOK.write_csv(separator=";", decimal_comma=True, date_format="%d.%m.%Y")
BAD_ROWS = {
    3: f"P400,{ROW}",
    150: "P150,savings,40,60",
    290: "P290,savings,forty,60,20,100000,4200",
    291: "",
    410: "P410,pension,40,60,20,-1,4200",
}
STREAMED = {
    "parquet": in_file("a.parquet", BOOK),
    "variants, where and status": (*in_file("a.parquet", BOOK, SELECTING), BY_RATE),
    "the same as text": (BOOK.write_csv(), SELECTING, BY_RATE),
    "packed, in a code page": in_file("a.gz", gzip.compress(EUROPEAN.encode("cp1252"))),
    "unlike files": (
        {"a1.csv": BOOK[:300].write_csv(), "a2.parquet": BOOK[300:].drop("premium", "note")},
        f'file = "a?.*"\n{IGNORE}',
    ),
    "totals": (lines({ROWS - 1: "Total,,,,,100000,4200", 100: "Sum,,,,,1,1"}), ""),
    "bad rows": (lines(BAD_ROWS), ""),
    "rows set aside": (lines(BAD_ROWS), "set_aside_share = 0.1"),
    "a missing column": (lines({}, HEADER.replace("product", "kind")), ""),
    "zeros made blank": (lines({k: f"P{k},{ROW[:-4]}0" for k in (5, 250, 419)}), 'empty = ["0"]'),
}
UNEVEN = {
    "a mark that one piece settles": (
        lines({k: f"P{k},{ROW[:-4]}4.200" for k in range(ROWS)} | {400: f'P400,{ROW[:-4]}"1,5"'}),
        "",
    ),
    "an order that one piece settles": (
        lines(
            {k: f"P{k},life,40,{13 if k == 400 else 1}/02/2020,1000" for k in range(ROWS)},
            "policy_id,product,issue_age,issue_date,benefit",
        ),
        "",
    ),
    "a currency for each half": (
        lines(
            {k: f"P{k},{ROW},{'EUR' if k < 300 else 'USD'}" for k in range(ROWS)},
            f"{HEADER},currency",
        ),
        "",
    ),
    "an open quote": (lines({350: f'"P350,{ROW}'}), ""),
    "two encodings": (
        lines({2: f"Å,{ROW}", 3: f"Ø,{ROW}"}).encode() + f"é,{ROW}\n".encode("cp1252"),
        "",
    ),
}


def outcome(file):
    """All tables and stored inputs of a run, or else its faults."""
    try:
        version = value(file, stages="reserves,means")
    except InputError as error:
        return {"faults": error.faults}
    stored = {path.name: pl.read_parquet(path) for path in version.path.glob("inputs/*.parquet")}
    totals = pl.DataFrame(version.manifest["control_totals"])
    return {**stored, **{name: version.table(name) for name in version.tables}, "totals": totals}


@pytest.mark.parametrize("case", [*STREAMED, *UNEVEN])
def test_small_pieces_change_nothing(tmp_path, monkeypatch, case):
    arguments = (STREAMED | UNEVEN)[case]
    file = Extracts(tmp_path).write(*arguments)
    monkeypatch.setattr(cohorts, "BATCH_SIZE", 150)
    monkeypatch.setattr(tables, "ROWS_A_BATCH", 100)
    whole = outcome(file)

    read_whole, read = [], portfolio.read_portfolio
    monkeypatch.setattr(portfolio, "read_portfolio", lambda *a: read_whole.append(a) or read(*a))
    monkeypatch.setattr(pieces, "PIECE_ROWS", 150)
    monkeypatch.setattr(pieces, "HELD_ROWS", 200)
    monkeypatch.setattr("ultimo.data.frames._SAMPLE", 10)
    monkeypatch.setattr(table_pieces, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(table_pieces, "TOP", 10)
    in_pieces = outcome(file)
    assert in_pieces.keys() == whole.keys()
    for name, table in whole.items():
        assert in_pieces[name].equals(table), name
    if case in STREAMED:
        assert not read_whole
        assert ("faults" in whole) == (case in ("totals", "bad rows", "a missing column"))


def test_pieces_run_across_the_files_of_a_folder(tmp_path, monkeypatch):
    file = Extracts(tmp_path).write(*in_file("a.parquet", BOOK))
    (folder := tmp_path / "parts").mkdir()
    BOOK[:70].cast({"term_years": pl.Float64}).write_parquet(folder / "1.parquet")
    BOOK.clear().write_parquet(folder / "2.parquet")
    BOOK[70:].write_parquet(folder / "3.parquet")
    whole = value(file).table("policy_values")
    monkeypatch.setattr(pieces, "PIECE_ROWS", 200)
    assert value(file, portfolio=folder).table("policy_values").equals(whole)


def test_a_repeated_id_is_found_across_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_ROWS", 100)
    message = Extracts(tmp_path).refused(lines({3: f"P400,{ROW}"}))
    assert message.splitlines()[1:] == [
        f"  policies.csv, row {row} (policy P400), column policy_id, value 'P400': must be unique"
        for row in (5, 402)
    ]


def test_a_part_of_the_book_is_chosen_across_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_ROWS", 100)
    file = Extracts(tmp_path).write(*in_file("a.parquet", BOOK.sort("product")))
    version, chosen = (
        value(file, products="savings"),
        BOOK.sort("product").filter(product="savings"),
    )
    assert version.table("policy_values")["policy_id"].equals(chosen["policy_id"])
    assert version.table("reconciliation").row(0)[1:] == (ROWS, ROWS - len(chosen), len(chosen))
