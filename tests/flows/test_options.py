"""Python, the command line and the deployment's form offer the same options of a run."""

import inspect
from pathlib import Path

import pytest

import ultimo
from ultimo.cli.commands import running
from ultimo.flows import deployments
from ultimo.flows.resources import Resources
from ultimo.tasks.runtime.request import Request


def defaults(function):
    """Each parameter's default; an empty list is the form's way to leave an option out."""
    found = {name: p.default for name, p in inspect.signature(function).parameters.items()}
    return {
        name: None if value == [] else str(value) if isinstance(value, Path) else value
        for name, value in found.items()
    }


@pytest.mark.parametrize("function", [ultimo.run, running.run])
def test_python_and_the_command_line_offer_every_option(function):
    assert defaults(function) == {**defaults(Request.of), **defaults(Resources), "direct": False}


def test_the_form_offers_every_option_of_a_request_but_the_portfolio():
    expected = defaults(Request.of)
    del expected["portfolio"]
    own = {"file": "valuation.toml", "date": None, "reason": inspect.Parameter.empty}
    assert defaults(deployments.rerun.fn) == {**expected, **own}
