"""Books, comparisons and processes that the tests of operations share."""

import time

import numpy as np
import psutil

from harness import example

PRODUCTS = ("endowment", "term", "whole_life")
STRESS = "[stresses.mortality_up]\nscale = { mortality = 1.15 }\n"


def policies(count=24, funds=("north", "south")):
    """Policies at distinct risks, in a cohort for each fund and product."""
    random = np.random.default_rng(7)
    products = [PRODUCTS[i % 3] for i in range(count)]
    return {
        "product": products,
        "fund": [funds[i // 3 % len(funds)] for i in range(count)],
        "issue_age": random.uniform(25, 60, count).tolist(),
        "duration_months": random.integers(0, 110, count).tolist(),
        "term_years": [None if product == "whole_life" else 20 for product in products],
        "benefit": random.uniform(1e4, 1e6, count).round().tolist(),
    }


def book(folder, rows=None, append="", replace=None):
    both = {'stages = ["reserves"]': 'stages = ["reserves", "means"]', **(replace or {})}
    return example(folder, "textbook", rows or policies(), replace=both, append=STRESS + append)


def assert_same_results(first, second):
    assert first.tables == second.tables
    assert "policy_values" in first.tables
    for name in first.tables:
        assert first.table(name).equals(second.table(name)), name


def computed(version):
    """How many of a run's tasks no checkpoint stood in for."""
    run = version.manifest["run"]
    return run["tasks"] - run["tasks_reused"]


def eventually(find, seconds=300):
    """Poll until ``find`` gives something."""
    deadline = time.monotonic() + seconds
    while not (found := find()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.2)
    return found


def alive(processes):
    def runs(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if runs(process)]
