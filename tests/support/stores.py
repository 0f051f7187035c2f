import shutil

import pytest

import ultimo
from harness import example

STRESS = "[stresses.heavy]\nscale = { mortality = 1.5 }"


@pytest.fixture(scope="session")
def history(tmp_path_factory):
    """The textbook at two dates. At the second, v0001 and v0002 are official and the rest not."""
    folder = tmp_path_factory.mktemp("history")
    stages = {'stages = ["reserves"]': 'stages = ["reserves", "means"]'}
    file = example(folder / "book", "textbook", replace=stages, append=STRESS)
    options = {"store": folder / "store", "direct": True}
    ultimo.run(file, "2026-06-30", **options)
    ultimo.run(file, "2026-09-30", **options)
    file.write_text(file.read_text().replace("effective = 0.05", "effective = 0.04"))
    portfolio = file.with_name("portfolio.csv")
    changed = portfolio.read_text().replace("T1,", "T2,").replace("100000,1370", "100000,1400")
    portfolio.write_text(changed)
    ultimo.run(file, "2026-09-30", reason="Interest corrected", **options)
    ultimo.run(file, "2026-09-30", stages="reserves", **options)
    ultimo.run(file, "2026-09-30", stress="heavy", **options)
    return folder / "store"


@pytest.fixture
def store(history, tmp_path):
    """A copy of the history that a test may change."""
    return shutil.copytree(history, tmp_path / "store", copy_function=shutil.copyfile)
