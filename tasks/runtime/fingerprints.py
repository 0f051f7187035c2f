"""Hashes that stand for content: of the installed code, of a task's arguments, and of a folder."""

import dataclasses
import datetime
import enum
import hashlib
import importlib.metadata
import importlib.util
import platform
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from ultimo import vocabulary
from ultimo.data.files import sha256
from ultimo.data.threads import side_by_side

_PARTS = ("data", "engine", "flows", "schemas", "tasks")
_LIBRARIES = ("llvmlite", "numba", "numpy", "pandera", "polars", "pyarrow", "pydantic", "scipy")
_WORTH_THREADS = 16 << 20  # bytes
_PLAIN = (type(None), bool, int, float, str, bytes, datetime.date, datetime.time, range, enum.Enum)


class NoContentError(TypeError):
    """A value, such as a bare path, does not determine the data that it stands for."""


def fingerprint(*values: object) -> str:
    """The SHA-256 of frozen values. Dataclass fields with ``compare=False`` are not content."""
    return hashlib.sha256(_text(values).encode()).hexdigest()


def _text(value: object) -> str:
    """Write a value as text that is the same in any process, and differs if the content does."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, BaseModel):  # settings are plain values throughout
        return _settings_digest(_Same(value))
    return f"{type(value).__qualname__}({','.join(map(_text, _parts(value)))})"


@dataclasses.dataclass(frozen=True, eq=False)
class _Same:
    """Frozen settings as a key that is equal only for the very same object."""

    settings: BaseModel

    def __hash__(self) -> int:
        return id(self.settings)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.settings is self.settings


@lru_cache(maxsize=32)  # every task of a stage is given the same settings, which can be large
def _settings_digest(key: _Same) -> str:
    text = f"{type(key.settings).__qualname__}({key.settings.model_dump()!r})"
    return hashlib.sha256(text.encode()).hexdigest()


def _parts(value: object) -> Iterable[object]:
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if dataclasses.is_dataclass(value):
        return (getattr(value, field.name) for field in dataclasses.fields(value) if field.compare)
    raise NoContentError(f"a {type(value).__name__} has no fingerprint")


def file_hashes(folder: Path, pattern: str = "**/*") -> list[tuple[str, str]]:
    """The name and SHA-256 of each of a folder's files, wherever the folder is."""
    files = [path for path in folder.glob(pattern) if path.is_file()]
    is_large = sum(path.stat().st_size for path in files) > _WORTH_THREADS
    digests = side_by_side(sha256, files) if is_large else map(sha256, files)
    return sorted(
        zip((path.relative_to(folder).as_posix() for path in files), digests, strict=True)
    )


def folder_fingerprint(folder: Path, pattern: str = "**/*") -> str:
    """Return one hash of the names and contents of the folder's files that match ``pattern``."""
    return fingerprint(file_hashes(folder, pattern))


def source_folders() -> list[Path]:
    """Find the installed folders whose code can affect a task's output."""
    specs = (importlib.util.find_spec(f"ultimo.{part}") for part in _PARTS)
    return [Path(spec.origin).parent for spec in specs if spec and spec.origin]


def code_fingerprint(folders: Iterable[Path]) -> str:
    """Hash the Python source in these folders, the libraries' versions and the architecture."""
    return fingerprint(
        [folder_fingerprint(folder, "**/*.py") for folder in folders],
        sha256(Path(vocabulary.__file__)),
        [importlib.metadata.version(name) for name in _LIBRARIES],
        platform.python_version_tuple()[:2],
        platform.machine(),
    )


CODE = code_fingerprint(source_folders())
"""Stands for Ultimo's source and its libraries' versions, as they were when this was imported."""
