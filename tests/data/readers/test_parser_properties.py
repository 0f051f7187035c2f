"""Whatever is written is read back, and whatever is damaged is refused without a crash."""

import contextlib
import csv
import datetime
import io
import itertools
from pathlib import Path

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ultimo.data.readers.dates import DateColumn
from ultimo.data.readers.delimited import read_delimited
from ultimo.data.readers.numbers import NumberColumn
from ultimo.data.readers.portfolio import read_portfolio
from ultimo.data.readers.rates import read_rates
from ultimo.data.readers.sources import read_source
from ultimo.data.readers.text import decode
from ultimo.data.readers.valuation_file import read_settings
from ultimo.schemas.faults import InputError
from ultimo.schemas.settings.interest import CurveFile
from ultimo.schemas.settings.rates import RateSource

MARKS = [("", "."), (",", "."), (" ", "."), ("'", "."), ("", ","), (".", ","), ("\xa0", ",")]


@given(
    st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=5),
    st.integers(0, 4),
    st.sampled_from(MARKS),
)
def test_a_column_of_numbers_is_read_back_or_in_doubt(units, decimals, marks):
    numbers = [unit / 10**decimals for unit in units]
    written = [
        f"{x:,.{decimals}f}".translate(dict(zip(b",.", marks, strict=True))) for x in numbers
    ]
    column = NumberColumn(pl.Series(written))
    assert column.values("point" if marks[1] == "." else "comma").to_list() == numbers
    if column.shown or column.in_doubt.is_empty():
        assert column.values(column.shown or "point").to_list() == numbers


@given(
    st.lists(
        st.dates(datetime.date(1900, 1, 1), datetime.date(2150, 1, 1)), min_size=1, max_size=4
    ),
    st.sampled_from(["%d/%m/%Y", "%m-%d-%Y", "%d.%m.%Y %H:%M", "%Y%m%d", "%d-%b-%Y", "%B %d %Y"]),
)
def test_a_column_of_dates_is_read_back_or_in_doubt(dates, form):
    column = DateColumn(pl.Series([date.strftime(form) for date in dates]))
    assert column.values("month_first" if form[1] == "m" else "day_first").to_list() == dates
    if column.shown or not column.in_doubt:
        assert column.values(column.shown or "day_first").to_list() == dates


CELLS = st.text('abø0.,;"| \t', max_size=6).map(str.strip)


@given(
    st.lists(st.tuples(st.just("id"), CELLS, CELLS), min_size=1, max_size=5),
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_delimited_text_is_read_back(rows, separator, end, encoding):
    rows, file, path = [("a", "b", "c"), *rows], io.StringIO(), Path("file")
    csv.writer(file, delimiter=separator, lineterminator=end).writerows(rows)
    grid = read_delimited(decode(file.getvalue().encode(encoding), path), path)
    assert grid.top == dict(enumerate(rows, 1))


SAMPLES = {
    "portfolio": b"policy_id,product,issue_age,issue_date,benefit\n1,term,40,31/01/2020,1.5\n"
    b'2,term,41,01/02/2020,"2,000"\n',
    "table": b"Title\nage,0,1,ultimate\n40,0.1,0.2,0.3\n41,0.1,,0.3\n",
    "survivors": b"Males,,Females\nx,lx,lx\n40,100,100\n41,90,95\n",
    "export": b"Table # ,1,\nAxisName:,Age,Duration\nRow\\Column,1,2\n40,0.1,0.2\n",
    "xml": b"<XTbML><Table><MetaData><AxisDef id='Age'/></MetaData><Values><Axis><Y t='1'>0.1</Y>"
    b"</Axis></Values></Table></XTbML>",
    "curve": b"Date;1 Y;2 Y\n30-09-2026;0,01;0,02\n",
}
PIECES = [
    b"",
    b",",
    b";",
    b'"',
    b"\n",
    b"\r",
    b" ",
    b"\xff",
    b"\0",
    b"-",
    b"9999",
    b"%",
    b"!",
    b"{",
]


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_never_crashes_its_reader(name, write, textbook):
    sample, valuation = SAMPLES[name], read_settings(textbook())
    edit = st.tuples(st.integers(0, len(sample)), st.integers(0, 12), st.sampled_from(PIECES))

    @settings(max_examples=40)
    @given(st.lists(edit, max_size=3))
    def check(edits):
        content = sample
        for start, length, piece in edits:
            content = content[:start] + piece + content[start + length :]
        path = write("file", content)
        with contextlib.suppress(InputError if edits else ()):
            if name == "portfolio":
                parsed = read_portfolio(valuation, path)
            elif name == "curve":
                source = CurveFile(file="", compounding="effective")
                parsed = read_source(source, path, datetime.date(2026, 9, 30))
            else:
                parsed = read_rates(RateSource(file=""), path)
            assert len(parsed.frame)

    check()


@pytest.mark.parametrize("form", ["{y}-{m}-{d}", "{y}{m}{d}", "{d}/{m}/{y}", "{m}.{d}.{y}"])
def test_many_dates_are_read_as_each_is_alone(form):
    """Long columns take a faster route, which must also refuse the days that do not exist."""
    days = itertools.product((1900, 2024), range(14), (0, 1, 12, 13, 29, 30, 31, 32))
    cells = pl.Series([form.format(y=y, m=f"{m:02}", d=f"{d:02}") for y, m, d in days])
    for order in ("day_first", "month_first"):
        few = [DateColumn(cells.slice(k, 50)).values(order) for k in range(0, len(cells), 50)]
        assert DateColumn(cells).values(order).to_list() == pl.concat(few).to_list()
