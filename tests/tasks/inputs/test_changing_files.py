"""Inputs that change during a run: the manifest's checksums are those of the bytes valued."""

import hashlib

import polars as pl
import pytest

import ultimo
from harness import valuation, value
from ultimo.data.readers import changing_files
from ultimo.data.readers.files import content_hash
from ultimo.tasks.inputs import ingest

SETTINGS = """
stages = ["reserves"]
products.savings.template = "pure_endowment"
bases.technical.interest = { file = "curve.csv", compounding = "effective" }
bases.technical.rates.mortality = { file = "mortality.csv", kind = "probability" }
"""
POLICY = {"product": "savings", "issue_age": 40, "duration_months": 6, "term_years": 2}


def mortality(rate):
    return "age,q\n" + "".join(f"{age},{rate}\n" for age in range(30, 60))


def policies(benefit, policy_id="P1"):
    return pl.DataFrame([{"policy_id": policy_id, **POLICY, "benefit": benefit, "premium": 0}])


def reserve(benefit=1000, q=0.01, interest=0.02):
    """The benefit, for survival and interest over the year and a half that is left."""
    return pytest.approx(benefit * ((1 - q) / (1 + interest)) ** 1.5, rel=1e-9)


def total(version):
    return version.manifest["control_totals"]["technical_reserve"]


def checksum(version, path):
    entries = version.manifest["inputs"].values()
    return next(entry["sha256"] for entry in entries if entry["file"] == str(path))


def deliver(path, text):
    """Rename a new file into place, as the manual asks."""
    path.with_suffix(".new").write_text(text)
    path.with_suffix(".new").replace(path)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "mortality.csv").write_text(mortality(0.01))
    (tmp_path / "curve.csv").write_text("term,rate\n1,0.02\n10,0.02\n")
    return valuation(tmp_path, SETTINGS, policies(1000))


@pytest.fixture
def once_parsed(monkeypatch):
    """Make a change just after a path has been parsed, which is before its checksum is taken."""

    def arrange(path, change, times=1):
        entry, left = ingest.entry_of, [change] * times

        def changing(source, stored):
            if source == path and left:
                left.pop()()
            return entry(source, stored)

        monkeypatch.setattr(ingest, "entry_of", changing)

    return arrange


@pytest.mark.parametrize("write", [deliver, lambda path, text: path.write_text(text)])
@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("portfolio.csv", policies(2000).write_csv(), reserve(benefit=2000)),
        ("mortality.csv", mortality(0.03), reserve(q=0.03)),
        ("curve.csv", "term,rate\n1,0.04\n10,0.04\n", reserve(interest=0.04)),
    ],
    ids=["portfolio", "rates", "curve"],
)
def test_the_checksum_is_that_of_the_file_valued(file, once_parsed, write, name, text, expected):
    path = file.with_name(name)
    once_parsed(path, lambda: write(path, text))
    version = value(file)
    assert total(version) == expected
    assert checksum(version, path) == hashlib.sha256(text.encode()).hexdigest()


@pytest.mark.parametrize(
    ("change", "benefit"),
    [
        (lambda folder: policies(5000).write_parquet(folder / "a.parquet"), 5300),
        (lambda folder: policies(20, "P3").write_parquet(folder / "c.parquet"), 1320),
        (lambda folder: (folder / "b.parquet").unlink(), 1000),
    ],
    ids=["replaced", "added", "removed"],
)
def test_so_is_that_of_a_folder(file, once_parsed, change, benefit):
    folder = file.with_name("parts")
    folder.mkdir()
    policies(1000).write_parquet(folder / "a.parquet")
    policies(300, "P2").write_parquet(folder / "b.parquet")
    once_parsed(folder, lambda: change(folder))
    version = value(file, portfolio=folder)
    assert total(version) == reserve(benefit)
    assert checksum(version, folder) == content_hash(folder)


def test_an_old_file_is_watched_by_its_stamp_alone(file, once_parsed, monkeypatch):
    monkeypatch.setattr(changing_files, "_CLOCK_SECONDS", -3600)
    path = file.with_name("portfolio.csv")
    once_parsed(path, lambda: deliver(path, policies(2000).write_csv()))
    assert total(value(file)) == reserve(2000)


def test_a_new_file_is_watched_where_its_stamp_does_not_move(file, once_parsed, monkeypatch):
    path = file.with_name("portfolio.csv")
    stamps = changing_files._stamps([path])
    monkeypatch.setattr(changing_files, "_stamps", lambda paths: stamps)
    once_parsed(path, lambda: path.write_text(policies(2000).write_csv()))
    assert total(value(file)) == reserve(2000)


def test_a_file_that_keeps_changing_or_goes_is_refused(file, once_parsed):
    path, benefits = file.with_name("portfolio.csv"), iter([2000, 3000, 4000])
    once_parsed(path, lambda: deliver(path, policies(next(benefits)).write_csv()), times=3)
    with pytest.raises(ultimo.InputError, match=r"portfolio\.csv.*keeps changing"):
        value(file)
    once_parsed(path, lambda: path.rename(path.with_suffix(".old")))
    with pytest.raises(ultimo.InputError, match=r"portfolio\.csv.*does not exist"):
        value(file)
    assert not list(file.parent.glob("store/*/*/v*"))


def test_the_settings_on_record_are_those_valued(file, once_parsed):
    edited = file.read_text().replace('kind = "probability"', 'kind = "probability", scale = 2')
    once_parsed(file.with_name("portfolio.csv"), lambda: deliver(file, edited))
    for scale in (1, 2):
        version = value(file)
        rates = version.manifest["settings"]["bases"]["technical"]["rates"]
        assert (rates["mortality"]["scale"], total(version)) == (scale, reserve(q=0.01 * scale))


def test_no_checkpoint_of_one_file_serves_the_other(file, once_parsed, monkeypatch, tmp_path):
    monkeypatch.setenv("ULTIMO_CACHE", str(tmp_path / "cache"))
    path = file.with_name("mortality.csv")
    once_parsed(path, lambda: deliver(path, mortality(0.03)))
    value(file)
    again = value(file)
    assert again.manifest["run"]["tasks_reused"] > 0
    assert total(again) == reserve(q=0.03)
    deliver(path, mortality(0.01))
    assert total(value(file)) == reserve(q=0.01)
