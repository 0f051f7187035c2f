"""An edit to anything that a kernel is compiled from is never met by old machine code."""

import shutil
import subprocess
import sys

from harness import ROOT

PROGRAM = """
from ultimo.engine.numerics.caller import doubled
print(doubled(1.0), sum(doubled.stats.cache_hits.values()))
"""
CALLER = """
from ultimo.engine.numerics.callee import shifted
from ultimo.engine.numerics.compiling import kernel

@kernel
def doubled(x):
    return 2 * shifted(x)
"""
CALLEE = """
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.constants import (
    SHIFT,
)

@kernel
def shifted(x):
    return x + SHIFT
"""


def test_a_constant_two_imports_away_is_part_of_the_cache_key(tmp_path):
    folder = tmp_path / "ultimo/engine/numerics"
    folder.mkdir(parents=True)
    for package in (folder, folder.parent, folder.parents[1]):
        (package / "__init__.py").touch()
    shutil.copy(ROOT / "engine/numerics/compiling.py", folder)
    (folder / "caller.py").write_text(CALLER)
    (folder / "callee.py").write_text(CALLEE)

    def run(shift):
        (folder / "constants.py").write_text(f"SHIFT = {shift}")
        command = [sys.executable, "-B", "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert [run(1), run(1), run(4)] == [["4.0", "0"], ["4.0", "1"], ["10.0", "0"]]
