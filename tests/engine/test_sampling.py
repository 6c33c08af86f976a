"""The large sample: what it reads, what it holds, and the tasks that work on it."""

import time

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from streamrff.core.blocks import Block, concatenate
from streamrff.core.statistics.moments import ColumnMoments
from streamrff.core.statistics.sample import ThresholdSampling, Uniform
from streamrff.core.statistics.statistic import PlanError
from streamrff.engine import sampling
from streamrff.engine.pilot import draw_pilot
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import as_rows
from streamrff.engine.workers import DaskWorkers
from streamrff.methods.parts import shuffled
from tests.engine.watched import Watched

N = 120_000
X = np.c_[np.arange(N), np.arange(N) % 7].astype(float)


def every_row(rows):
    block = concatenate(reduce_rows(rows, ThresholdSampling(Uniform(0), 1.0, N, 2**20)).parts)
    return block[np.argsort(block.position)]


def draw(rows, size):
    return sampling.draw(rows, 5, lambda _: size)


def here(rows):
    return rows if isinstance(rows, Block) else rows.first(N, 0)


def test_the_sample_is_even_and_the_same_for_any_chunking():
    samples = [
        draw(as_rows(data, X[:, 0]), 40_000)[1].sample
        for data in (X, da.from_array(X, (7_001, 2)), da.from_array(X, (50_000, 2)))
    ]
    for sample in samples:
        np.testing.assert_array_equal(here(sample.rows).X, here(samples[0].rows).X)
        np.testing.assert_array_equal(here(sample.rows).y, here(sample.rows).X[:, 0])
        assert (sample.n_rows, sample.complete) == (N, False)
    counts = np.histogram(here(samples[0].rows).X[:, 0], 10, (0, N))[0]
    np.testing.assert_allclose(counts, 4_000, rtol=0.06)


def test_the_pilot_is_the_same_with_a_sample_and_shares_its_read(tmp_path):
    store = Watched(tmp_path, X, 3_000)
    drawn = draw(as_rows(store.array), 40_000)[1]
    assert set(store.reads().values()) == {1}
    np.testing.assert_array_equal(drawn.block.X, draw_pilot(as_rows(X), 5).block.X)


def test_data_that_fits_is_not_read_again(tmp_path):
    store = Watched(tmp_path, X, 3_000)
    held, drawn = draw(as_rows(store.array, X[:, 0], X[:, 1]), N)
    block = every_row(held)
    assert store.reads() == dict.fromkeys(range(40), 1)
    np.testing.assert_array_equal(np.c_[block.y, block.weight], X[X[:, 1] > 0])
    assert drawn.sample.complete
    assert len(here(drawn.sample.rows)) == drawn.sample.n_rows == (X[:, 1] > 0).sum()


@pytest.mark.parametrize(("n_chunks", "most"), [(1250, 125), (250, 64)])
@pytest.mark.slow
def test_many_rows_are_sampled_from_64_chunks_or_a_tenth(n_chunks, most):
    n_rows, reads = 20_000_000, []

    def read(numbers):
        reads.append(numbers[0])
        return numbers[:, None]

    numbers = da.arange(n_rows, chunks=n_rows // n_chunks, dtype=float)
    rows = as_rows(numbers.map_blocks(read, new_axis=1, meta=X[:0, :1]))
    sample = here(draw(rows, 40_000)[1].sample.rows)
    assert most - 4 < len(reads) == len(set(reads)) <= most  # runs may share a chunk
    assert len(sample) == pytest.approx(40_000, rel=0.05)
    assert np.histogram(sample.X[:, 0], 8, (0, n_rows))[0].min() > 3_000
    assert sampling.project_sample(rows, n_rows, lambda _: 40_000) == (40_000, most)


@pytest.mark.parametrize("partitions", [5, pytest.param(100, marks=pytest.mark.slow)])
def test_rows_of_unknown_length_are_sampled_or_held(partitions):
    frame = pd.DataFrame({"a": X[:, 0], "b": np.array(list("uvwxyzq"))[np.arange(N) % 7]})
    frame["y"] = -frame.a
    lazy = dd.from_pandas(frame, partitions)
    rows = as_rows(lazy[lazy.b != "q"], "y")
    count = (frame.b != "q").sum()

    held, drawn = draw(rows, N)
    assert len(held.kept) == count
    assert drawn.sample.complete
    before, after = every_row(rows), every_row(held)
    np.testing.assert_array_equal(before.position, after.position)
    np.testing.assert_array_equal(before.X.columns["a"], -after.y.columns["y"])

    same, drawn = draw(rows, 40_000)
    assert same is rows
    assert (drawn.sample.n_rows, drawn.sample.complete) == (count, False)
    assert 40_000 / 1.45 < len(here(drawn.sample.rows)) <= 40_000
    counts = np.histogram(here(drawn.sample.rows).X.columns["a"], 10, (0, N))[0]
    np.testing.assert_allclose(counts, counts.mean(), rtol=0.08)


def test_the_key_and_the_memory_cap_the_sample(monkeypatch):
    with dask.config.set({"streamrff.sample-rows": 30_000}):
        assert len(here(draw(as_rows(X), N)[1].sample.rows)) == pytest.approx(30_000, rel=0.03)
    with dask.config.set({"streamrff.sample-rows": 100}):
        assert draw(as_rows(X), N)[1].sample is None
    with dask.config.set({"streamrff.sample-rows": "all"}), pytest.raises(ValueError, match="rows"):
        draw(as_rows(X), N)
    monkeypatch.setattr(sampling, "free_memory", lambda: 4 * 24 * 40_000)
    assert len(here(draw(as_rows(X), N)[1].sample.rows)) == pytest.approx(2**15, rel=0.03)


@pytest.mark.parametrize("on_cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_sorted_rows_stay_on_the_workers_and_every_shard_is_a_fair_share(on_cluster, request):
    if on_cluster:
        request.getfixturevalue("client")
    found = []
    for chunk in (7_001, N):
        held, drawn = draw(as_rows(da.from_array(X, (chunk, 2)) + 0), N)
        parts = drawn.sample.rows
        assert len(parts.kept) > 16
        assert parts.workers.fetch(parts.kept, len) == list(parts.lengths)
        found.append(parts.workers.fetch(shuffled(parts.kept, 3, 0, first_column, parts.workers)))
        np.testing.assert_array_equal(every_row(held).X, X)
    np.testing.assert_array_equal(np.sort(np.concatenate(found[0])), X[:, 0])
    for shard, other in zip(*found, strict=True):
        np.testing.assert_array_equal(shard, other)
        np.testing.assert_allclose(np.histogram(shard[:8000], 4, (0, N))[0], 2000, rtol=0.1)


def first_column(block):
    return block.X[:, 0]


@pytest.mark.parametrize(("chunk", "draws", "reads"), [(3_000, 2, 2), (300, 5, 5 * 67 / 400)])
@pytest.mark.slow
def test_fresh_samples_are_of_other_rows_and_their_reads_are_counted(chunk, draws, reads, tmp_path):
    store = Watched(tmp_path, X, chunk)
    sample = draw(as_rows(store.array), 20_000)[1].sample
    before, seen = store.reads().total(), [here(sample.rows).X[:, 0]]
    seen += [here(fresh()).X[:, 0] for fresh in sample.fresh]
    assert len(seen) == 1 + draws
    assert sum(sample.reads) == pytest.approx(reads, rel=0.02)
    assert sum(sample.reads) == pytest.approx((store.reads().total() - before) * chunk / N)
    for rows in seen:
        np.testing.assert_allclose(np.histogram(rows, 4, (0, N))[0], 5_000, rtol=0.1)
    assert len(np.unique(np.concatenate(seen))) > 0.6 * 20_000 * len(seen)


def scaled(factor, item):
    return factor * item[0]


@pytest.mark.parametrize("on_cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_tasks_come_back_in_order_and_obey_the_plan(on_cluster, request):
    client = request.getfixturevalue("client") if on_cluster else None
    workers = DaskWorkers()
    items = [(i, "x") for i in range(23)]
    assert workers.map(scaled, 3, items, memory=2**20) == list(range(0, 69, 3))
    np.testing.assert_allclose(workers.reduce(ColumnMoments(2), Block(X)).mean, X.mean(axis=0))
    with pytest.raises(PlanError, match=r"streamrff\.sample-rows"):
        workers.map(scaled, 3, items, memory=workers.memory + 1)
    if client:
        deadline = time.monotonic() + 10  # the client's own thread does the releasing
        while client.futures and time.monotonic() < deadline:
            time.sleep(0.01)
        assert not client.futures
