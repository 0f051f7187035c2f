"""What the stages savings and stresses add to a run of the demo's valuation file.

python benchmarks/savings.py [POLICIES]
"""

import datetime
import sys
import tempfile
import time
from pathlib import Path

from measure import DATE

import ultimo
from ultimo.data.examples import write_example
from ultimo.data.examples.demo_book import demo_portfolio


def main(size: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        file = write_example("demo", folder)

        def cpu_seconds(policies: int, stages: str) -> float:
            portfolio = folder / "policies.parquet"
            demo_portfolio(datetime.date.fromisoformat(DATE), policies).write_parquet(portfolio)
            start = time.process_time()
            ultimo.run(
                file, DATE, portfolio=portfolio, store=folder / "store", stages=stages, direct=True
            )
            return time.process_time() - start

        cpu_seconds(200, "reserves,savings,stresses")  # compiles
        base = min(cpu_seconds(size, "reserves") for _ in range(2))
        print(f"{size:,} policies, input to reserves: {base:.1f} s of CPU", flush=True)
        for stage in ("savings", "stresses"):
            print(f"{stage} adds {cpu_seconds(size, f'reserves,{stage}') - base:.1f} s", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20_000)
