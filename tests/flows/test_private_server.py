"""Runs through Prefect where no server is configured."""

import httpx
import psutil
import pytest

import ultimo
from harness import DATE, cli, value
from support.books import assert_same_results, book, policies
from ultimo.engine.solver import thiele
from ultimo.flows import server
from ultimo.tasks.runtime.compile import warm_up


@pytest.fixture(autouse=True)
def stopped_afterwards():
    yield
    server.stop_private_server()


def test_runs_share_one_guarded_server_and_equal_a_direct_run(tmp_path):
    file, ports = book(tmp_path), set()
    direct = value(file, fresh=True)
    for _ in range(2):
        version = ultimo.run(file, DATE, store=tmp_path / "store", fresh=True)
        assert_same_results(direct, version)
        ports.add(server.private_server().wait())
    (port,) = ports
    listening = [
        tuple(connection.laddr)
        for child in psutil.Process().children()
        for connection in child.net_connections()
        if connection.status == psutil.CONN_LISTEN and connection.laddr.port == port
    ]
    assert listening == [("127.0.0.1", port)]
    url, password = (
        f"http://127.0.0.1:{port}/api/flow_runs/filter",
        server.private_server().password,
    )
    assert httpx.post(url, trust_env=False).status_code == 401
    runs = httpx.post(url, auth=tuple(password.split(":")), trust_env=False).json()
    assert [(r["name"], r["state_type"]) for r in runs] == [(f"textbook {DATE}", "COMPLETED")] * 2


def test_bad_input_is_refused_without_waiting_for_the_server(tmp_path):
    server.stop_private_server()
    file = book(tmp_path, policies(2) | {"benefit": [-1, 1]})
    ran = cli("run", file, "--date", DATE, "--store", tmp_path / "store")
    assert ran.code == 2
    assert "column benefit, value '-1" in ran.err
    assert "Traceback" not in ran.err
    assert not server.private_server().is_ready


def test_warming_up_compiles_the_solver():
    """It runs in the background, where a failure would go unseen."""
    warm_up(("reserves", "bonus"))
    kernels = [value for value in vars(thiele).values() if hasattr(value, "signatures")]
    assert any(kernel.signatures for kernel in kernels)
