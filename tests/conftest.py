import pytest
from hypothesis import settings

from cqdds._methods.catalogue import METHODS

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, max_examples=30
)
settings.register_profile("fuzz", deadline=None, database=None, max_examples=1500)
settings.load_profile("quick")


@pytest.fixture(params=list(METHODS))
def method(request):
    return request.param


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path
