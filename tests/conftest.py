import gc
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Test processes run side by side, and BLAS threads that compete for cores spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# One process holds every library and numba's compiler, so Python's default spends a tenth of the
# time on searching them for cycles.
gc.set_threshold(50_000, 10, 10)

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

DATA = Path(os.environ.get("STREAMRFF_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Whatever starts a cluster or loads PyTorch is in the slow tier."""
    for item in items:
        if {"client", "gpu"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    gc.freeze()  # the modules stay to the end


@pytest.fixture(scope="session")
def shared_data():
    """The path of a real data set. They are not ours to ship, so tests skip without them."""

    def find(name):
        if not (DATA / name).exists():
            report = pytest.fail if os.environ.get("STREAMRFF_REQUIRE_DATA") else pytest.skip
            report(f"{name} is not here: set STREAMRFF_DATA to the folder of real data sets")
        return DATA / name

    return find


@pytest.fixture
def pauses(monkeypatch):
    """The seconds that retries would have slept. They go on at once."""
    slept = []
    monkeypatch.setattr("streamrff.core.retry.time", SimpleNamespace(sleep=slept.append))
    return slept


@pytest.fixture(autouse=True)
def _local_by_default():
    """A client that closes while the shared one is open would leave that one active."""
    import dask

    with dask.config.set(scheduler="threads"):
        yield


@pytest.fixture(autouse=True)
def _figures_closed():
    """pyplot would warn in whichever test opened the twenty-first."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def _cluster():
    import dask

    from streamrff.engine.cluster import local_client

    with local_client(2, "2GB") as client:
        dask.config.set(scheduler="threads")  # only tests that ask for `client` run there
        yield client


@pytest.fixture
def client(_cluster):
    """An active client of two worker processes, shared between tests."""
    import dask

    with dask.config.set(scheduler=_cluster):
        yield _cluster


@pytest.fixture(scope="session")
def _s3():
    from tests.s3 import s3_server

    with s3_server() as server:
        yield server


@pytest.fixture(params=["local", pytest.param("s3", marks=pytest.mark.slow)])
def anywhere(request, tmp_path):
    """An empty folder, on disk or on S3, and the storage options that reach it."""
    if request.param == "local":
        (tmp_path / "folder").mkdir()
        return str(tmp_path / "folder"), None
    new_bucket, options = request.getfixturevalue("_s3")
    return f"{new_bucket()}/folder", options
