"""Raw LLVM is confined to one module, and used only with the compilers it was tested on.

That module relies on parts of Numba and llvmlite that may change in any minor release. To raise a
bound in ``pyproject.toml``, install the new release and run ``test_simd.py`` and the bonus tests.
"""

import ast
import tomllib
from importlib.metadata import version

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from harness import ROOT

SOURCE = ("data", "engine", "flows", "schemas", "tasks", "ultimo")


@pytest.mark.parametrize("package", ["numba", "llvmlite"])
def test_the_installed_compiler_is_the_newest_minor_release_allowed(package):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (allowed,) = (r.specifier for r in map(Requirement, listed) if r.name == package)
    installed = Version(version(package))
    assert installed in allowed
    assert Version(f"{installed.major}.{installed.minor + 1}") not in allowed


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_only_the_simd_module_imports_the_compilers_internals():
    users = {
        path.relative_to(ROOT).as_posix()
        for folder in SOURCE
        for path in (ROOT / folder).rglob("*.py")
        for name in imported_by(path)
        if name.startswith(("llvmlite", "numba.core", "numba.extending"))
    }
    assert users == {"engine/numerics/simd.py"}
