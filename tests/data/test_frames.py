"""Folding constant columns changes no value, type or order."""

import datetime

import polars as pl
import pytest
from polars.testing import assert_frame_equal, assert_series_equal

from ultimo.data.frames import by_distinct, is_plain, read_frame, write_frame

MIXED = pl.DataFrame(
    {
        "fund": ["a"] * 3,
        "ends_alike": [1.0, 2.0, 1.0],
        "empty": pl.Series([None] * 3, dtype=pl.Date),
        "date": [datetime.date(2026, 9, 30)] * 3,
        "one_missing": ["x", None, "x"],
        "row": pl.Series([7] * 3, dtype=pl.UInt32),
        "not_a_number": [float("nan")] * 3,
    }
)[[0, 1, 2] * 1000]


@pytest.mark.parametrize("rows", [0, 1, 3, 3000])
def test_a_folded_frame_is_the_same_frame(tmp_path, rows):
    frame = MIXED.head(rows)
    write_frame(tmp_path / "part.arrow", frame, fold=True)
    assert_frame_equal(read_frame(tmp_path / "part.arrow"), frame, check_exact=True)


def test_constant_columns_are_not_stored(tmp_path):
    write_frame(tmp_path / "part.arrow", MIXED, fold=True)
    assert not {"empty", "date", "row"} & set(pl.read_ipc_schema(tmp_path / "part.arrow"))


@pytest.mark.parametrize("late", ["m", "a word that the sample lacks ", None])
def test_a_change_of_distinct_texts_is_that_of_all(late):
    values = pl.Series("sex", ["M", " F", None, ""] * 500 + [late])

    def change(texts):
        return texts.str.strip_chars().replace("", None).fill_null("none").replace("m", None)

    assert_series_equal(by_distinct(values, change), change(values))


@pytest.mark.parametrize("odd", ["", " P1", "P1\t", '="1"', "#N/A", "1.2E+15", "Å", "\u20631"])
def test_one_odd_cell_makes_a_long_column_not_plain(odd):
    ids = pl.Series([f"P-{k}" for k in range(2000)] + [None])
    assert is_plain(ids)
    assert not is_plain(ids.scatter(1500, odd))
