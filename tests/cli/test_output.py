"""What the commands write: any letter under any code page, and no formulas for spreadsheets."""

import contextlib
import io
import os
import subprocess
import sys

import polars as pl
import pytest

from harness import DATE, cli, valuation, value
from ultimo.cli.app import main

SETTINGS = """
stages = ["reserves"]
products.endowment.template = "endowment"
bases.technical.interest.effective = 0.02
bases.technical.rates.mortality = { law = "makeham", a = 0.00022, b = 2.7e-6, c = 1.124 }
"""
POLICY = {"product": "endowment", "issue_age": 40, "duration_months": 24, "term_years": 10}
BOOK = [{**POLICY, "policy_id": f, "fund": f, "benefit": 1000} for f in ("Sønder", "Łódź")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A folder with a Polish name, and in it a valuation and its store."""
    file = valuation(tmp_path_factory.mktemp("output") / "Łódź", SETTINGS, BOOK)
    value(file)
    return file.parent


class Terminal(io.BytesIO):
    def isatty(self):
        return True


def in_code_page(*arguments, device=io.BytesIO):
    """The exit code, and the bytes of standard output and error, which start as cp1252."""
    out, err = (io.TextIOWrapper(device(), "cp1252", write_through=True) for _ in range(2))
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as stop,
    ):
        main([str(argument) for argument in arguments])
    assert (out.encoding, err.encoding) == ("cp1252", "cp1252")
    return stop.value.code, out.buffer.getvalue(), err.buffer.getvalue()


def test_a_published_run_exits_with_0_under_a_code_page(folder):
    ran = subprocess.run(
        [sys.executable, "-m", "ultimo", "run", "valuation.toml", "--date", DATE, "--direct"],
        cwd=folder,
        env={**os.environ, "PYTHONIOENCODING": "cp1252"},
        capture_output=True,
    )
    assert ran.returncode == 0, ran.stderr
    assert "Łódź   " in ran.stdout.decode()


@pytest.mark.parametrize(
    "command", ["show", "show policy_values", "explain Łódź", "report", "approve --by Łódź"]
)
def test_redirected_output_is_utf8(folder, command):
    code, out, _ = in_code_page(*command.split(), "--store", folder / "store")
    assert code == 0
    assert "Łódź" in out.decode()


def test_so_is_csv(folder):
    arguments = ("show", "policy_values", "--format", "csv", "--store", folder / "store")
    _, out, _ = in_code_page(*arguments)
    assert pl.read_csv(out)["fund"].to_list() == ["Sønder", "Łódź"]


@pytest.mark.parametrize("arguments", [("validate", "Łódź.toml", "--date", DATE), ("Łódź",)])
def test_so_are_errors(arguments):
    code, _, err = in_code_page(*arguments)
    assert code == 2
    assert "Łódź" in err.decode()


def test_a_terminal_keeps_its_encoding(folder):
    code, out, _ = in_code_page("show", "--store", folder / "store", device=Terminal)
    assert code == 0
    assert "Sønder" in out.decode("cp1252")
    assert r"\u0141ód\u017a" in out.decode("cp1252")


def test_the_faults_file_holds_no_formulas(tmp_path, monkeypatch):
    rows = [{**POLICY, "policy_id": f"=1+{k}", "benefit": "@SUM(A1)"} for k in range(25)]
    monkeypatch.chdir(tmp_path)
    assert cli("run", valuation(tmp_path, SETTINGS, rows), "--date", DATE, "--direct").code == 2
    faults = pl.read_csv("ultimo-faults.csv")
    assert faults["policy_id"].to_list() == [f"'=1+{k}" for k in range(25)]
    assert set(faults["value"]) == {"'@SUM(A1)"}
