"""CPU time of the stage analysis on the demo's book, beside that of reserves and means."""

import os
import tempfile
import time
from pathlib import Path

import ultimo
from ultimo.data.examples import write_example

DATE = "2026-09-30"


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        file = write_example("demo", folder)
        for attempt in ("first run", "second run"):
            for stages in ("reserves,means", "analysis"):
                os.environ["ULTIMO_CACHE"] = tempfile.mkdtemp(dir=folder)
                start = time.process_time()
                version = ultimo.run(file, DATE, store=folder / "store", stages=stages, direct=True)
                print(f"{stages}, {attempt}: {time.process_time() - start:.1f} s of CPU")
        policies, worst = len(version.table("policy_terms")), version.table("checks")["value"].max()
        print(f"{policies:,} policies; the largest share unexplained is {worst:.1e}")


if __name__ == "__main__":
    main()
