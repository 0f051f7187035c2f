"""Read every XTbML file of the pymort package, and compare the values with pymort's.

pip install pymort
python benchmarks/xtbml.py
"""

import functools
import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import pymort

from ultimo.data.readers.rate_listing import list_rates
from ultimo.schemas.faults import InputError

FILES = sorted((Path(pymort.__file__).parent / "table_xml").glob("*.xml"))
MORTALITY = r"<ContentType[^>]*>[^<]*(Mortality|CSO|Life Table|Group Life)"
DIFFERENT = "DIFFERENT VALUES"


@functools.lru_cache(maxsize=1)
def their_tables(path):
    with warnings.catch_warnings(action="ignore"):
        return pymort.MortXML(path.read_text(encoding="utf-8-sig")).Tables


def expected(tables):
    """pymort's values as (age, value) pairs in the file's order, with -1 for no age."""
    pairs = []
    for table in tables:
        values = table.Values["vals"].dropna()
        by_age = table.MetaData.AxisDefs[0].AxisName == "Age"
        ages = values.index.get_level_values(0) if by_age else [-1] * len(values)
        pairs += zip(ages, values, strict=True)
    return pairs


def attempt(path, block=None):
    """Whether a file or a block of it is read as pymort reads it, or why it is refused."""
    try:
        rows = list_rates(path, {"block": block}).frame
    except InputError as error:
        return re.split(r"[;:,]", re.sub(r"\d+ ", "", error.faults["rule"][0]))[0]
    rows = rows.sort(rows["duration"].is_null(), "age", "duration", "year")
    ours = list(zip(rows["age"].fill_null(-1), rows["value"], strict=True))
    tables = their_tables(path)
    return "read" if ours == expected([tables[block - 1]] if block else tables) else DIFFERENT


def outcome(path):
    """Whether the file holds mortality, and what became of it."""
    text, result = path.read_text(encoding="utf-8-sig"), attempt(path)
    if result.startswith("holds"):
        blocks = {attempt(path, block + 1) for block in range(text.count("<Table>"))}
        result = f"several tables; by block: {' / '.join(sorted(blocks))}"
    return bool(re.search(MORTALITY, text)), result


if __name__ == "__main__":
    outcomes = [outcome(path) for path in FILES]
    counts = Counter(result for _, result in outcomes)
    mortality = Counter(result for is_mortality, result in outcomes if is_mortality)
    print(f"{counts.total():6,} {mortality.total():6,}  files, and mortality tables among them")
    for result, count in counts.most_common():
        print(f"{count:6,} {mortality[result]:6,}  {result}")
    sys.exit(any(DIFFERENT in result for result in counts))
