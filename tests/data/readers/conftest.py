import io

import polars as pl
import pytest

from harness import DATE, cli, example
from ultimo.data.readers.portfolio import read_portfolio
from ultimo.data.readers.valuation_file import read_settings
from ultimo.schemas.inputs import RATES


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    """A long list of faults is saved in the working folder."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def rates():
    """What ``ultimo rates`` prints, as values by (age, duration, year, sex)."""

    def rates(*arguments):
        ran = cli("rates", *arguments)
        assert ran.code == 0, ran.err
        assert ran.out.startswith("age,duration,year,sex,value\n")
        rows = pl.read_csv(io.StringIO(ran.out), schema=RATES.dtypes).rows()
        return {row[:4]: row[4] for row in rows}

    return rates


@pytest.fixture
def refused():
    """The message of a command that must stop for bad input."""

    def refused(*arguments):
        ran = cli(*arguments)
        assert ran.code == 2, ran
        assert not ran.out
        return ran.err.removeprefix("ingest and validate ...\n")

    return refused


@pytest.fixture
def textbook(tmp_path):
    """The textbook example with further [portfolio] keys, and the text of its portfolio."""

    def textbook(portfolio=None, keys="", **changes):
        line = 'file = "portfolio.csv"'
        changes["replace"] = {line: f"{line}\n{keys}", **changes.get("replace", {})}
        folder = tmp_path / f"case{len(list(tmp_path.glob('case*')))}"
        file = example(folder, "textbook", **changes)
        if portfolio is not None:
            content = portfolio.encode() if isinstance(portfolio, str) else portfolio
            (folder / "portfolio.csv").write_bytes(content)
        return file

    return textbook


@pytest.fixture
def policies(textbook):
    """A portfolio as it is read, which must be without fault."""

    def policies(path, keys=""):
        parsed = read_portfolio(read_settings(textbook(keys=keys)), path)
        assert not parsed.faults, parsed.faults
        return parsed.frame.drop("row")

    return policies


@pytest.fixture
def faults(refused, tmp_path):
    """The message of a run that must be refused, and leave nothing in its store."""

    def faults(file, *flags):
        store = tmp_path / "store"
        message = refused("run", file, "--date", DATE, "--store", store, "--direct", *flags)
        assert not [path for path in store.rglob("*") if path.is_file()]
        return message

    return faults
