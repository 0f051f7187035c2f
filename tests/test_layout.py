"""The code is where the guides say, in folders of a size that can be read, and documented."""

import ast
import re

import pytest

from harness import ROOT

each_guide = pytest.mark.parametrize("guide", ["CONTRIBUTING.md", "docs/architecture.md"])
PATH = r"(?:\.ci|data|docs|engine|flows|schemas|tasks|tests|ultimo)/[\w./-]*|\w+\.toml"


def prose(guide):
    """A guide without its blocks of code, whose files are the reader's to write."""
    return re.sub(r"```.*?```", "", (ROOT / guide).read_text("utf-8"), flags=re.S)


def parsed(path):
    return ast.parse(path.read_text("utf-8"))


@each_guide
def test_every_path_in_a_guide_exists(guide):
    paths = re.findall(rf"`({PATH})`", prose(guide))
    assert paths
    assert [path for path in paths if not (ROOT / path).exists()] == []


@each_guide
def test_every_name_is_defined_where_a_guide_says(guide):
    def defined(path):
        nodes = parsed(ROOT / path).body
        targets = (t for node in nodes for t in getattr(node, "targets", ()))
        return {getattr(n, "name", None) for n in nodes} | {getattr(t, "id", None) for t in targets}

    places = re.findall(r"`(\w+)`\s+in\s+`([\w/]+\.py)`", prose(guide))
    assert places
    assert [(name, path) for name, path in places if name not in defined(path)] == []


@pytest.mark.parametrize("folder", ["engine", "tasks"])
def test_a_folder_has_at_most_eight_loose_files(folder):
    assert 0 < len(list((ROOT / folder).glob("*.py"))) <= 8


def test_every_kernel_has_a_docstring():
    """Ruff asks only for those of public names, and most kernels are private."""
    kernels = [
        (f"{path.relative_to(ROOT)}: {node.name}", ast.get_docstring(node))
        for path in (ROOT / "engine").rglob("*.py")
        for node in ast.walk(parsed(path))
        if isinstance(node, ast.FunctionDef)
        and any(re.search(r"kernel|jit", ast.unparse(d)) for d in node.decorator_list)
    ]
    assert kernels
    assert [name for name, docstring in kernels if not docstring] == []
