"""Time and memory of reading and validating a large portfolio, each in a process of its own.

    python benchmarks/reading.py [FORM POLICIES]    FORM: csv, danish_csv or parquet

The book is the demo's, repeated with new ids. The time runs from the start of the process until
the policies are checked against the products and tables and stored.
"""

import datetime
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

DATE = datetime.date(2026, 9, 30)
CASES = [("csv", 5_000_000), ("danish_csv", 5_000_000), ("parquet", 10**6), ("parquet", 10**7)]


def write(folder, form, size):
    import polars as pl

    from ultimo.data.examples import write_example

    write_example("demo", folder)
    book = pl.read_parquet(folder / "portfolio-2026Q3.parquet")
    book = book[pl.int_range(int(size), eager=True) % len(book)].with_columns(
        policy_id=pl.int_range(pl.len()).cast(pl.String).str.zfill(10)
    )
    if form == "parquet":
        book.write_parquet(folder / "book")
    elif form == "csv":
        book.write_csv(folder / "book")
    else:
        book.write_csv(folder / "book", separator=";", decimal_comma=True, date_format="%d-%m-%Y")


def read(folder, form, size):
    from ultimo.data.readers.valuation_file import read_settings
    from ultimo.tasks.inputs.ingest import ingest

    file = folder / "valuation.toml"
    ingest(Path(tempfile.mkdtemp(dir=folder)), read_settings(file), file, DATE, folder / "book")
    used = resource.getrusage(resource.RUSAGE_SELF)
    peak = used.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    print(f"{form}, {int(size):,} policies: {used.ru_utime + used.ru_stime:.1f} s of CPU,", end=" ")
    print(f"{peak:.2f} GB,", end=" ", flush=True)


def measure(form, size):
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, __file__, "write", folder, form, str(size)], check=True)
        start = time.perf_counter()
        subprocess.run([sys.executable, __file__, "read", folder, form, str(size)], check=True)
        print(f"{time.perf_counter() - start:.1f} s elapsed", flush=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case [step, folder, form, size]:
            {"write": write, "read": read}[step](Path(folder), form, size)
        case [form, size]:
            measure(form, size)
        case _:
            for case in CASES:
                measure(*case)
