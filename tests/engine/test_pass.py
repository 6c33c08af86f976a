"""How a pass reads, what it sends, and what it plans."""

import itertools
import threading
import tracemalloc

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import streamrff as sr
from streamrff.core.statistics.moments import ColumnMoments
from streamrff.engine import progress
from streamrff.engine.executors import Threads
from streamrff.engine.pilot import draw_pilot
from streamrff.engine.reduce import reduce_rows
from streamrff.engine.rows import as_rows
from tests.engine.watched import Watched
from tests.estimators import assert_same, blobs, make

X, Y = blobs(2000)


def counting(array, calls):
    def count(block, block_id=None):
        calls.append(block_id[0])
        return block

    return array.map_blocks(count, meta=array._meta)


@pytest.mark.slow
def test_three_models_read_the_store_once_plus_the_pilot(tmp_path, client):
    rows, y = blobs(1_200_000)
    store = Watched(tmp_path, rows.astype("f4"), 3000)
    models = [make("ridge", n_features=16), make("pca", n_features=16), make("kmeans")]
    sr.fit_together(models, store.array, y)
    reads = store.reads()
    assert len(reads) == 400
    assert max(reads.values()) <= 3
    assert 400 + 64 <= reads.total() <= 400 + 80
    assert [model.n_passes_ for model in models] == [1, 1, 1]


def test_a_chunk_shared_by_x_y_and_weights_is_computed_once_a_pass():
    calls = []
    whole = counting(da.from_array(np.c_[X, Y, np.ones(len(Y))], (100, 5)), calls)
    model = make("ridge").fit(whole[:, :3], whole[:, 3], whole[:, 4])
    assert sorted(calls) == sorted(2 * list(range(20)))  # the pilot, then the pass
    assert_same(make("ridge").fit(X, Y), model, X)


def test_work_that_all_blocks_share_is_not_repeated_in_each_wave():
    calls = []
    lazy = counting(da.from_array(X, (20, 3)), calls)
    model = make("pca").fit(lazy - lazy.mean())
    assert len(calls) <= 3 * 100  # the mean, the pilot, the pass
    assert_same(make("pca").fit(X - X.mean()), model, X)


@pytest.mark.slow
def test_a_cluster_gives_the_local_model_for_every_kind_of_graph(client, tmp_path):
    with dask.config.set(scheduler="synchronous"):
        forwards, backwards = make("ridge").fit(X, Y), make("ridge").fit(X[::-1], Y[::-1])
    lazy = da.from_array(X, (150, 2))
    frame = dd.from_pandas(
        pd.DataFrame(X, columns=list("abc")).assign(y=Y, key=-np.arange(2000)), npartitions=5
    )
    zarr.create_array(tmp_path, data=X, chunks=(50, 2), shards=(200, 4))
    for expected, *inputs in (
        (forwards, X, Y),
        (forwards, lazy.persist(), Y),
        (forwards, tmp_path, da.from_array(Y, 777)),
        (backwards, frame.set_index("key"), "y"),  # the order decides which rows tuning holds out
    ):
        model = make("ridge").fit(*inputs)
        assert model.solved_on_ == "scheduler"
        assert_same(expected, model, X, lazy)


@given(st.lists(st.integers(0, 40), min_size=1, max_size=12), st.integers(1, 50), st.integers(1, 3))
def test_every_row_is_counted_once_with_its_own_weight(lengths, weight_chunk, threads):
    n = sum(lengths)
    rows = da.from_array(X[:n], (tuple(lengths), 3))
    weight = np.arange(1.0, n + 1)
    with dask.config.set({"num_workers": threads, "streamrff.checkpoint-interval": 0}):
        moments = reduce_rows(
            as_rows(rows, None, da.from_array(weight, weight_chunk)), ColumnMoments(3)
        )
    assert moments.n_samples == n
    np.testing.assert_allclose(moments.mean * moments.weight, weight @ X[:n], atol=1e-8)


def test_the_pilot_spans_sorted_data_whatever_the_chunking():
    for n in (100_000, 3_000_000):
        drawn = [
            draw_pilot(as_rows(da.arange(n, chunks=c)[:, None]), 0).block.X for c in (n, n // 77)
        ]
        np.testing.assert_array_equal(*drawn)
        assert (np.histogram(drawn[0], 8, (0, n))[0] == 2048).all()


@pytest.mark.slow
def test_a_million_chunks_make_only_small_graphs(tmp_path, monkeypatch):
    sizes, submit = [], Threads.submit

    def spy(self, graph, *keys, **options):
        sizes.append(len(graph.tasks))
        if len(sizes) > 12:
            raise InterruptedError
        return submit(self, graph, *keys, **options)

    monkeypatch.setattr(Threads, "submit", spy)
    store = zarr.create_array(tmp_path, shape=(10**7, 2), chunks=(10, 2), dtype="f4")
    for rows in (store, sr.open(tmp_path), da.zeros((10**6, 2), chunks=(10, 2))):
        sizes.clear()
        with dask.config.set(num_workers=2), pytest.raises(InterruptedError):
            reduce_rows(
                as_rows(rows),
                ColumnMoments(2),
                on_wave=lambda done, _: done < 100 or sizes.extend([0] * 12),
            )
        assert max(sizes) <= (3 if rows is store or rows.shape[0] == 10**7 else 600)


PLANNED = {
    "ridge": sr.KernelRidge(n_features=1024, bandwidth=3.0),
    "grid": sr.KernelRidge(bandwidth=1.0, alpha=1.0, sampling="grid"),
    "cg": sr.KernelRidge(n_features=1024, bandwidth=3.0, alpha=1.0, solver="cg"),
    "pca": sr.KernelPCA(n_features=1024, fit_inverse_transform=True),
    "kmeans": sr.CompressiveKMeans(20),
}


@pytest.mark.parametrize("name", PLANNED)
@pytest.mark.slow
def test_the_measured_peak_of_a_pass_is_within_the_plan(name, tmp_path):
    from streamrff.models import fit as fitting

    rows, y = blobs(40_000)
    model, store = (
        PLANNED[name].set_params(random_state=0),
        zarr.create_array(tmp_path, data=rows[:, :2], chunks=(4000, 2)),
    )
    with dask.config.set({"num_workers": 2, "streamrff.checkpoint-interval": 0}):
        plan = model.plan(store, y)
        settings = model._settings()
        aligned = fitting.rows_for([settings], store, y, None, None)
        (setup,), *_ = fitting.choose_setups([settings], aligned, [None])
        statistic = setup.statistic(settings, fitting.Extent(True, len(rows)))
        reduce_rows(aligned, statistic, blocks=range(1))  # compiles
        tracemalloc.start()
        reduce_rows(aligned, statistic)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert plan.summary_bytes < peak <= plan.memory_per_worker


@pytest.mark.slow
def test_the_plan_reads_only_the_pilot_and_reports_the_traffic(client, tmp_path):
    store = Watched(tmp_path, np.random.default_rng(0).random((1_200_000, 2), "f4"), 4000)
    plan = make("pca", n_features=512).plan(store.array)
    assert store.reads().total() <= 80
    assert (plan.n_rows, plan.n_passes, plan.bytes_read) == (1_200_000, 1, 9_600_000)
    assert plan.summary_bytes == pytest.approx(8 * 512 * 513 / 2, rel=0.02)
    assert plan.bytes_moved > plan.n_tasks * plan.summary_bytes
    assert plan.memory_per_worker <= 0.6 * plan.memory_limit == 1.2e9


@pytest.mark.parametrize("name", ["ridge", "classifier"])
def test_a_supervised_model_plans_without_its_target(name):
    with_target = make(name).plan(X, Y > 0)
    assert make(name).plan(X).summary_bytes == with_target.summary_bytes


@pytest.mark.slow
def test_a_plan_that_cannot_fit_names_a_limit_that_does(client):
    with pytest.raises(MemoryError, match=r"n_features=\d+ would fit"):
        make("pca", n_features=20_000).fit(X)
    with pytest.raises(MemoryError, match=r"memory_limit='[\d.]+GB' would fit"):
        sr.fit_together(
            [make("pca", n_features=4096, precision="float64") for _ in range(6)], X[:50]
        )


def test_an_interrupt_stops_the_threads():
    calls = itertools.count()

    def interrupt(done, total):
        raise KeyboardInterrupt

    rows = da.zeros((10**5, 1), chunks=(100, 1)).map_blocks(lambda block: next(calls) * 0 + block)
    with pytest.raises(KeyboardInterrupt):
        reduce_rows(as_rows(rows), ColumnMoments(1), on_wave=interrupt)
    assert next(calls) < 500
    assert not [t for t in threading.enumerate() if t.name.startswith("streamrff_")]


@pytest.mark.parametrize(("key", "value"), [("checkpoint-interval", "soon"), ("solve-on", "gpu")])
def test_bad_configuration_is_refused(key, value):
    with dask.config.set({f"streamrff.{key}": value}), pytest.raises(ValueError, match=value):
        make("pca").fit(X)


@pytest.mark.slow
def test_progress_is_shown_on_request_under_either_scheduler(client, capsys):
    for scheduler in ("threads", client):
        with dask.config.set({"streamrff.progress": True, "scheduler": scheduler}):
            make("pca").fit(da.from_array(X, (50, 3)))
        shown = capsys.readouterr()
        assert "fit: 100%" in shown.err
        assert not shown.out
    make("pca").fit(X)
    assert not capsys.readouterr().err


def test_work_in_many_pieces_has_one_bar(capsys):
    with dask.config.set({"streamrff.progress": True}), progress.as_one("whole"):
        for share in (0.5, 0.25):
            progress.pulse(share, "a remark")
            reduce_rows(as_rows(X), ColumnMoments(3), name="piece")
    first, last = (line.split() for line in capsys.readouterr().err.splitlines())
    assert (first[:2], last[:2], last[-2:]) == (
        ["whole:", "50%"],
        ["whole:", "100%"],
        ["a", "remark"],
    )


@pytest.mark.slow
def test_progress_is_a_live_bar_in_a_notebook():
    import nbformat
    from nbclient import NotebookClient

    code = (
        "import dask, dask.array as da, streamrff as sr\n"
        "dask.config.set({'streamrff.progress': True})\n"
        "sr.KernelPCA(2, n_features=8).fit(da.random.random((400, 2), chunks=10))"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    outputs = NotebookClient(notebook, timeout=300).execute().cells[0].outputs
    views = [output["data"]["text/html"] for output in outputs if "data" in output]
    assert sum("fit:" in view and "━" in view and "100%" in view for view in views) == 1
    assert "explained variance ratio" in views[-1]


@pytest.mark.parametrize("name", ["ridge", "kmeans"])
def test_one_large_block_is_shared_among_the_threads(name, monkeypatch):
    rows, y = blobs(40_000)
    exact = {} if name == "kmeans" else {"precision": "float64"}
    with dask.config.set(num_workers=1):
        alone = make(name, **exact).fit(rows, y)
    threads, update = set(), ColumnMoments.update

    def spy(self, value, block):
        threads.add(threading.current_thread().name)
        return update(self, value, block)

    monkeypatch.setattr(ColumnMoments, "update", spy)
    with dask.config.set(num_workers=3):
        shared = make(name, **exact).fit(da.from_array(rows, -1), y)
    assert len([thread for thread in threads if "lane" in thread]) > 1
    assert shared.n_samples_seen_ == len(rows)
    assert_same(alone, shared, X)


@pytest.mark.parametrize("threads", [3, 7, 16])
def test_the_leaves_of_many_threads_add_up_to_every_row_once(threads):
    rows = np.random.default_rng(threads).normal(size=(64 * 20_000, 2))
    with dask.config.set(num_workers=threads):
        found = reduce_rows(as_rows(da.from_array(rows, (20_000, 2))), ColumnMoments(2))
    assert found.n_samples == len(rows)
    np.testing.assert_allclose([found.mean, found.variance], [rows.mean(0), rows.var(0)], 1e-9)
