"""The wheel holds everything, and works outside the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from harness import DATE, ROOT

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
