"""Faults on real scheduler and worker processes. Each result is compared with a calm run."""

import _thread
import asyncio
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, LocalCluster

import streamrff as sr
from streamrff.engine.rows import as_rows
from streamrff.engine.workers import DaskWorkers
from streamrff.models.fit import gather
from streamrff.storage.store import Store
from tests.engine.test_workers import rounds
from tests.engine.watched import Watched
from tests.estimators import assert_same, blobs, make
from tests.processes import Processes, wait_until

pytestmark = pytest.mark.slow
X, Y = blobs(12_000)
CHUNKS = 60
SHORT_WAVES = {"streamrff.checkpoint-interval": "20ms"}

# A target for the self-tuned default, which would train for long on one with no noise.
NOISY = np.sin(X[:, 0]) + X[:, 1] / 4 + np.random.default_rng(0).normal(0, 0.3, len(X))
IN_TRAINING = 25  # tasks on its sample. Some 20 come before training, and 100 in it


def ridge(**settings):
    """In float64, so that one row lost or counted twice shows."""
    return make("ridge", precision="float64", **settings)


@pytest.fixture(scope="module")
def calm():
    with dask.config.set(scheduler="threads"):
        return ridge().fit(X, Y)


@pytest.fixture(scope="module")
def calm_default():
    with dask.config.set(scheduler="threads"):
        model = make("default-ridge").fit(da.from_array(X, (len(X) // CHUNKS, 3)), NOISY)
    assert "learnt" in model.diagnose()
    return model


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("cluster")) as started:
        started.scheduler_process = started.scheduler()
        yield started


@pytest.fixture
def remote(processes):
    with Client(processes.address) as client:
        for _ in range(2 - len(client.nthreads())):
            processes.worker()
        client.wait_for_workers(2, timeout=120)
        yield client


@pytest.fixture
def store(tmp_path):
    return Watched(tmp_path, X, len(X) // CHUNKS)


def disturbed(store, calm, disturb):
    """Fit in the background, and disturb the main pass a third of the way through."""
    store.slow(0.04)
    with dask.config.set(SHORT_WAVES), ThreadPoolExecutor(1) as pool:
        fit = pool.submit(ridge().fit, store.array, Y, like=calm)
        wait_until(lambda: fit.done() or store.reads().total() > CHUNKS // 3)
        assert not fit.done(), fit.exception()
        disturb()
        model = fit.result(timeout=120)
    assert model.n_samples_seen_ == len(X)
    assert_same(calm, model, X, tolerance=1e-9)


def tasks_on(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


def tasks_of_workers(client):
    return client.run(lambda dask_worker: len(dask_worker.state.tasks)).values()


def tasks_done(client, stage):
    def count(dask_scheduler):
        prefix = dask_scheduler.task_prefixes.get(f"streamrff-{stage}")
        return prefix.state_counts["memory"] if prefix is not None else 0

    return client.run_on_scheduler(count)


def assert_undisturbed(calm_default, model):
    """Learnt features are float32, so the order of the sums shows."""
    assert model.n_samples_seen_ == len(X)
    assert_same(calm_default, model, X, tolerance=1e-5)


def test_a_self_tuned_fit_outlasts_a_worker_killed_in_training_and_one_in_its_pass(
    remote, processes, store, calm_default
):
    first, second = remote.run(os.getpid).values()
    before = {stage: tasks_done(remote, stage) for stage in ("sample", "fit")}

    def progress(stage):
        assert not fit.done(), fit.exception()
        return tasks_done(remote, stage) - before[stage]

    with dask.config.set(SHORT_WAVES), ThreadPoolExecutor(1) as pool:
        fit = pool.submit(make("default-ridge").fit, store.array, NOISY)
        wait_until(lambda: progress("sample") > IN_TRAINING)
        store.fail_once(3, 59)
        store.slow(0.1)
        os.kill(first, signal.SIGKILL)
        assert not progress("fit")
        processes.worker()
        wait_until(lambda: store.reads().total() > CHUNKS * 4 // 3)  # the pilot, and some more
        os.kill(second, signal.SIGKILL)
        assert not fit.done()
        model = fit.result(timeout=120)
    assert not list(store.folder.glob("fail-*"))
    assert_undisturbed(calm_default, model)


def test_a_killed_worker_costs_at_most_the_waves_in_flight(remote, store, calm):
    victim = next(iter(remote.run(os.getpid).values()))
    disturbed(store, calm, lambda: os.kill(victim, 9))
    assert len(remote.nthreads()) == 1
    assert store.reads().total() <= CHUNKS + 3 * 2 * 4  # waves x leaves x blocks


def test_kept_values_are_made_again_when_every_worker_is_replaced(remote, processes):
    victims = list(remote.run(os.getpid).values())

    def kill():
        if victims:
            os.kill(victims.pop(), 9)
            if not victims:
                processes.worker()

    with dask.config.set(scheduler=remote):
        workers = DaskWorkers()
        np.testing.assert_array_equal(workers.fetch([rounds(workers, kill)])[0], np.full(5, 4.5))


def test_a_shuffle_that_is_lost_with_a_worker_comes_back_the_same(remote):
    table = pd.DataFrame(X, columns=list("abc")).assign(y=Y)
    frame = dd.from_pandas(table, 6).sort_values("y")
    with dask.config.set(scheduler=remote):
        rows, models = as_rows(frame[list("abc")], frame.y), [ridge(), ridge()]
        (models[0]._state,), _ = gather([models[0]._settings()], rows, [None])
        holder = max(held := remote.has_what(), key=lambda worker: len(held[worker]))
        os.kill(remote.run(os.getpid)[holder], signal.SIGKILL)
        (models[1]._state,), _ = gather([models[1]._settings()], rows, [None])
    assert models[1].n_samples_seen_ == len(X)
    assert_same(*models, table[list("abc")], tolerance=1e-9)


def test_all_workers_can_die_and_a_new_one_finishes(remote, processes, store, calm):
    victims = set(remote.run(os.getpid).values())

    def replace():
        for pid in victims:
            os.kill(pid, 9)
        processes.worker()

    disturbed(store, calm, replace)
    assert store.log()[-1][1] not in victims


def test_added_workers_join_in_and_retired_ones_leave(remote, processes, store, calm):
    before = remote.run(os.getpid)

    def swap():
        store.slow(3)  # so that the pass outlasts the new worker's start
        processes.worker()
        remote.wait_for_workers(3, timeout=120)
        remote.retire_workers([next(iter(before))], close_workers=True)
        store.slow(0.02)

    disturbed(store, calm, swap)
    assert {pid for _, pid in store.log()} - set(before.values())


@pytest.mark.parametrize("scheduler", ["cluster", "threads"])
@pytest.mark.parametrize("through_graph", [False, True])
def test_passing_read_errors_are_retried(remote, store, calm, scheduler, through_graph):
    store.fail_once(3, 30, 59)
    rows = da.from_zarr(store.array) + 0 if through_graph else store.array
    with dask.config.set(scheduler=remote if scheduler == "cluster" else scheduler):
        assert_same(calm, ridge().fit(rows, Y, like=calm), X, tolerance=1e-9)
    assert not list(store.folder.glob("fail-*"))


@pytest.mark.parametrize("scheduler", ["cluster", "threads"])
def test_a_corrupt_chunk_fails_with_its_name(remote, store, scheduler):
    (store.folder / "X.zarr/c/47/0").write_bytes(b"rubbish")
    with dask.config.set(scheduler=remote if scheduler == "cluster" else scheduler):
        with pytest.raises(OSError, match=r"chunk 47 of .*X.zarr"):
            ridge().fit(store.array, Y)
        with pytest.raises(Exception, match=r"task that failed is .*, 47, 0\)"):
            ridge().fit(da.from_zarr(store.array) + 0, Y)
    wait_until(lambda: not tasks_on(remote))


@pytest.mark.parametrize("kind", ["zarr", "graph", "npy"])
def test_a_path_that_the_workers_lack_is_never_read_as_fill_values(remote, tmp_path, kind):
    zarr.create_array(tmp_path / "own.zarr", data=X, chunks=(2000, 3))
    np.save(tmp_path / "own.npy", X)
    path = tmp_path / f"own.{kind.replace('graph', 'zarr')}"
    rows = 2 * da.from_zarr(path) if kind == "graph" else sr.open(path)
    path.rename(tmp_path / "elsewhere")
    with pytest.raises(OSError, match="only the client can see"):
        make("pca").fit(rows)


@pytest.fixture
def interruptible():
    """A shell starts background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_leaves_nothing_on_the_cluster(interruptible, remote, store, calm):
    store.slow(0.05)

    def interrupt():
        wait_until(lambda: store.reads().total() > 10)
        _thread.interrupt_main()

    with dask.config.set(SHORT_WAVES), ThreadPoolExecutor(1) as pool:
        pool.submit(interrupt)
        with pytest.raises(KeyboardInterrupt) as held:  # a notebook keeps the traceback too
            ridge().fit(store.array, Y, like=calm)
    wait_until(lambda: not tasks_on(remote))
    wait_until(lambda: not any(tasks_of_workers(remote)))
    assert held.traceback
    assert store.reads().total() < CHUNKS
    store.slow(0)
    assert_same(calm, ridge().fit(store.array, Y), X, tolerance=1e-9)


def test_another_version_on_a_worker_or_the_scheduler_is_refused(remote):
    def set_version(version):
        sys.modules["streamrff"].__version__ = version

    worker, ours = [next(iter(remote.nthreads()))], sr.__version__
    for change, who in (
        (lambda v: remote.run(set_version, v, workers=worker), "worker at"),
        (lambda v: remote.run_on_scheduler(set_version, v), "scheduler"),
    ):
        change("0.0.1")
        try:
            with pytest.raises(RuntimeError, match=f"{who}.* has streamrff 0.0.1.*same version"):
                make("pca").fit(X)
        finally:
            change(ours)


def test_tasks_have_readable_names_and_workers_stay_light(remote, store):
    ridge().fit(store.array, Y)
    names = remote.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert {"streamrff-pilot", "streamrff-fit", "streamrff-merge"} <= set(names)
    loaded = remote.run(lambda: sorted({"sklearn", "xarray"} & set(sys.modules)))
    assert not any(loaded.values())


def spy_on_solves(dask_scheduler):
    """Note the ticks of the event loop that happen during a Cholesky or an eigen solve."""
    import numpy.linalg

    state = dask_scheduler.spied = {"ticks": 0, "during": []}

    async def tick():
        while True:
            state["ticks"] += 1
            await asyncio.sleep(0.002)

    def spying(function):
        def spied(matrix, *arguments, **options):
            before = state["ticks"]
            result = function(matrix, *arguments, **options)
            if len(matrix) >= 1024:
                state["during"].append(state["ticks"] - before)
            return result

        return spied

    numpy.linalg.eigh = spying(numpy.linalg.eigh)
    dask_scheduler.ticker = asyncio.ensure_future(tick())


def test_the_solve_runs_on_the_scheduler_which_keeps_answering(remote, processes):
    assert remote.run_on_scheduler(os.getpid) == processes.scheduler_process.pid
    remote.run_on_scheduler(spy_on_solves)
    model = ridge(n_features=1536, alpha="auto").fit(X, Y)
    during = remote.run_on_scheduler(
        lambda dask_scheduler: dask_scheduler.ticker.cancel() and dask_scheduler.spied["during"]
    )
    assert model.solved_on_ == "scheduler"
    assert min(during) > 10  # a solve that blocked the loop, or held the GIL, would allow none
    with dask.config.set(scheduler="threads"):
        assert_same(ridge(n_features=1536, alpha="auto").fit(X, Y), model, X, tolerance=1e-3)


@pytest.mark.parametrize("place", ["worker", "client"])
def test_the_solve_goes_where_it_is_told(remote, calm, place):
    with dask.config.set({"streamrff.solve-on": place}):
        model = ridge().fit(X, Y)
    assert model.solved_on_ == place
    assert_same(calm, model, X, tolerance=1e-9)


def test_a_scheduler_that_forbids_functions_sends_the_solve_to_a_worker(tmp_path, calm):
    with Processes(tmp_path) as started:
        started.scheduler(DASK_DISTRIBUTED__SCHEDULER__BLOCKED_HANDLERS="['run_function']")
        started.worker()
        with Client(started.address):  # and the fit waits for that worker to arrive
            model = ridge().fit(X, Y)
    assert model.solved_on_ == "worker"
    assert_same(calm, model, X, tolerance=1e-9)


def test_an_adaptive_cluster_that_starts_empty_is_waited_for(calm):
    ports = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, host="127.0.0.1", **ports) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        with Client(cluster):
            assert_same(calm, ridge().fit(X, Y), X, tolerance=1e-9)


FIT = """
import sys, dask, distributed
from tests.engine.test_faults import SHORT_WAVES, Watched, subject
model, y = subject(sys.argv[3])
with distributed.Client(sys.argv[2]), dask.config.set(SHORT_WAVES):
    model.fit(Watched(sys.argv[1]).array, y, checkpoint=f"{sys.argv[1]}/run.ckpt")
"""


def subject(name):
    return (ridge(), Y) if name == "ridge" else (make(name), NOISY)


@pytest.mark.parametrize(("victim", "name"), [("client", "default-ridge"), ("scheduler", "ridge")])
def test_a_fit_resumes_after_kill_9_and_rereads_only_unfinished_blocks(
    tmp_path, store, victim, name, request
):
    store.slow(0.2)  # so that a save takes less time than a wave, on a busy machine too
    with Processes(tmp_path) as started:
        scheduler = started.scheduler()
        started.worker()  # with two, the waves in flight would hold most of what was read
        impatient = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "8s"}
        client = started.python("-c", FIT, tmp_path, started.address, name, **impatient)
        wait_until(lambda: store.reads().total() >= CHUNKS)  # the pilot
        wait_until(lambda: store.reads().total() > CHUNKS * 1.5)  # and half the pass
        {"client": client, "scheduler": scheduler}[victim].kill()
        if victim == "scheduler":
            assert client.wait(120) != 0
    time.sleep(0.1)
    (progress,) = Store(tmp_path / "run.ckpt").read()[1].passes
    assert CHUNKS // 5 < progress.blocks_done < CHUNKS
    store.forget()
    store.slow(0)
    model, y = subject(name)
    with dask.config.set(scheduler="threads"):
        model.fit(store.array, y, checkpoint=tmp_path / "run.ckpt")
    assert sorted(store.reads().elements()) == list(range(progress.blocks_done, CHUNKS))
    assert model.n_samples_seen_ == len(X)
    if name == "ridge":
        calm = request.getfixturevalue("calm")
        np.testing.assert_allclose(model.predict(X), calm.predict(X), atol=1e-9)
    else:
        assert_undisturbed(request.getfixturevalue("calm_default"), model)
