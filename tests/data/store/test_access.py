"""A store that cannot be written is refused before anything is valued."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from harness import DATE, ROOT, cli, example, value

# Permissions do not bind root, so there the commands run without the capability that lifts them.
UNPRIVILEGED = ["setpriv", "--inh-caps=-dac_override", "--bounding-set=-dac_override"]
COMMANDS = """
import dataclasses, json, sys
from harness import cli
commands = json.loads(sys.argv[1])
print(json.dumps({name: dataclasses.asdict(cli(*each)) for name, each in commands.items()}))
"""
READ_ONLY = {"root": "", "lock": ".lock", "name": "textbook", "date": f"textbook/{DATE}"}


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    """The outcomes of commands on stores of which one part is read-only, by the case's name."""
    if os.name == "nt" or (os.geteuid() == 0 and not shutil.which("setpriv")):
        pytest.skip("permissions cannot be made to bind this user")
    folder = tmp_path_factory.mktemp("access")
    file = example(folder, "textbook")
    value(file, stages="reserves")
    (folder / "store" / ".lock").touch()
    for case, part in READ_ONLY.items():
        path = shutil.copytree(folder / "store", folder / case) / part
        path.chmod(path.stat().st_mode & 0o555)
    run = ["run", str(file), "--direct", "--stages", "reserves", "--date"]
    commands = {
        **{case: [*run, DATE, "--store", f"../{case}"] for case in ("root", "lock", "date")},
        "name": [*run, "2026-12-31", "--store", "../name"],
        "new": [*run, DATE, "--store", "new/store"],
        "rerun": ["rerun", "--direct", "--store", "."],
        "approve": ["approve", "--unofficial", "--store", "."],
        "serve": ["serve", str(file), "--store", "."],
        "validate": ["validate", str(file), "--date", DATE],
        "show": ["show", "--store", "."],
        "check": ["check", "--store", "."],
        "another date": [*run, "2026-12-31", "--store", "../date"],
    }
    command = [sys.executable, "-c", COMMANDS, json.dumps(commands)]
    done = subprocess.run(
        [*UNPRIVILEGED, *command] if os.geteuid() == 0 else command,
        cwd=folder / "root",
        env={**os.environ, "PYTHONPATH": str(ROOT / "tests")},
        capture_output=True,
        text=True,
        timeout=300,
    )
    if done.stderr.startswith("setpriv:"):
        pytest.skip(done.stderr)
    assert done.returncode == 0, done.stderr
    assert not list(folder.rglob(".trial-*"))
    return json.loads(done.stdout)


@pytest.mark.parametrize("case", [*READ_ONLY, "new", "rerun", "approve", "serve"])
def test_it_is_refused_at_once(ran, case):
    assert ran[case]["code"] == 2
    assert "the store cannot be written (Permission denied: " in ran[case]["err"]
    assert "ingest" not in ran[case]["err"]


@pytest.mark.parametrize("case", ["validate", "show", "check", "another date"])
def test_what_need_not_write_there_goes_on(ran, case):
    assert ran[case]["code"] == 0, ran[case]["err"]


def test_a_file_in_the_way_of_the_version_is_refused_at_once(tmp_path):
    file = example(tmp_path, "textbook")
    (tmp_path / "store").mkdir()
    (tmp_path / "store" / "textbook").touch()
    ran = cli("run", file, "--date", DATE, "--direct", "--store", tmp_path / "store")
    assert (ran.code, "ingest" in ran.err) == (2, False)
    assert "textbook: is a file" in ran.err
