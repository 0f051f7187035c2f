"""What each stage adds to the reserves of the demo's book, in a warm process.

python benchmarks/stages.py [POLICIES]
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

from measure import seconds

import ultimo
from ultimo.data.examples import DATE, EARLIER_DATE, write_example
from ultimo.data.examples.demo_quarters import write_demo_quarters

STAGES = ("means", "analysis", "movement", "bonus", "savings", "surplus", "stresses")


def main(size: int = 20_000) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        file = write_example("demo", folder)
        write_demo_quarters(folder, EARLIER_DATE, DATE, size)
        run = partial(ultimo.run, file, store=folder / "store", direct=True)
        run(EARLIER_DATE)
        base = seconds(partial(run, DATE, stages="reserves"), 2)
        print(f"The demo's {size:,} policies, files to reserves: {base:.1f} s", flush=True)
        for stage in STAGES:
            both = seconds(partial(run, DATE, stages=f"reserves,{stage}"), 2)
            print(f"{stage} adds {both - base:.1f} s", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
