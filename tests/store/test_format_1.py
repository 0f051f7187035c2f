"""A store that format 1 wrote stays usable. Never write the folder ``format_1`` anew."""

import shutil
from pathlib import Path

import pytest

import ultimo
from harness import DATE, cli, example, value

STORE = Path(__file__).with_name("format_1")


def test_it_is_whole_and_has_the_textbooks_reserves():
    assert cli("check", "--store", STORE).code == 0
    for pointer in ("latest", "approved"):
        values = ultimo.open_store(STORE).table("policy_values", version=pointer)
        expected = pytest.approx([190_339.4455, 214_757.1437], abs=5e-5)  # Dhaene's example 7.1
        assert values["technical_reserve"].to_list() == expected


def test_its_stored_inputs_still_explain_its_values():
    ran = cli("explain", "E1", "--store", STORE)
    assert ran.code == 0, ran.err
    assert "add up to 190,339.45; published: 190,339.45" in ran.out


def test_it_can_be_shown_added_to_and_compared(tmp_path):
    store = shutil.copytree(STORE, tmp_path / "store")
    assert "405,096.59" in cli("show", "--store", store).out
    assert value(example(tmp_path, "textbook")).number == 2
    assert f"Old: textbook/{DATE}/v0001" in cli("diff", "--store", store).out
    assert "approved" in cli("versions", "--store", store).out
