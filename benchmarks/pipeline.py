"""A million simple policies from files to a version, beside Polars' reading and writing alone.

python benchmarks/pipeline.py
"""

import sys
import tempfile
from pathlib import Path

import polars as pl
from measure import DATE, ULTIMO, in_turns, process
from term_book import draw_policies, write_valuation

import ultimo

MILLION = 1_000_000
POLARS_ALONE = """
import polars as pl
pl.read_parquet(r"{folder}/policies.parquet")
values = pl.read_ipc(r"{values}")
values.write_ipc(r"{folder}/out.arrow", compat_level=pl.CompatLevel.oldest())
values.write_parquet(r"{folder}/out.parquet")
"""


def floor(folder: Path) -> None:
    file = write_valuation(folder, draw_policies(MILLION))

    def in_process():
        return ultimo.run(file, DATE, store=folder / "store", stages="reserves", direct=True)

    script = POLARS_ALONE.format(folder=folder, values=in_process().path / "policy_values.arrow")
    work, written = "A million BasicTerm_ME policies, reserves", folder / "out.parquet"
    exec(script)
    assert pl.read_parquet(written).equals(in_process().table("policy_values"))
    ours, theirs = in_turns(in_process, lambda: exec(script), turns=5)
    figures = f"{ours:.2f} s; Polars {theirs:.2f} s; {ours / theirs:.1f} times as long"
    print(f"{work}, in a warm process: {figures}", flush=True)
    options = ("--date", DATE, "--store", folder / "store", "--stages", "reserves", "--direct")
    whole, alone = process(*ULTIMO, "run", file, *options), process(sys.executable, "-c", script)
    figures = f"{whole}; Polars {alone}; {whole.seconds / alone.seconds:.1f} times as long"
    print(f"{work}, with start-up: {figures}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        floor(Path(scratch))
