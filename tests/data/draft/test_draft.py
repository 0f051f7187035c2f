"""A drafted valuation file is refused while a question is open, and then values its extract."""

import gzip
import re
import tomllib

import openpyxl
import polars as pl
import pytest

from harness import DATE, cli, valuation, value

LAW = '{ law = "makeham", a = 0.00022, b = 2.7e-6, c = 1.124 }'
UNTIDY = """Police-Bestand für das Quartal
Stand;30.09.2026

Pol No;Plan;Status;Gender;DOB;Start;Term;Sum assured (EUR);Annual prem;Left;Branch
007;TERM;IF;1;14.03.1985;01.06.2020;20;250.000;498,50;NULL;Köln
008;Whole life+;IF;2;02.11.1978;15.01.2015;0;100.000;1.472,00;NULL;Köln
009;TERM;Lapsed;2;21.07.1990;01.10.2022;30;80.000;210,00;14.08.2026;Köln
010;TEST;IF;1;01.01.1980;01.01.2020;10;1;1,00;NULL;Köln
END;4
"""
HEADER = "policy_id,product,issue_age,duration_months,term_years,benefit"
DATED = "policy_id,product,DOB,Start,term_years,benefit"


def drafted(folder, content, *flags):
    """Draft a valuation file for an extract, and return the file."""
    extract = folder / "extract"
    if content is not None:
        extract.write_bytes(content.encode() if isinstance(content, str) else content)
    ran = cli("init", folder / "book", "--from", extract, *flags)
    assert ran.code == 0, ran.err
    return folder / "book/valuation.toml"


def portfolio(folder, content, *flags):
    return tomllib.loads(drafted(folder, content, *flags).read_text("utf-8"))["portfolio"]


def settle(file, answers=()):
    """Accept every proposal, with one law of mortality, 2% interest and these further answers."""
    text = re.sub(r"(?m)^DECIDE.*\n", "", file.read_text("utf-8"))
    text = text.replace('{ file = "???", kind = "probability" }', LAW)
    text = text.replace('file = "???"\nkind = "probability"', f"rate = {LAW}")
    for old, new in {'effective = "???"': "effective = 0.02", **dict(answers)}.items():
        assert old in text
        text = text.replace(old, new)
    file.write_text(text, "utf-8")
    return file


def reserves(file):
    values = value(file, stages="reserves").table("policy_values")
    return dict(values.select("policy_id", "technical_reserve").iter_rows())


def as_workbook(folder, text, sheets=("Policies",)):
    book = openpyxl.Workbook()
    for name in sheets:
        sheet = book.create_sheet(name)
        for line in text.splitlines():
            sheet.append(line.split(";"))
    book.save(folder / "extract")


@pytest.mark.parametrize("form", ["utf-8", "cp1252", "utf-16", "gzip", "tabs", "workbook"])
def test_an_untidy_extract_gives_the_values_of_its_clean_twin(tmp_path, form):
    content = None
    if form == "workbook":
        as_workbook(tmp_path, UNTIDY)
    elif form in ("gzip", "tabs"):
        content = gzip.compress(UNTIDY.encode()) if form == "gzip" else UNTIDY.replace(";", "\t")
    else:
        content = UNTIDY.encode(form)
    file = settle(drafted(tmp_path, content), {'1 = "???", 2 = "???"': '1 = "M", 2 = "F"'})
    clean = {
        "policy_id": ["007", "008"],
        "product": ["term", "life"],
        "birth_date": ["1985-03-14", "1978-11-02"],
        "issue_date": ["2020-06-01", "2015-01-15"],
        "term_years": [20, None],
        "benefit": [250_000, 100_000],
        "premium": [498.5, 1472],
    }
    sections = (
        f"bases.technical = {{ interest.effective = 0.02, rates.mortality = {LAW} }}\n"
        'products = { term.template = "term", life.template = "whole_life" }'
    )
    assert reserves(file) == pytest.approx(reserves(valuation(tmp_path / "t", sections, clean)))


def test_frequency_smoker_class_and_interest_vary_by_policy(tmp_path):
    rows = "1,term,40,60,20,90000,35,M,N,2.5\n2,term,40,60,20,90000,150,Q,S,1\n"
    file = drafted(tmp_path, f"{HEADER},Modal prem,Mode,Smoker,Tech rate\n{rows}")
    drawn = reserves(settle(file, {'scale = "???"': "scale = 2"}))
    for policy, premium, frequency, scale, rate in [(1, 420, 12, 1, 0.025), (2, 600, 4, 2, 0.01)]:
        sections = (
            f"bases.technical.interest.effective = {rate}\n"
            f"bases.technical.rates.mortality = {{ rate = {LAW}, scale = {scale} }}\n"
            f'products.term = {{ template = "term", premium_frequency = {frequency} }}'
        )
        cells = [str(policy), "term", 40, 60, 20, 90_000, premium]
        clean = [dict(zip([*HEADER.split(","), "premium"], cells, strict=True))]
        alone = reserves(valuation(tmp_path / str(policy), sections, clean))
        assert drawn[str(policy)] == pytest.approx(alone[str(policy)])


def test_nothing_is_valued_while_one_question_is_open(tmp_path):
    file = drafted(tmp_path, UNTIDY)
    lines = file.read_text("utf-8").splitlines()
    marked = [number for number, line in enumerate(lines, 1) if line.startswith("DECIDE")]
    ran = cli("validate", file, "--date", DATE)
    assert ran.code == 2 and list(map(int, re.findall(r", line (\d+):", ran.err))) == marked
    assert "Say whether Annual prem is per year or per payment." in ran.err

    ran = cli("validate", settle(file), "--date", DATE)
    assert ran.code == 2 and "codes.sex" in ran.err and "put a value in place of ???" in ran.err

    text = file.read_text("utf-8").replace('1 = "???", 2 = "???"', '1 = "M", 2 = "F"')
    for mark in ('DECIDE.product = "Is it so?"', "DECIDE = { product = 'Reformatted' }"):
        file.write_text(f"{text}{mark}\n", "utf-8")
        ran = cli("run", file, "--date", DATE, "--direct", "--store", tmp_path / "store")
        assert ran.code == 2 and "DECIDE" in ran.err
        assert not list(tmp_path.glob("store/book/*/v*"))


@pytest.mark.parametrize(
    ("text", "question", "proposal"),
    [
        (f"{DATED}\n1,a,01/02/1980,03/04/2020,9,5", "date_order", {"date_order": "???"}),
        (f"{DATED}\n1,a,21/02/1980,03/24/2020,9,5", "date_order", {"date_order": "???"}),
        (
            f"{DATED}\n1,a,21021980,2020-03-04,9,5",
            "birth_date_format",
            {"date_format": {"DOB": "DDMMYYYY"}},
        ),
        (
            f"{DATED}\n1,a,010203,2020-03-04,9,5",
            "birth_date_format",
            {"date_format": {"DOB": "???"}},
        ),
        (f"{HEADER}\n1,a,40,0,9,1.250".replace(",", ";"), "decimal", {"decimal": "???"}),
        (f"{HEADER}\n1,a,40,0,9999,5", "for_life", {"codes": {"term_years": {"9999": ""}}}),
        (f"{HEADER}\n,,years,months,years,EUR\n1,a,40,0,9,5", "first_row", {"first_row": 3}),
        (f"{HEADER}\n1,a,40,0,240,5", "term", {}),
        (f"{HEADER}\n1,a,40,0,9,5\n1,a,40,0,9,5", "policy_id", {}),
        (f"{HEADER},premium\n1,a,40,0,9,5,NA", "empty", {"empty": ["NA"]}),
        (f"{HEADER},state\n1,a,40,0,9,5,NY", "ignore", {"ignore": ["state"]}),
        (
            f"{HEADER},Mode\n1,a,40,0,9,5,3\n2,a,40,0,9,5,12\n3,a,40,0,9,5,S",
            "frequency",
            {"codes": {"Mode": {"3": 4, "12": 1, "S": "???"}}},
        ),
        (
            f"{HEADER},CCY\n1,a,40,0,9,5,EUR\n2,a,40,0,9,5,EUR\n3,a,40,0,9,5,USD",
            "currency",
            {"currency": "EUR", "exchange_rates": {"USD": "???"}},
        ),
        (
            f"{HEADER},STAT\n1,a,40,0,9,5,Active\n2,a,40,0,9,5,7",
            "status",
            {"status": {"column": "STAT", "in_force": ["Active"], "exits": {"7": "???"}}},
        ),
        (
            "Age,Duration,Term (months),SA\n40,2,120,5\n40,2,0,5",
            "duration",
            {
                "ids_from_rows": True,
                "derive": {
                    "duration_months": "Duration * ???",
                    "term_years": 'NULLIF("Term (months)", 0) / 12',
                },
            },
        ),
    ],
)
def test_what_the_extract_leaves_open_is_a_question(tmp_path, text, question, proposal):
    keys = portfolio(tmp_path, text + "\n")
    assert question in keys["DECIDE"]
    assert {name: keys[name] for name in proposal} == proposal


def test_what_the_extract_shows_is_no_question(tmp_path):
    rows = "1,a,01/02/1980,03/24/2020,99,5\n2,a,01/02/1980,03/04/2020,100,5"
    keys = portfolio(tmp_path, f"{DATED}\n{rows}\n")
    assert keys["date_order"] == "month_first"
    assert set(keys["DECIDE"]) == {"columns", "premium"}


def test_typed_columns_need_no_keys_for_their_spelling(tmp_path):
    frame = pl.DataFrame({"No": [1, 2], "DOB": ["1980-02-01"] * 2, "SA": 1.125, "x": [[1], [2]]})
    frame.with_columns(pl.col("DOB").str.to_date()).write_parquet(tmp_path / "extract")
    keys = portfolio(tmp_path, None)
    assert keys["columns"]["policy_id"] == "No" and keys["columns"]["birth_date"] == "DOB"
    assert not {"decimal", "date_order"} & set(keys)


def test_odd_names_and_codes_stay_text_and_distinct(tmp_path):
    rows = ['1,"a""\\b",40,0,9,5,x', "2,a/b,40,0,9,5,x", "3,a_b,40,0,9,5,x", "4,a.b,40,0,9,5,x"]
    file = drafted(tmp_path, "\n".join([f'{HEADER},"two\nlines"', *rows, ""]))
    settle(file, {'template = "???"': 'template = "term"'})
    assert value(file, stages="reserves").table("policy_values")["product"].n_unique() == 4


def test_the_advice_on_terms_of_whole_life_policies_works(tmp_path):
    rows = "1,WL,40,0,80,5\n2,WL,50,0,70,5\n3,TERM,40,0,20,5\n"
    file = settle(drafted(tmp_path, f"{HEADER}\n{rows}".replace("term_years", "Policy term")))
    assert "must be empty for the product WL" in cli("validate", file, "--date", DATE).err
    text = file.read_text("utf-8")
    (advice,) = re.findall(r"# (derive.*)", text)
    file.write_text(re.sub(r"(?m)^columns.term_years.*", advice, text), "utf-8")
    assert cli("validate", file, "--date", DATE).code == 0


def test_a_workbook_with_several_tables_needs_its_sheet(tmp_path):
    as_workbook(tmp_path, UNTIDY, ("June", "September"))
    ran = cli("init", tmp_path / "book", "--from", tmp_path / "extract")
    assert ran.code == 2 and "give --sheet with one of June, September" in ran.err
    assert portfolio(tmp_path, None, "--sheet", "September")["sheet"] == "September"


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "is empty"), (f"{HEADER}\n", "has no rows"), ("1,a,40\n2,a,41\n", "has no header")],
)
def test_a_file_without_a_table_writes_nothing(tmp_path, text, message):
    (tmp_path / "extract").write_text(text)
    ran = cli("init", tmp_path / "book", "--from", tmp_path / "extract")
    assert ran.code == 2 and message in ran.err
    assert not (tmp_path / "book").exists()


def test_a_valuation_file_is_never_overwritten(tmp_path):
    file = drafted(tmp_path, UNTIDY)
    file.write_text("mine")
    ran = cli("init", file.parent, "--from", tmp_path / "extract")
    assert ran.code == 2 and "exists already" in ran.err
    assert file.read_text() == "mine"
