"""Work that is driven from the scheduler's host gives what the client would, on a thin link."""

import _thread
import signal
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
import zarr
from distributed import Client

import streamrff as sr
from streamrff.engine.driver import calling, relay
from streamrff.engine.driver.messages import Repeats
from streamrff.engine.rows import as_rows
from tests.engine.test_faults import CHUNKS, SHORT_WAVES, X, Y, ridge, tasks_on
from tests.engine.watched import Watched
from tests.estimators import assert_same, make
from tests.processes import Processes, wait_until


@pytest.fixture(scope="module")
def calm():
    with dask.config.set(scheduler="threads"):
        return ridge().fit(X, Y)


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("cluster")) as started:
        started.parent = psutil.Process(started.scheduler().pid)
        started.worker()
        started.worker()
        yield started


@pytest.fixture
def far(processes):
    with Client(processes.address) as client, dask.config.set({"streamrff.drive-on": "scheduler"}):
        client.wait_for_workers(2, timeout=120)
        yield client
        wait_until(lambda: not processes.parent.children())


@pytest.fixture
def store(tmp_path):
    return Watched(tmp_path, X, len(X) // CHUNKS)


@pytest.fixture
def received(monkeypatch):
    """The size of each message from a driver."""
    sizes, loads = [], Repeats.loads
    monkeypatch.setattr(Repeats, "loads", lambda s, data: sizes.append(len(data)) or loads(s, data))
    return sizes


def test_the_client_gets_the_summary_once_however_many_waves(far, store, received):
    gram = 8 * 256 * 257 // 2
    with dask.config.set({"streamrff.checkpoint-interval": 0}):
        model = ridge(n_features=256).fit(store.array, Y)
    assert gram < sum(received) < 6 * gram  # with the solution; there are over 20 waves
    with dask.config.set(scheduler="threads"):
        assert_same(ridge(n_features=256).fit(X, Y), model, X, tolerance=1e-9)


def test_updating_scoring_and_taking_back_are_driven_too(far, tmp_path, received):
    later = zarr.create_array(tmp_path / "later", data=X[6000:], chunks=(1000, 3))

    def job(rows):
        model = ridge().fit(X[:6000], Y[:6000]).partial_fit(rows, Y[6000:])
        both, score = model.predict(X), model.score(rows, Y[6000:])
        return both, score, model.subtract(rows, Y[6000:]).predict(X)

    found = job(later)
    assert len(received) >= 3
    with dask.config.set(scheduler="threads"):
        for ours, expected in zip(found, job(later), strict=True):
            np.testing.assert_allclose(ours, expected, atol=1e-8)


def test_persisted_and_shuffled_collections_work(far, calm, received):
    rows = da.from_array(X, (2000, 3)).persist()
    assert_same(calm, ridge().fit(rows, Y), X, tolerance=1e-9)
    assert received
    frame = dd.from_pandas(pd.DataFrame(X, columns=list("abc")).assign(y=Y), 4).sort_values("y")
    models = [ridge().fit(frame, "y")]
    with dask.config.set({"streamrff.drive-on": "client"}):
        models.append(ridge().fit(frame, "y"))
    assert_same(*models, pd.DataFrame(X, columns=list("abc")), tolerance=1e-9)


def test_warnings_progress_and_errors_reach_the_caller(far, store, capsys, received):
    odd = X.copy()
    odd[-200:, 0] = 1e6
    like = make("pca").fit(X)
    with dask.config.set({"streamrff.progress": True}), pytest.warns(UserWarning) as caught:
        make("pca").fit(da.from_array(odd, (2000, 3)), like=like)
    assert {warning.filename for warning in caught} == {__file__}
    assert "fit: 100%" in capsys.readouterr().err
    assert received
    (store.folder / "X.zarr/c/47/0").write_bytes(b"rubbish")
    with pytest.raises(OSError, match=r"chunk 47 of .*X.zarr"):
        ridge().fit(store.array, Y)


def test_ctrl_c_ends_the_driver_and_its_checkpoint_on_the_client_resumes(
    far, store, calm, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)  # so the path means something else on the scheduler
    store.slow(0.2)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)

    def interrupt():
        wait_until((tmp_path / "run.ckpt" / "zarr.json").exists)
        _thread.interrupt_main()

    try:
        with dask.config.set(SHORT_WAVES), ThreadPoolExecutor(1) as pool:
            pool.submit(interrupt)
            with pytest.raises(KeyboardInterrupt):
                ridge().fit(store.array, Y, like=calm, checkpoint="run.ckpt")
    finally:
        signal.signal(signal.SIGINT, before)
    wait_until(lambda: not tasks_on(far))
    wait_until(lambda: not any(far.run(lambda dask_worker: len(dask_worker.state.tasks)).values()))
    store.slow(0)
    store.forget()
    model = ridge().fit(store.array, Y, like=calm, checkpoint="run.ckpt")
    assert_same(calm, model, X, tolerance=1e-9)
    assert 0 < store.reads().total() < CHUNKS


def test_a_killed_driver_is_named_with_the_cure(far, processes, store, calm):
    store.slow(0.05)
    with ThreadPoolExecutor(1) as pool:
        fit = pool.submit(ridge().fit, store.array, Y, like=calm)
        wait_until(lambda: store.reads().total() > 5)
        processes.parent.children()[0].kill()
        with pytest.raises(relay.DriverError, match="code -9.*drive-on to 'client'"):
            fit.result(120)


FIT = """
import sys, distributed
from tests.engine.test_faults import Y, Watched, ridge
with distributed.Client(sys.argv[2]):
    ridge().fit(Watched(sys.argv[1]).array, Y)
"""


def test_a_driver_does_not_outlive_its_client(far, processes, store):
    store.slow(2)
    setting = {"DASK_STREAMRFF__DRIVE_ON": "scheduler"}
    client = processes.python("-c", FIT, store.folder, processes.address, **setting)
    wait_until(lambda: store.reads().total())
    assert processes.parent.children()
    client.kill()
    wait_until(lambda: not processes.parent.children(), 20)
    store.slow(0)


@pytest.mark.parametrize(
    ("host", "memory", "n_rows", "driven"),
    [
        ("other", 8e9, 10**7, True),
        ("same", 8e9, 10**7, False),
        ("other", 1e9, 10**7, False),
        ("other", 8e9, 10**3, False),
    ],
)
def test_only_large_work_goes_to_another_host_with_room(
    far, monkeypatch, host, memory, n_rows, driven
):
    ask = far.run_on_scheduler
    monkeypatch.setattr(relay, "describe_host", lambda: ("same", 16e9))
    monkeypatch.setattr(
        far,
        "run_on_scheduler",
        lambda call, *rest: (host, memory) if call is relay.describe_host else ask(call, *rest),
    )
    with dask.config.set({"streamrff.drive-on": "auto"}):
        assert calling._wants_driver(far, as_rows(da.zeros((n_rows, 4)))) is driven


@pytest.mark.parametrize("kind", ["zarr", "graph", "npy"])
def test_a_path_that_the_workers_lack_is_never_read_as_fill_values(far, tmp_path, kind):
    zarr.create_array(tmp_path / "own.zarr", data=X, chunks=(2000, 3))
    np.save(tmp_path / "own.npy", X)
    path = tmp_path / f"own.{kind.replace('graph', 'zarr')}"
    rows = 2 * da.from_zarr(path) if kind == "graph" else sr.open(path)
    path.rename(tmp_path / "elsewhere")
    here = dask.config.set({"streamrff.drive-on": "client"})
    with here, pytest.raises(OSError, match="only the client can see"):
        make("pca").fit(rows)


def test_an_array_is_sent_again_only_after_a_bulky_message_without_it():
    sender, receiver = Repeats(), Repeats()
    first, second = np.arange(20_000.0), np.ones(20_000)
    sizes = []
    for message in ([first], "a bar", [first, second], [second], [first]):
        sizes.append(round(len(data := sender.dumps(message)) / first.nbytes))
        np.testing.assert_equal(receiver.loads(data), message)
    assert sizes == [1, 0, 1, 0, 1]
