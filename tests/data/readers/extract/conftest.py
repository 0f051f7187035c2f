import pytest

from support.extracts import Extracts


@pytest.fixture
def extract(tmp_path):
    return Extracts(tmp_path)
