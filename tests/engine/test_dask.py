"""The engine as a guest on a cluster: annotations, adaptive scaling, tasks, and its traffic."""

import contextlib
import logging
import time

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import (
    Client,
    Event,
    Scheduler,
    SpecCluster,
    Worker,
    get_worker,
    secede,
    worker_client,
)

from streamrff.core.statistics.moments import ColumnMoments
from streamrff.core.statistics.statistic import Footprint
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import as_rows
from tests.estimators import assert_same, blobs, make
from tests.processes import wait_until

pytestmark = pytest.mark.slow
X, Y = blobs(2000)
RAN_ON = []


@pytest.fixture(scope="module")
def _cluster_in_process():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    workers = {
        name: {"cls": Worker, "options": local | {"nthreads": 1, "resources": resources}}
        for name, resources in {"gpu": {"GPU": 1}, "cpu": {}}.items()
    }
    scheduler = {"cls": Scheduler, "options": local}
    with (
        SpecCluster(workers, scheduler, silence_logs=logging.ERROR) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def near(_cluster_in_process):
    """A client of two workers, one of which has a GPU, whose scheduler can be looked at."""
    with dask.config.set(scheduler=_cluster_in_process):
        yield _cluster_in_process
    wait_until(lambda: not _cluster_in_process.cluster.scheduler.tasks)


def embed(block):
    RAN_ON.append(get_worker().name)
    return block


@pytest.mark.parametrize("centred", [False, True])
def test_an_inputs_annotations_hold_in_a_fit(near, centred):
    lazy = da.from_array(X, (250, 3))
    with dask.annotate(resources={"GPU": 1}):
        embedded = lazy.map_blocks(embed, meta=X[:0])
    RAN_ON.clear()
    model = make("pca").fit(embedded - embedded.mean() if centred else embedded)
    assert model.n_samples_seen_ == len(X)
    assert len(RAN_ON) >= 16
    assert set(RAN_ON) == {"gpu"}


class Placed(ColumnMoments):
    def update(self, value, block):
        return super().update(value, embed(block))

    def footprint(self):
        return Footprint(100, 0, 1e-5)


def test_leaves_use_every_worker_unless_the_caller_annotates_them(near):
    rows = as_rows(np.zeros((10**6, 3)))
    for annotations, expected in (({}, {"cpu", "gpu"}), ({"resources": {"GPU": 1}}, {"gpu"})):
        RAN_ON.clear()
        with dask.annotate(**annotations):
            assert reduce_rows(rows, Placed(3)).n_samples == 10**6
        assert set(RAN_ON) == expected


def read_slowly(number):
    time.sleep(0.1)
    return pd.DataFrame({"x": [float(number)]})


def test_a_long_pass_over_short_partitions_asks_for_more_workers(near):
    frame = dd.from_map(read_slowly, range(2000), meta=read_slowly(0)[:0])
    wanted = []

    def watch(done, _total):
        wanted.append(
            near.run_on_scheduler(lambda dask_scheduler: dask_scheduler.adaptive_target())
        )
        if wanted[-1] >= 4 or done > 60:
            raise InterruptedError

    with contextlib.suppress(InterruptedError):
        reduce_rows(as_rows(frame), Bulky(1), on_wave=watch)
    assert wanted[-1] >= 4


def fit_in_a_task(in_worker_client):
    with worker_client() if in_worker_client else contextlib.nullcontext():
        lazy = da.from_array(X, (500, 3)).persist()
        return make("ridge").fit(lazy, Y), make("ridge").fit(X, Y)


@pytest.mark.parametrize("in_worker_client", [True, False])
def test_a_task_can_fit_to_a_persisted_collection(client, in_worker_client):
    """Every thread of the cluster runs such a task, so each has to give up its place."""
    tasks = [client.submit(fit_in_a_task, in_worker_client, pure=False) for _ in range(2)]
    for task in tasks:
        assert_same(*task.result(timeout=240), X)


class Bulky(ColumnMoments):
    """Counts rows, in a value of 2 MB."""

    def zero(self):
        return np.zeros(2**18)

    def update(self, value, block):
        return value + len(block)


class Costly(Bulky):
    def footprint(self):
        return Footprint(2**21, 0, 1.3)  # a minute and more for each block


@pytest.mark.parametrize(("statistic", "n_totals"), [(Bulky(3), 1), (Costly(3), 2)])
def test_the_client_gets_a_total_for_ten_minutes_of_work_however_many_waves(
    near, monkeypatch, statistic, n_totals
):
    received, gather = [], near.gather

    def counting(futures):
        values = gather(futures)
        received.append(sum(value.value.nbytes for value in values))
        return values

    monkeypatch.setattr(near, "gather", counting)
    rows, waves = as_rows(da.from_array(X, (50, 3))), []
    with dask.config.set({"streamrff.checkpoint-interval": 0}):
        total = reduce_rows(rows, statistic, on_wave=lambda done, _: waves.append(done))
    assert len(waves) == 20
    assert (total == len(X)).all()
    assert received == [total.nbytes] * n_totals


def test_the_running_total_has_a_replica_that_dask_does_not_drop(near):
    """The last block waits, so the total of the others has to lie on the workers meanwhile."""

    def wait(block, block_id=None):
        if block_id[0] == 7:
            secede()
            Event("last").wait(120)
        return block

    def copies(dask_scheduler):
        dask_scheduler.extensions["amm"].run_once()
        return [
            len(task.who_has or ()) for task in dask_scheduler.tasks.values() if task.nbytes > 2**20
        ]

    def check(done, _total):
        if done == 6:
            try:
                wait_until(lambda: 2 in near.run_on_scheduler(copies), 60)
                time.sleep(0.5)
                assert 2 in near.run_on_scheduler(copies)
            finally:
                Event("last", near).set()

    rows = as_rows(da.from_array(X, (250, 3)).map_blocks(wait, meta=X[:0]))
    with dask.config.set({"streamrff.checkpoint-interval": 0}):
        assert (reduce_rows(rows, Bulky(3), on_wave=check) == len(X)).all()
