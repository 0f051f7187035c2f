"""A rerun costs only what changed, and never returns a stale figure."""

import datetime
import os
import shutil
import threading
import time
from dataclasses import replace
from pathlib import Path

import pytest

from harness import DATE, cli, example, value, write_policies
from support.books import assert_same_results, book, computed, policies
from ultimo.flows.executor import open_executor
from ultimo.flows.resources import Resources
from ultimo.tasks.runtime import checkpoints, fingerprints
from ultimo.tasks.runtime.cache import Cache
from ultimo.tasks.runtime.fingerprints import NoContentError, fingerprint
from ultimo.tasks.runtime.task_io import Cohort, Stored, write_warnings

# Ingest and the cut; then price, reserves and means for each of six cohorts.
TASKS = 2 + 3 * 6


def entries(cache):
    return sorted((cache / "tasks").iterdir())


@pytest.mark.parametrize(("options", "reused"), [((), TASKS - 1), (("--fresh",), 0)])
def test_an_identical_rerun_publishes_the_next_version_and_says_so(tmp_path, options, reused):
    file = book(tmp_path)
    command = ("run", file, "--date", DATE, "--store", tmp_path / "store", "--direct", *options)
    first, second = cli(*command), cli(*command)
    assert "Identical" not in first.out
    assert "version 2" in second.out
    assert "Identical to version 1" in second.out
    assert (f"{reused} of {TASKS} tasks came from checkpoints" in second.out) == bool(reused)


def test_a_checkpoint_from_the_same_run_is_not_counted_as_reused(monkeypatch):
    call, written, overtaken = checkpoints.Job.__call__, threading.Event(), threading.Event()

    def slow_to_report(job):
        finished = call(job)
        if not finished.reused:
            written.set()
            assert overtaken.wait(60)
        return finished

    def warn(executor):
        return executor.submit("warn", write_warnings, [("subject", "message")])

    monkeypatch.setattr(checkpoints.Job, "__call__", slow_to_report)
    with open_executor(Resources(workers=2)) as executor:
        first = warn(executor)
        assert written.wait(60)
        second = warn(executor).result()
        overtaken.set()
        assert first.result() == second
        assert list(executor.reused.values()) == [False]
    with open_executor() as executor:
        warn(executor).result()
        assert list(executor.reused.values()) == [True]


def test_only_a_cohort_that_lacks_a_premium_is_priced(tmp_path):
    version = value(book(tmp_path, policies() | {"premium": [None] + [1000] * 23}))
    assert computed(version) == TASKS - 5
    first, *given = version.table("policy_values")["premium"]
    assert given == [1000] * 23
    assert first == value(book(tmp_path / "unpriced")).table("policy_values")["premium"][0]


def test_only_a_changed_cohort_is_valued_again(tmp_path):
    rows = policies()
    file = book(tmp_path, rows)
    before = value(file)
    assert computed(before) == TASKS
    # A new first row also moves every other policy's row number.
    rows = {name: [column[0], *column] for name, column in rows.items()}
    write_policies(tmp_path, {**rows, "policy_id": [f"P{i}" for i in range(25)]})
    after = value(file)
    assert computed(after) == 2 + 3
    assert after.manifest["run"]["identical_to"] is None
    assert len(after.table("policy_values")) == 25
    assert_same_results(after, value(file, fresh=True))


def test_a_changed_table_is_noticed_though_its_size_and_time_are_the_same(tmp_path):
    file = example(tmp_path, "solvency")
    before = value(file, stages="reserves")
    table = tmp_path / "canada_1991_male.csv"
    stat, lines = table.stat(), table.read_text().splitlines()
    lines[32] = lines[32].replace("0.00", "0.01")
    table.write_text("\n".join(lines) + "\n")
    os.utime(table, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert table.stat().st_size == stat.st_size
    after = value(file, stages="reserves")
    assert not after.table("policy_values").equals(before.table("policy_values"))
    assert_same_results(after, value(file, stages="reserves", fresh=True))


def test_another_setting_date_or_code_reuses_nothing(tmp_path, monkeypatch):
    file = book(tmp_path)
    value(file)
    assert computed(value(file, "2026-12-31")) == TASKS
    file.write_text(file.read_text().replace("effective = 0.05", "effective = 0.04"))
    assert computed(value(file)) == TASKS
    monkeypatch.setattr(checkpoints, "CODE", "another release")
    assert computed(value(file)) == TASKS


def test_another_seed_reuses_premiums_reserves_and_means(tmp_path):
    file = book(tmp_path, append="[surplus]\nseed = 1")
    first = value(file)
    file.write_text(file.read_text().replace("seed = 1", "seed = 2"))
    second = value(file)
    assert computed(second) == 2
    assert_same_results(first, second)


def test_the_code_fingerprint_sees_an_edit_to_any_module(tmp_path):
    source = Path(fingerprints.__file__).parents[2]
    folders = [tmp_path / folder.name for folder in fingerprints.source_folders()]
    assert {folder.name for folder in folders} == {"data", "engine", "flows", "schemas", "tasks"}
    for folder in folders:
        shutil.copytree(source / folder.name, folder, ignore=shutil.ignore_patterns("__pycache__"))
    assert fingerprints.code_fingerprint(folders) == fingerprints.CODE
    with (tmp_path / "engine" / "rates" / "laws.py").open("a") as module:
        module.write("\n")
    assert fingerprints.code_fingerprint(folders) != fingerprints.CODE


def test_fingerprints_go_by_content():
    stored = Stored(Path("here"), "ab")
    assert fingerprint(stored) == fingerprint(replace(stored, path=Path("there")))
    distinct = [
        *(1, 1.0, True, "1", None, 1 + 2**-52, datetime.date(2026, 9, 30), "2026-09-30"),
        *([[1], [2]], [[1, 2]], ["a\n'b'"], ["a", "b"], {"a": 1, "b": 2}, {"a": 2, "b": 1}),
        *(stored, replace(stored, sha256="ac"), Cohort("a", "b"), Cohort("b", "a")),
    ]
    assert len({fingerprint(item) for item in distinct}) == len(distinct)
    with pytest.raises(NoContentError):
        fingerprint([Path("portfolio.csv")])


def test_a_damaged_checkpoint_is_computed_again(tmp_path, cache):
    file = book(tmp_path)
    first = value(file)
    zeroed, lost, *_ = sorted(cache.rglob("policy_values.arrow"))
    zeroed.write_bytes(bytes(zeroed.stat().st_size))
    lost.unlink()
    second = value(file)
    assert computed(second) == 1 + 2
    assert_same_results(first, second)


def test_the_cache_keeps_its_most_recent_checkpoints_within_its_size(tmp_path, cache, monkeypatch):
    file = book(tmp_path)
    value(file)
    old = set(entries(cache))
    monkeypatch.setenv("ULTIMO_CACHE_GB", str((TASKS - 0.5) / 1000))  # each counts as a megabyte
    value(file, "2026-12-31")
    assert len(entries(cache)) == TASKS - 1
    assert not old & set(entries(cache))
    assert not list((cache / "runs").iterdir())


def test_clean_removes_old_checkpoints_or_all(tmp_path, cache):
    version = value(book(tmp_path))
    for entry in entries(cache)[:4]:
        os.utime(entry, (time.time() - 31 * 86_400,) * 2)
    assert "Removed 4 checkpoints" in cli("clean", "--older-than", 30).out
    assert f"Removed {TASKS - 5} checkpoints" in cli("clean").out
    assert not entries(cache)
    assert not version.check()


def test_clean_spares_what_a_live_run_uses(cache):
    def warn(executor):
        return executor.submit("warn", write_warnings, [("subject", "message")]).result()

    with open_executor() as executor:
        warn(executor)
    os.utime(entries(cache)[0], (0, 0))
    with open_executor() as executor:
        output = warn(executor)
        assert Cache(cache).clear(keep_days=0).removed == 0
        assert len(output.table("warnings")) == 1
    assert Cache(cache).clear(keep_days=0).removed == 1


@pytest.mark.parametrize("setting", ["off", "a-file/cache"])
def test_a_run_needs_no_cache(tmp_path, monkeypatch, setting):
    monkeypatch.chdir(tmp_path)
    Path("a-file").touch()
    monkeypatch.setenv("ULTIMO_CACHE", setting)
    file = book(tmp_path)
    assert [computed(value(file)) for _ in range(2)] == [TASKS, TASKS]
    assert not Path(setting).exists()
