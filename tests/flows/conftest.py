import pytest


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """Each test starts with checkpoints on, and none kept."""
    monkeypatch.setenv("ULTIMO_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "checkpoints"
