"""``ultimo serve`` with its real server on loopback, started once for all of these tests."""

import asyncio
import os
import re
import signal
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import httpx
import psutil
import pytest

import ultimo
from harness import DATE, ROOT, cli, value, write_policies
from support.books import alive, assert_same_results, book, eventually, policies
from ultimo.flows.serving import check_exposure
from ultimo.tasks.schedule import Calendar, check_arrived

pytestmark = pytest.mark.skipif(os.name == "nt", reason="uses POSIX signals")

SCHEDULE = """
[schedule]
time_zone = "Pacific/Auckland"
time = "00:30"
lag_days = 0
retries = 2
retry_minutes = 0.02
"""
FINAL = ("COMPLETED", "FAILED", "CRASHED", "CANCELLED")


def quarterly(folder, append=""):
    by_quarter = {'"portfolio.csv"': '"{quarter}/portfolio.csv"'}
    return book(folder, append=SCHEDULE + append, replace=by_quarter)


def deliver(file, quarter, rows=None):
    (file.parent / "incoming").mkdir()
    write_policies(file.parent / "incoming", rows or policies())
    (file.parent / "incoming").rename(file.parent / quarter)


@dataclass
class Served:
    process: psutil.Popen
    api: httpx.Client
    file: Path

    @property
    def store(self):
        return ultimo.open_store(self.file.parent / "store")

    def deployment(self, flow):
        return self.api.get(f"/deployments/name/{flow}/textbook").json()

    def trigger(self, flow, **body):
        path = f"/deployments/{self.deployment(flow)['id']}/create_flow_run"
        run = self.api.post(path, json=body).raise_for_status().json()
        eventually(lambda: self.api.get(f"/flow_runs/{run['id']}").json()["state_type"] in FINAL)
        return self.api.get(f"/flow_runs/{run['id']}").json()

    def last_run(self):
        runs = self.api.post("/flow_runs/filter", json={}).json()
        return max((run for run in runs if run["start_time"]), key=lambda run: run["start_time"])

    def of(self, run, kind):
        found = self.api.post(f"/{kind}/filter", json={"flow_runs": {"id": {"any_": [run["id"]]}}})
        return {item.get("key") or item.get("name"): item for item in found.json()}

    def tasks(self, run, last):
        """A run's task runs, which the server records a little later."""
        eventually(lambda: self.of(run, "task_runs").get(last, {}).get("state_type") in FINAL)
        return self.of(run, "task_runs")


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    file, log = quarterly(folder), folder / "log"
    with log.open("w") as output:
        process = psutil.Popen(
            [sys.executable, "-m", "ultimo", "serve", file, "--port", "0"],
            cwd=folder,
            env={**os.environ, "PREFECT_HOME": str(folder / "prefect")},
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    try:
        eventually(lambda: "Ctrl-C" in log.read_text() or process.poll() is not None)
        assert process.poll() is None, log.read_text()
        url = re.search(r"Serving textbook at (\S+)", log.read_text())[1]
        with httpx.Client(base_url=f"{url}/api", trust_env=False, timeout=60) as api:
            yield Served(process, api, file)
        started = process.children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(timeout=30) == 0
        assert not alive(started)
        assert "Traceback" not in log.read_text()
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture
def joined(served):
    """This process, configured to use the served server."""
    from prefect.events.worker import EventsWorker
    from prefect.settings import temporary_settings

    with temporary_settings({"api.url": str(served.api.base_url).rstrip("/")}):
        yield served
        EventsWorker.drain_all(at_exit=False)


def test_a_late_run_values_the_quarter_it_was_scheduled_for(served):
    deliver(served.file, "2025Q2")
    # This is 00:30 on 30 June in Auckland; in UTC the last quarter end was still March's.
    state = {"type": "SCHEDULED", "state_details": {"scheduled_time": "2025-06-29T12:30:00Z"}}
    run = served.trigger("quarter-end", state=state)
    assert (run["state_type"], run["name"]) == ("COMPLETED", "textbook 2025-06-30")
    version = served.store.version(date="2025-06-30")
    assert version.official
    assert_same_results(version, value(served.file, "2025-06-30", fresh=True))
    tasks = served.tasks(run, "publish")
    assert {"wait for inputs", "reserves north/term", "means south/endowment"} <= set(tasks)
    artifacts = served.of(run, "artifacts")
    assert {"version", "values-by-product", "checks", "reconciliation"} <= set(artifacts)
    total = version.table("policy_values")["technical_reserve"].sum()
    assert f"{total:,.0f}" in artifacts["values-by-product"]["data"]


def test_a_run_is_created_once_while_the_database_is_busy(served):
    path = f"/deployments/{served.deployment('rerun')['id']}/create_flow_run"
    later = {"type": "SCHEDULED", "state_details": {"scheduled_time": "2199-01-01T00:00:00Z"}}
    body = {"name": "busy", "parameters": {"reason": "why"}, "state": later}
    database = served.file.parent / "prefect" / "prefect.db"
    with closing(sqlite3.connect(database, timeout=60, check_same_thread=False)) as other:
        other.execute("BEGIN IMMEDIATE")
        (writing := threading.Timer(1, other.commit)).start()
        created = served.api.post(path, json=body)
        writing.join()
    assert created.status_code == 201
    (run,) = served.api.post(
        "/flow_runs/filter", json={"flow_runs": {"name": {"any_": ["busy"]}}}
    ).json()
    assert run["parameters"]["reason"] == "why"


def test_the_schedule_is_in_its_time_zone(served):
    (schedule,) = served.deployment("quarter-end")["schedules"]
    assert schedule["schedule"]["cron"] == "30 0 L 3,6,9,12 *"
    assert schedule["schedule"]["timezone"] == "Pacific/Auckland"
    assert not served.deployment("rerun")["schedules"]


def test_the_rerun_form_is_typed_and_described(served):
    deployment = served.deployment("rerun")
    fields = deployment["parameter_openapi_schema"]["properties"]
    assert all(field["description"] for field in fields.values())
    assert fields["date"]["format"] == "date"
    assert fields["scenarios"]["type"] == fields["seed"]["type"] == "integer"
    assert "reserves" in fields["stages"]["items"]["enum"]
    assert fields["stress"]["enum"] == ["mortality_up"]
    for parameters in ({}, {"reason": "why", "stages": ["reserve"]}):
        path = f"/deployments/{deployment['id']}/create_flow_run"
        assert served.api.post(path, json={"parameters": parameters}).status_code == 409


def test_a_stressed_rerun_of_one_fund_is_marked(served):
    deliver(served.file, "2025Q1")
    what_if = {"funds": ["north"], "stress": "mortality_up", "reason": "for the *board*"}
    run = served.trigger("rerun", parameters={"date": "2025-03-31", **what_if})
    assert (run["state_type"], run["name"]) == ("COMPLETED", "textbook 2025-03-31 (not official)")
    (version,) = served.store.versions(date="2025-03-31")
    assert not version.official
    assert what_if.items() <= version.manifest["run"].items()
    note = served.of(run, "artifacts")["version"]["data"]
    assert "Not the official result" in note
    assert r"for the \*board\*" in note


def quarter_end(served, date):
    from ultimo.flows.deployments import quarter_end

    return quarter_end(date, str(served.file), str(served.file.parent / "store"))


def test_missing_input_is_retried_and_then_reported(joined):
    with pytest.raises(ultimo.InputError, match=r"2024Q1.portfolio\.csv: has not arrived"):
        quarter_end(joined, "2024-03-31")
    run = joined.last_run()
    assert run["state_type"] == "FAILED"
    assert joined.tasks(run, "wait for inputs")["wait for inputs"]["run_count"] == 3
    assert "has not arrived" in joined.of(run, "artifacts")["faults"]["data"]


def test_input_that_arrives_late_is_valued(joined, monkeypatch):
    from ultimo.flows import deployments

    def look(request):
        try:
            check_arrived(request)
        except ultimo.InputError:
            deliver(joined.file, "2024Q2")
            raise

    monkeypatch.setattr(deployments, "check_arrived", look)
    assert quarter_end(joined, "2024-06-30") == str(joined.store.version(date="2024-06-30").path)
    assert joined.tasks(joined.last_run(), "publish")["wait for inputs"]["run_count"] == 2


def test_invalid_input_is_not_retried(joined):
    deliver(joined.file, "2024Q3", policies(2) | {"benefit": [-1, 1]})
    with pytest.raises(ultimo.InputError):
        quarter_end(joined, "2024-09-30")
    run = joined.last_run()
    tasks = joined.tasks(run, "ingest and validate")
    assert [run["run_count"], *(task["run_count"] for task in tasks.values())] == [1, 1, 1]
    assert "must be at least 0" in joined.of(run, "artifacts")["faults"]["data"]


def test_the_command_line_uses_the_configured_server(joined, tmp_path):
    command = ("run", book(tmp_path), "--date", DATE, "--store", tmp_path / "store")
    assert cli(*command).code == 0
    assert joined.last_run()["name"] == f"textbook {DATE}"
    write_policies(tmp_path, policies(2) | {"benefit": [-1, 1]})
    ran = cli(*command)
    assert ran.code == 2
    assert "Traceback" not in ran.err
    assert "must be at least 0" in joined.of(joined.last_run(), "artifacts")["faults"]["data"]


def test_an_outage_skips_no_quarter(joined, tmp_path):
    from ultimo.flows.catching_up import catch_up
    from ultimo.flows.runners import Deployments

    file = quarterly(tmp_path, "first_date = 2024-03-31")
    file.write_text(file.read_text().replace('name = "textbook"', 'name = "unserved"'))
    calendar, store = Calendar.of(file), tmp_path / "store"
    deployment = asyncio.run(Deployments(file, store, calendar).scheduled().aapply())

    def missed(is_restart):
        found = asyncio.run(catch_up(deployment, calendar, store, is_restart=is_restart))
        return [str(quarter) for quarter in found]

    deliver(file, "2024Q2")
    value(file, "2024-06-30")
    quarters = missed(is_restart=True)
    assert quarters[:3] == ["2024-03-31", "2024-09-30", "2024-12-31"]
    assert missed(is_restart=True) == []
    chosen = {"deployments": {"id": {"any_": [str(deployment)]}}, "sort": "EXPECTED_START_TIME_ASC"}
    crashed, failed, *_ = runs = joined.api.post("/flow_runs/filter", json=chosen).json()
    assert [run["parameters"]["date"] for run in runs[: len(quarters)]] == quarters
    started = datetime.fromisoformat(crashed["expected_start_time"])
    assert started == datetime(2024, 3, 30, 11, 30, tzinfo=UTC)
    for run, state in ((crashed, "CRASHED"), (failed, "FAILED")):
        body = {"state": {"type": state}, "force": True}
        joined.api.post(f"/flow_runs/{run['id']}/set_state", json=body).raise_for_status()
    assert missed(is_restart=False) == []
    assert missed(is_restart=True) == ["2024-03-31"]


def test_an_edited_file_changes_the_form_and_the_schedule(joined, tmp_path):
    from ultimo.flows.runners import Deployments

    file = quarterly(tmp_path)
    text = file.read_text().replace('name = "textbook"', 'name = "edited"')
    file.write_text(text)
    deployments = Deployments(file, tmp_path, Calendar.of(file))
    asyncio.run(deployments.scheduled().aapply())
    for edited in ("not TOML", text.replace("mortality_up", "flu").replace("days = 0", "days = 9")):
        file.write_text(edited)
        asyncio.run(deployments.reload_file())
    form = joined.api.get("/deployments/name/rerun/edited").json()["parameter_openapi_schema"]
    assert form["properties"]["stress"]["enum"] == ["flu"]
    (schedule,) = joined.api.get("/deployments/name/quarter-end/edited").json()["schedules"]
    assert schedule["schedule"]["cron"] == "30 0 9 1,4,7,10 *"


def test_prefect_yaml_deploys_to_a_work_pool_whose_worker_values_a_book(served, tmp_path):
    pool = {"name": "ultimo", "type": "process"}
    served.api.post("/work_pools/", json=pool).raise_for_status()
    environment = {**os.environ, "PREFECT_API_URL": str(served.api.base_url).rstrip("/")}

    def prefect(*arguments):
        command = [sys.executable, "-m", "prefect", "--no-prompt", *arguments]
        subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=600)

    file, text = book(tmp_path), (ROOT / "prefect.yaml").read_text()
    (tmp_path / "prefect.yaml").write_text(text.replace("/srv/ultimo", str(tmp_path)))
    prefect("deploy", "--all")
    for flow in ("quarter-end", "rerun"):
        deployment = served.api.get(f"/deployments/name/{flow}/book").json()
        assert (deployment["work_pool_name"], deployment["pull_steps"] or []) == ("ultimo", [])
    body = {"parameters": {"reason": "on a pool", "date": DATE}}
    served.api.post(
        f"/deployments/{deployment['id']}/create_flow_run", json=body
    ).raise_for_status()
    prefect("worker", "start", "--pool", "ultimo", "--run-once")
    version = ultimo.open_store(tmp_path / "store").version(date=DATE)
    assert version.manifest["run"]["reason"] == "on a pool"
    assert_same_results(version, value(file, fresh=True))


def test_the_server_keeps_to_loopback_and_sends_no_analytics(served):
    processes = [served.process, *served.process.children(recursive=True)]
    assert {c.laddr.ip for p in alive(processes) for c in p.net_connections()} == {"127.0.0.1"}
    assert served.api.get("/admin/settings").json()["server"]["analytics_enabled"] is False
    assert served.api.get("/hello", headers={"Origin": "http://127.0.0.1:1"}).status_code == 403


def test_a_port_in_use_is_reported(served, tmp_path, monkeypatch):
    monkeypatch.setenv("ULTIMO_WORKERS", "1")
    ran = cli("serve", served.file, "--port", served.api.base_url.port)
    assert ran.code == 1
    assert "choose another with --port" in ran.err


@pytest.mark.parametrize("password", ["", "user", "user:"])
def test_serving_beyond_loopback_without_a_password_is_refused(tmp_path, monkeypatch, password):
    monkeypatch.setenv("PREFECT_SERVER_API_AUTH_STRING", password)
    monkeypatch.setattr("ultimo.flows.serving.Server", None)  # so that nothing can listen
    ran = cli("serve", book(tmp_path), "--host", "0.0.0.0")
    assert ran.code == 2
    assert "needs a password: set PREFECT_SERVER_API_AUTH_STRING" in ran.err
    check_exposure("localhost", password)
