"""Pointers, approval, checksums and the format's version."""

import datetime
import hashlib
import json
import os
import shutil

import polars as pl
import pytest

import ultimo
from harness import DATE, cli, example, value
from ultimo.data.store.naming import find_version


def record(store, name):
    return json.loads((store / "textbook" / DATE / name).read_text())


def test_partial_and_stressed_runs_do_not_move_latest(history):
    found = ultimo.open_store(history)
    assert [v.official for v in found.versions(date=DATE)] == [True, True, False, False]
    assert found.version().number == 2
    latest = record(history, "latest.json")
    assert latest["path"] == f"textbook/{DATE}/v0002"
    manifest = (history / latest["path"] / "manifest.json").read_bytes()
    assert latest["manifest_sha256"] == hashlib.sha256(manifest).hexdigest()
    assert not [path for path in history.rglob("*") if path.is_symlink()]


def test_a_date_with_only_a_partial_run_has_no_latest(tmp_path):
    version = value(example(tmp_path, "textbook"), products="term")
    assert not version.path.with_name("latest.json").exists()
    for ask in (lambda store: store.version(), lambda store: store.table("policy_values")):
        with pytest.raises(ultimo.InputError, match=r"has no official version.*v0001"):
            ask(ultimo.open_store(tmp_path / "store"))
    shown = cli("show", "--store", tmp_path / "store")
    assert "Not the official result: products term only" in shown.out


def test_tables_across_dates_take_each_dates_latest(history):
    found = ultimo.open_store(history)
    values = found.table("policy_values")
    assert values.select("valuation_date", "valuation_version").unique(
        maintain_order=True
    ).rows() == [
        (datetime.date(2026, 6, 30), 1),
        (datetime.date(2026, 9, 30), 2),
    ]
    one = found.table("policy_values", dates=[DATE]).drop("valuation_date", "valuation_version")
    assert one.equals(found.version(date=DATE, number=2).table("policy_values"))
    arrow = found.arrow("policy_values")
    assert pl.from_arrow(arrow).equals(values)
    assert arrow.schema.field("market_value").metadata[b"unit"] == b"money"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": "policy_value"}, "did you mean 'policy_values'"),
        ({"dates": ["2026-03-31"]}, "no version at 2026-03-31; it has 2026-06-30, 2026-09-30"),
        ({"name": "textbok"}, "did you mean 'textbook'"),
        ({"version": "approved"}, "has no approved version"),
        ({"version": "final"}, "must be 'latest' or 'approved'"),
    ],
)
def test_asking_for_what_is_not_there_says_what_is(history, options, message):
    with pytest.raises(ultimo.InputError, match=message):
        ultimo.open_store(history).table(**{"table": "policy_values", **options})


def test_approval_is_deliberate_and_keeps_its_history(store):
    def approve(*arguments):
        return cli("approve", *arguments, "--store", store, "--by", "chief actuary")

    refused = approve("v4")
    assert (refused.code, "--unofficial" in refused.err) == (2, True)
    assert approve("v1", "--note", "First close").code == 0
    assert "has v0001 approved by chief actuary; give --replace" in approve().err
    assert ultimo.open_store(store).version(number="approved").number == 1
    assert approve("--replace").code == 0
    approved = record(store, "approved.json")
    assert approved["version"] == "v0002"
    assert [(old["version"], old["note"]) for old in approved["replaces"]] == [
        ("v0001", "First close")
    ]
    assert approve("v3", "--replace", "--unofficial").code == 0
    assert record(store, "approved.json")["official"] is False
    assert ultimo.open_store(store).table("policy_values", version="approved").height == 4
    assert "unofficial, approved" in cli("versions", "--store", store).out
    assert cli("check", "--store", store).code == 0


def test_a_new_run_leaves_the_approval_and_earlier_versions_alone(store, tmp_path):
    cli("approve", "--store", store, "--by", "chief actuary")
    before = {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}
    version = value(example(tmp_path, "textbook"))
    assert version.number == 5
    assert [p.name for p, content in before.items() if p.read_bytes() != content] == ["latest.json"]
    if os.name != "nt":
        assert not any(p.stat().st_mode & 0o222 for p in version.path.rglob("*") if p.is_file())


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("file", "harm", "message"),
    [
        ("policy_values.parquet", flip_a_bit, "policy_values.parquet has changed"),
        ("inputs/portfolio.parquet", flip_a_bit, "inputs/portfolio.parquet has changed"),
        ("report.html", os.remove, "report.html is missing"),
        ("notes.txt", lambda path: path.write_text("x"), "notes.txt was added"),
        ("manifest.json", flip_a_bit, "manifest.json does not match SHA256SUMS"),
        ("manifest.json", os.remove, "manifest.json does not match SHA256SUMS"),
        ("SHA256SUMS", os.remove, "SHA256SUMS is missing"),
        (".", shutil.rmtree, "latest.json names v0002, which is gone"),
    ],
)
def test_check_finds_any_change_and_approval_refuses_it(store, file, harm, message):
    harm(store / "textbook" / DATE / "v0002" / file)
    checked = cli("check", "--store", store)
    assert checked.code == 1
    assert message in checked.out
    assert f"{DATE}/v0001: ok" in checked.out
    assert cli("approve", "v2", "--store", store, "--by", "someone").code == 2


def test_a_truncated_table_is_refused_by_name(store):
    (store / "textbook" / DATE / "v0002/policy_values.arrow").write_bytes(b"ARROW1")
    shown = cli("show", "--store", store)
    assert (shown.code, "policy_values.arrow: is missing or damaged" in shown.err) == (2, True)


def test_repair_restores_a_lost_pointer(store):
    before = record(store, "latest.json")
    (store / "textbook" / DATE / "latest.json").write_text("")
    assert "latest.json is unreadable" in cli("check", "--store", store).out
    assert cli("check", "--repair", "--store", store).code == 0
    assert record(store, "latest.json") == before


@pytest.mark.parametrize("file", ["v0002/manifest.json", "latest.json"])
def test_a_newer_format_is_refused_by_name(store, tmp_path, file):
    (store / "textbook" / DATE / file).write_text('{"format_version": 2}')
    for later in ("v0003", "v0004"):
        shutil.rmtree(store / "textbook" / DATE / later)
    run = ("run", example(tmp_path, "textbook"), "--date", DATE, "--direct")
    for command in (
        ("versions",),
        ("show",),
        ("diff",),
        ("explain", "E1"),
        ("report",),
        ("check",),
        ("approve",),
        run,
    ):
        ran = cli(*command, "--store", store)
        assert ran.code == 2, command
        assert "has store format 2, and this release of Ultimo reads up to format 1" in ran.err
    assert not (store / "textbook" / DATE / "v0003").exists()


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        (None, f"{DATE}/v0002"),
        ("3", f"{DATE}/v0003"),
        ("v0001", f"{DATE}/v0001"),
        ("2026-06-30", "2026-06-30/v0001"),
        ("textbook/2026-06-30/latest", "2026-06-30/v0001"),
        ("{store}/textbook/2026-09-30/v0004", f"{DATE}/v0004"),
        ("{store}/textbook/2026-09-30/v0004/report.html", f"{DATE}/v0004"),
        ("{store}/textbook/2026-09-30", f"{DATE}/v0002"),
    ],
)
def test_ways_to_name_a_version(history, word, expected):
    assert str(find_version(history, word and word.format(store=history))) == f"textbook/{expected}"


def test_strangers_in_the_store_are_ignored_and_a_copied_version_reads(store, tmp_path):
    date = store / "textbook" / DATE
    shutil.copytree(date / "v0002", date / "v0002 - Copy")
    shutil.copytree(date, date.with_name(f"{DATE} old"))
    (date / "v0002/.DS_Store").write_text("x")
    assert len(ultimo.open_store(store).versions()) == 5
    assert cli("check", "--store", store).code == 0
    copy = shutil.copytree(date / "v0002", tmp_path / "for the auditor [1]")
    for command in (("show",), ("check",), ("explain", "E1")):
        assert cli(*command, copy).code == 0
    assert "is a copy outside a store" in cli("approve", copy, "--by", "someone").err
