"""A rate by year of birth gives, in every stage, the results of a twin written another way."""

import re
import shutil

from polars.testing import assert_frame_equal

from harness import ROOT, value

BOOK = ROOT / "tests" / "store" / "all_stages"
YEARS, AGES = range(1920, 2020), range(10, 111)
BY_BIRTH_YEAR = """{ sum = [
    { law = "makeham", b = 5e-6, c = 1.11, age_shift.file = "shifts.csv" },
    { file = "cohorts.csv", kind = "probability" },
] }"""
# Under Makeham's law a shift of s years multiplies b by c^s.
TWIN = f"""{{ sum = [{{ law = "makeham", b = {5e-6 * 1.11**-1.5!r}, c = 1.11 }}, "improved"] }}
improved.file = "plain.csv"
improved.kind = "probability"
improved.improvement = {{ yearly = 0.01, base_year = 2020, steps = "birthday" }}"""


def results(folder, mortality):
    shutil.copytree(BOOK, folder, ignore=shutil.ignore_patterns("store"))
    file = folder / "valuation.toml"
    file.write_text(re.sub(r"(?m)^tariff = .*", f"tariff = {mortality}", file.read_text()))
    rates = {age: 3e-4 + 5e-6 * 1.11**age for age in AGES}
    cohorts = (f"{y},{x},{q * 0.99 ** (y + x - 2020)}" for y in YEARS for x, q in rates.items())
    (folder / "cohorts.csv").write_text("\n".join(["YOB,age,qx", *cohorts]))
    (folder / "plain.csv").write_text("age,qx\n" + "".join(f"{x},{q}\n" for x, q in rates.items()))
    (folder / "shifts.csv").write_text("birth_year,shift\n1920-2019,-1.5\n2020,-4\n")
    value(file, "2026-06-30", stages=["reserves", "means"])
    return value(file)


def test_every_table_equals_the_twins(tmp_path):
    own, twin = results(tmp_path / "own", BY_BIRTH_YEAR), results(tmp_path / "twin", TWIN)
    assert own.table("checks")["passed"].all()
    assert {"movement", "bonus_values", "savings_values", "surplus_moments"} <= set(own.tables)
    for name in sorted(set(own.tables) - {"warnings", "checks"}):
        assert_frame_equal(own.table(name), twin.table(name), rel_tol=1e-7, abs_tol=1e-6)
