from harness import ROOT
from ultimo.schemas.dictionary import data_dictionary


def test_the_data_dictionary_is_current():
    remedy = "run: python -m ultimo.schemas.dictionary docs/output-tables.md"
    assert (ROOT / "docs/output-tables.md").read_text(encoding="utf-8") == data_dictionary(), remedy
