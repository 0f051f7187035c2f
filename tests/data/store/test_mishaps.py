"""A kill, a full disk or a second run, at any moment of publication, loses nothing."""

import os
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import ultimo
from harness import DATE, cli, example, value
from ultimo.flows import plan
from ultimo.tasks.versions.publish import publish

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and limits file sizes")


@pytest.fixture(scope="module")
def publication(tmp_path_factory):
    """What a run handed to ``publish``, after it has made the store's first version."""
    folder, caught = tmp_path_factory.mktemp("publication"), []

    def kept(output):
        return replace(output, folder=shutil.copytree(output.folder, folder / os.urandom(8).hex()))

    def catch(given):
        outputs = {"inputs": kept(given.inputs), "cohorts": kept(given.cohorts)}
        caught.append(replace(given, results=list(map(kept, given.results)), **outputs))
        return publish(given)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "publish", catch)
        value(example(folder, "textbook"), stages="reserves,means")
    return caught[0]


def trials(publication, folder, mishap):
    """Each trial's store, and the exit codes of the processes that published in it."""
    (folder / "publication").write_bytes(pickle.dumps(publication))
    store = shutil.copytree(publication.store, folder / "store")
    script = Path(__file__).with_name("publish_with_mishaps.py")
    command = [sys.executable, script, folder / "publication", store, mishap]
    lines = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True, timeout=300
    ).stdout
    return {
        folder / name: list(map(int, codes)) for name, *codes in map(str.split, lines.splitlines())
    }


def whole_versions(store, publication):
    """The numbers of the versions in sight. Each must be whole and have the same values."""
    expected = ultimo.open_store(publication.store).version()
    found = ultimo.open_store(store)
    assert found.versions()[0].manifest == expected.manifest
    for version in found.versions():
        assert version.check() == []
        assert version.table("policy_values").equals(expected.table("policy_values"))
    assert found.version() in found.versions()
    in_sight = {store / "textbook" / DATE / "latest.json", *(v.path for v in found.versions())}
    assert set(store.glob("*/*/*")) - set(store.glob(".*/inputs/*")) == in_sight
    return [version.number for version in found.versions()]


def test_a_kill_at_any_moment_leaves_only_whole_versions(publication, tmp_path):
    killed = [
        store for store, codes in trials(publication, tmp_path, "kill").items() if codes[0] < 0
    ]
    assert len(killed) >= 12
    assert sum(any(store.glob(".staging-*")) for store in killed) >= 10
    lagging = [store for store in killed if cli("check", "--store", store).code]
    assert len(lagging) == 1  # killed between the version's rename and the pointer's
    assert whole_versions(lagging[0], publication) == [1, 2]
    assert cli("check", "--repair", "--store", lagging[0]).code == 0
    assert ultimo.open_store(lagging[0]).version().number == 2
    for store in killed:
        numbers = whole_versions(store, publication)
        following = publish(replace(publication, store=store))
        assert ultimo.open_store(store).version().path == following
        assert whole_versions(store, publication) == [*numbers, len(numbers) + 1]
        assert not any(store.glob(".staging-*"))


def test_a_full_disk_at_any_moment_says_so_and_leaves_nothing_behind(publication, tmp_path):
    outcomes = trials(publication, tmp_path, "full")
    assert {codes[0] for codes in outcomes.values()} == {0, 3, 28}  # 3: a folder was there already
    failed = [store for store, codes in outcomes.items() if codes == [28]]
    assert len(failed) >= 12
    assert sum("bytes" in store.name for store in failed) == 3
    # Only a disk that refuses the very last rename, the pointer's, is left with the new version.
    assert [whole_versions(store, publication) for store in failed].count([1]) == len(failed) - 1
    for store in failed:
        assert ultimo.open_store(store).version().number == 1
        assert not any(store.glob(".staging-*"))


def test_runs_that_publish_at_once_each_get_a_whole_version(publication, tmp_path):
    [(store, codes)] = trials(publication, tmp_path, "race").items()
    assert codes == [0, 0, 0, 0]
    assert whole_versions(store, publication) == [1, 2, 3, 4, 5]
    assert ultimo.open_store(store).version().number == 5
    assert cli("check", "--store", store).code == 0


def test_a_run_that_claims_to_be_official_is_not_if_partial_or_stressed(publication, tmp_path):
    for claim in ({"stages": ["means"]}, {"stress": "heavy"}):
        run = {**publication.run, "official": True, **claim}
        path = publish(replace(publication, store=tmp_path, run=run))
        assert not path.with_name("latest.json").exists()
