"""The wheel holds everything, and works outside a clone and within one."""

import datetime
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from harness import DATE, ROOT, example
from support.books import eventually
from ultimo.tasks.schedule import last_quarter_end

FOLDERS = ("data", "engine", "flows", "schemas", "tasks")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The unpacked wheel, built from a copy so that no earlier build can fill its gaps."""
    folder = tmp_path_factory.mktemp("wheel")
    for name in (*FOLDERS, "ultimo"):
        shutil.copytree(
            ROOT / name, folder / "source" / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder / "source")
    build = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "--outdir",
        folder,
        folder / "source",
    ]
    subprocess.run(build, check=True, capture_output=True, cwd=folder)
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder / "site")
    return folder / "site"


def files(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {
        path.relative_to(folder).as_posix() for path in found if "__pycache__" not in path.parts
    }


def test_the_wheel_holds_every_file_of_the_source(installed):
    source = files(ROOT / "ultimo") | {
        f"{name}/{file}" for name in FOLDERS for file in files(ROOT / name)
    }
    assert files(installed / "ultimo") == source
    assert [path.name for path in installed.iterdir() if path.suffix != ".dist-info"] == ["ultimo"]


def test_an_example_runs_from_the_wheel(installed, tmp_path):
    def python(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(installed)}
        ran = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert ran.returncode == 0, ran.stderr
        return ran.stdout

    assert str(installed) in python("-c", "import ultimo.data as data; print(data.__file__)")
    python("-m", "ultimo", "init", "book", "--example", "textbook")
    python("-m", "ultimo", "run", "book/valuation.toml", "--date", DATE, "--direct")
    assert "2026-09-30" in python("-m", "ultimo", "versions")


def python_with(folder, *packages):
    """A new Python with this one's libraries and ``packages``, but no editable installation."""
    venv.create(folder, symlinks=os.name != "nt")
    paths = sysconfig.get_paths("venv", {"base": folder, "platbase": folder})
    listed = [*map(str, packages), *(entry for entry in sys.path if entry.endswith("-packages"))]
    Path(paths["purelib"], "packages.pth").write_text("\n".join(listed))
    return Path(paths["scripts"], "python")


@pytest.mark.parametrize("is_installed", [True, False])
def test_python_started_in_a_clone_imports_every_part(installed, tmp_path, is_installed):
    clone = installed.with_name("source")
    python = python_with(tmp_path, *[installed] * is_installed)
    script = (
        "import importlib, ultimo\n"
        f"for part in {FOLDERS}: print(importlib.import_module('ultimo.' + part).__path__[0])\n"
        "print(ultimo.engine.Contract.__name__, ultimo.run.__name__)"
    )
    ran = subprocess.run([python, "-c", script], cwd=clone, capture_output=True, text=True)
    home = installed / "ultimo" if is_installed else clone
    expected = [*(str(home / name) for name in FOLDERS), "Contract run"]
    assert ran.stdout.splitlines() == expected, ran.stderr


@pytest.mark.skipif(os.name == "nt", reason="uses POSIX signals")
def test_serve_started_in_a_clone_values_its_due_quarter(installed, tmp_path):
    quarter = last_quarter_end(datetime.date.today() - datetime.timedelta(days=3))
    file = example(tmp_path / "book", "textbook", append=f"[schedule]\nfirst_date = {quarter}")
    python, log, store = python_with(tmp_path / "python", installed), tmp_path / "log", tmp_path
    # With -P the working folder is off the path, as it is for the command itself.
    command = [python, "-P", "-m", "ultimo", "serve", file, "--port", "0", "--store", store]
    with log.open("w") as output:
        process = subprocess.Popen(
            command,
            cwd=installed.with_name("source"),
            env={**os.environ, "PREFECT_HOME": str(tmp_path / "prefect")},
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    latest = store / "textbook" / str(quarter) / "latest.json"
    try:
        eventually(
            lambda: latest.exists() or "Traceback" in log.read_text() or process.poll() is not None
        )
        assert latest.exists(), log.read_text()
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)  # its server ends with it
            process.wait()
