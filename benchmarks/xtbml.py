"""Read every XTbML file of the pymort package, and compare the values with pymort's.

pip install pymort
python benchmarks/xtbml.py [EVERY_NTH_FILE]
"""

import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import pymort

from ultimo.data.readers.rate_listing import list_rates
from ultimo.schemas.faults import InputError

MORTALITY = ("Mortality", "CSO", "Life Table", "Group Life")


def expected(tables):
    """pymort's values as sorted (age, value) pairs, with -1 for no age."""
    pairs = []
    for table in tables:
        values = table.Values["vals"].dropna()
        by_age = table.MetaData.AxisDefs[0].AxisName == "Age"
        ages = values.index.get_level_values(0) if by_age else [-1] * len(values)
        pairs += zip(ages, values, strict=True)
    return pairs


def outcome(path, tables, keys):
    """ "read", or the kind of cause for which the file is refused."""
    try:
        rows = list_rates(path, keys).frame
    except InputError as error:
        return re.split(r"[;:,]", re.sub(r"\d+ ", "", error.faults["rule"][0]))[0]
    rows = rows.sort(rows["duration"].is_null(), "age", "duration", "year")
    ours = list(zip(rows["age"].fill_null(-1), rows["value"], strict=True))
    # In the same order, so a value under another duration or year would differ too.
    return "read" if ours == expected(tables) else "DIFFERENT VALUES"


def compare(every=1):
    """Counts of outcomes, for all files and for the mortality tables among them."""
    counts, mortality = Counter(), Counter()
    for path in sorted((Path(pymort.__file__).parent / "table_xml").glob("*.xml"))[::every]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs = pymort.MortXML(path.read_text(encoding="utf-8-sig"))
        tables = theirs.Tables
        result = outcome(path, tables, {})
        if result.startswith("holds"):
            blocks = {outcome(path, [t], {"block": k}) for k, t in enumerate(tables, 1)}
            result = "several tables, " + (
                "each read with block" if blocks == {"read"} else " / ".join(sorted(blocks))
            )
        counts[result] += 1
        if any(word in theirs.ContentClassification.ContentType for word in MORTALITY):
            mortality[result] += 1
            if result != "read" and "-v" in sys.argv:
                print(path.name, result, [t.MetaData.TableDescription[:90] for t in tables][:2])
    return counts, mortality


if __name__ == "__main__":
    counts, mortality = compare(int(sys.argv[1]) if sys.argv[1:] else 1)
    print(f"{counts.total():,} files, of which {mortality.total():,} mortality")
    for result, count in counts.most_common():
        print(f"{count:6,} {mortality[result]:6,}  {result}")
    sys.exit(any("DIFFERENT" in result for result in counts))
