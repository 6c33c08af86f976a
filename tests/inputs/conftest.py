import pytest

from streamrff.inputs.fields import datasets


@pytest.fixture
def lazy_netcdf(monkeypatch):
    """Even a tiny file is left for the tasks to read."""
    monkeypatch.setattr(datasets, "_EAGER_BYTES", 0)
