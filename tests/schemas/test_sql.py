"""What an expression may say, and that nothing in it can reach a file."""

import polars as pl
import pytest

from ultimo.schemas.sql.grammar import read_expression


@pytest.mark.parametrize(
    "text",
    [
        "A IN (SELECT x FROM read_csv('other.csv'))",
        "A IN (sElEcT 1)",
        "EXISTS (FROM read_csv('other.csv'))",
        "A IN (WITH t AS (VALUES (1)) TABLE t)",
        "A IN (FROM 'other.csv')",
        "read_parquet('other.parquet')",
        "\"read_csv\"('other.csv')",
        "A = $$x$$",
        "A = E'\\''",
        "A /* ' */ = 1",
        "A; 1",
        "COLUMNS('^A')",
        "SUM(A)",
        "RANDOM()",
        "TRY_CAST(A AS INT)",
        "Modal prem",
        "A AS B",
        "A = 'open",
        "",
        "(" * 5000 + "1" + ")" * 5000,
        "A > '30/09/2026'",
        "A * 'x'",
    ],
    ids=lambda text: text[:30],
)
def test_refused(text):
    with pytest.raises(ValueError):
        read_expression(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * 3 - 4 / 8", 6.5),
        ("10 - 2 - 3", 5),
        ("-2 * -3 % 4", 2),
        ("CASE WHEN TRUE THEN 2000000 ELSE 1 END * 2000000", 4e12),
        ("CASE 2 WHEN 1 THEN 'a' WHEN 2 THEN 'b' END", "b"),
        ("NOT 1 > 2 AND 2 BETWEEN 1 AND 3 OR FALSE", True),
        ("2 NOT IN (1, -3) AND 'abc' NOT LIKE 'b%'", True),
        ("'T' || 2 * 10 || '-' || 0.5", "T20-0.5"),
        ("'it''s \\' || ') SELECT --'", "it's \\) SELECT --"),
        ("'2026-09-30' - DATE '2026-09-01'", 29),
        (
            "EXTRACT(month FROM '2026-01-31' + INTERVAL '1 month') + YEAR(MAKE_DATE(2000, 1, 1))",
            2002,
        ),
        ("CAST(SUBSTR('T25', 2, 2) AS INT) + '1.5'::DOUBLE", 26.5),
        ("ROUND(1.26, 1) + COALESCE(NULLIF(0, 0), 1) -- a remark", 2.3),
        ("IF(1 IS DISTINCT FROM NULL, LPAD('7', 3, '0'), 'no')", "007"),
    ],
)
def test_value(text, expected):
    assert pl.select(pl.sql_expr(read_expression(text).sql)).item() == expected


def test_each_mention_takes_its_kind_from_its_use():
    term = read_expression("""M IN ('01') AND M * 2 > "Modal prem" AND END < '2030-01-01' AND OK""")
    assert [(mention.column, mention.slot.shared.kind) for mention in term.mentions] == [
        ("M", "text"),
        ("M", "number"),
        ("Modal prem", "number"),
        ("END", "date"),
        ("OK", "truth"),
    ]
