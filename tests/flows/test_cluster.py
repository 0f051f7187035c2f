"""The same tasks on a Dask cluster of two worker processes."""

import os
import socket
from contextlib import suppress
from pathlib import Path

import polars as pl
import psutil
import pytest

import ultimo
from harness import DATE, cli, example, value
from support.books import alive, assert_same_results, book, computed, policies
from ultimo.flows.launch import launch
from ultimo.flows.resources import Resources
from ultimo.tasks.runtime import checkpoints
from ultimo.tasks.runtime.request import Request

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=tmp_path_factory.mktemp("dask"),
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_two_workers_give_exactly_the_local_result(tmp_path, cluster):
    file = book(tmp_path, policies(600))
    remote = value(file, dask=cluster.scheduler.address)
    assert_same_results(value(file, fresh=True), remote)
    done = cluster.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(done.values()) > 0
    assert sum(done.values()) >= remote.manifest["run"]["tasks"] - 1  # all but ingest


def test_a_fault_found_on_a_worker_is_bad_input(tmp_path, cluster):
    with pytest.raises(ultimo.InputError, match="did you mean 'north'"):
        value(book(tmp_path), funds="nort", dask=cluster.scheduler.address)


def test_a_worker_with_other_code_is_refused(tmp_path, cluster, monkeypatch):
    job = checkpoints.Job(checkpoints.Workspace(tmp_path, tmp_path / "unshared"), print, (), {})
    with pytest.raises(FileNotFoundError, match="same path on every machine"):
        cluster.submit(job).result()
    monkeypatch.setattr(checkpoints, "CODE", "another release")
    with pytest.raises(OSError, match="other versions of Ultimo or its libraries"):
        value(book(tmp_path), dask=cluster.scheduler.address)


class DiesOnce(distributed.WorkerPlugin):
    """Kills the worker that is the first to start a task after ``armed`` has been made."""

    def __init__(self, armed):
        self.armed = armed

    def transition(self, key, start, finish, **kwargs):
        if finish == "executing":
            with suppress(FileNotFoundError):
                self.armed.rename(self.armed.with_name(f"killed-{os.getpid()}"))
                psutil.Process().kill()


def test_a_worker_killed_amid_a_task_changes_nothing(tmp_path, cluster):
    file, armed = book(tmp_path, policies(6000)), tmp_path / "armed"
    workers = {w.pid: psutil.Process(w.pid) for w in cluster.cluster.workers.values()}
    cluster.register_plugin(DiesOnce(armed))

    def arm(step, done, submitted):
        if (step, submitted) == ("reserves", 0):
            armed.touch()

    request = Request.of(file, DATE, store=tmp_path / "store")
    resources = Resources(dask=cluster.scheduler.address)
    path = launch(request, direct=True, progress=arm, resources=resources)
    (killed,) = tmp_path.glob("killed-*")
    assert not alive([workers[int(killed.name.removeprefix("killed-"))]])
    remote = ultimo.open_store(tmp_path / "store").version(number=1)
    assert remote.path == Path(path)
    assert_same_results(value(file, fresh=True), remote)


def test_a_scheduler_that_does_not_answer_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr("ultimo.flows.resources._CONNECT_SECONDS", 0.5)
    with socket.socket() as unserved:
        unserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unserved.getsockname()[1]}"
        ran = cli("run", book(tmp_path), "--date", DATE, "--direct", "--dask", address)
    assert (ran.code, ran.err) == (1, f"ultimo: no Dask scheduler answers at {address}\n")


def test_every_stage_gives_the_same_on_the_cluster_from_checkpoints_and_rerun(tmp_path, cluster):
    file = example(tmp_path, "demo", replace={"count = 500": "count = 40"})
    for portfolio in tmp_path.glob("portfolio-*.parquet"):
        one_in_a_hundred = pl.col("policy_id").cast(pl.String).str.ends_with("07")
        pl.read_parquet(portfolio).filter(one_in_a_hundred).write_parquet(portfolio)
    value(file, "2026-06-30", stages="reserves")
    local = value(file, fresh=True)
    assert {"movement", "bonus_values", "surplus_moments", "stress_results"} <= set(local.tables)
    assert_same_results(local, value(file, dask=cluster.scheduler.address))
    again = value(file)
    assert (computed(again), again.manifest["run"]["identical_to"]) == (1, 1)
    assert cli("rerun", local.path, "--direct").code == 0
