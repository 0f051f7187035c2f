"""The plan runs what a stage declares that it needs."""

import importlib
from collections import Counter

import pytest

from ultimo.data.examples import write_example
from ultimo.flows import plan
from ultimo.flows.executor import open_executor
from ultimo.schemas.stages import STAGE_INPUTS, STAGES
from ultimo.tasks.runtime.request import Request


def test_every_stage_is_declared_and_has_a_module():
    assert tuple(STAGE_INPUTS) == STAGES
    for name in STAGES:
        assert callable(importlib.import_module(f"ultimo.flows.stages.{name}").run)


@pytest.mark.parametrize(
    ("stress", "valued"),
    [(None, {(None, True): 1}), ("up", {("up", True): 1, (None, False): 1})],
)
def test_a_needed_stage_runs_once_for_each_stress_and_is_not_published(
    tmp_path, monkeypatch, stress, valued
):
    file = write_example("textbook", tmp_path / "book")
    file.write_text(file.read_text() + "\n[stresses.up]\nscale = { mortality = 1.1 }\n")
    reserves, calls = importlib.import_module("ultimo.flows.stages.reserves"), Counter()
    run = reserves.run

    def counted(book, executor):
        calls[book.setup.stress, "means" in book.request.stages] += 1
        return run(book, executor)

    monkeypatch.setattr(reserves, "run", counted)
    request = Request.of(
        file, "2026-09-30", store=tmp_path / "store", stages="means,stresses", stress=stress
    )
    with open_executor() as executor:
        outputs = plan.run_stages(plan.prepare(request, executor), executor)
    assert calls == valued
    tables = {name for output in outputs for name in output.tables}
    assert "portfolio_means" in tables
    assert "policy_values" not in tables
