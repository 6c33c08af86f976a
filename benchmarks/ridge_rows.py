"""Whether the default ridge goes on gaining from rows that no sample can hold."""

from functools import partial

import dask.array as da
import numpy as np
import pandas as pd

import streamrff as sr
from benchmarks import ridge_tables as tables
from benchmarks.harness import Options, Report, measure, require, target
from benchmarks.workers import watched_cluster


def ridge_more_rows(options: Options) -> Report:
    step, counts = (1000, (2, 20)) if options.quick else (250_000, (20, 200))
    test, rows = _generated((10**6,), 100_000)[:, :6], []

    def excess(predicted: np.ndarray) -> float:
        return float(np.mean((predicted - _relief(test)) ** 2))

    for count in counts:
        table = _table(step, count)
        model = sr.KernelRidge(n_features=128 if options.quick else 2048, random_state=0)
        with watched_cluster(2, "2GB") as client:
            seconds = measure(partial(model.fit, table[:, :6], table[:, 6])).seconds
            health = client.health()
        row = {"model": "streamrff", "rows": len(table), "seconds": seconds}
        rows.append(row | {"excess error": excess(model.predict(test))} | health)
    ratio = rows[1]["excess error"] / rows[0]["excess error"]
    if options.full or options.quick:
        require("lightgbm")
        table = _table(step, counts[0]).compute(scheduler="threads")
        run = measure(
            partial(tables.boosted, tables.Rows(pd.DataFrame(table[:, :6]), table[:, 6]), 0)
        )
        row = {"model": "LightGBM, on one thread", "rows": len(table), "seconds": run.seconds}
        rows.append(row | {"excess error": excess(run.result.predict(pd.DataFrame(test)))})
    return Report(rows, [target("The excess with ten times the rows", ratio, at_most=0.667)])


def _table(step: int, count: int) -> da.Array:
    chunks = ((step,) * count, (7,))
    return da.map_blocks(_generated, rows=step, chunks=chunks, meta=np.empty((0, 7), "f4"))


def _relief(X: np.ndarray) -> np.ndarray:
    from scipy.ndimage import map_coordinates

    rng, total = np.random.default_rng(0), 2 * np.abs(X[:, 3] - X[:, 4])
    for size, height in ((4, 1.0), (12, 0.7), (36, 0.5)):
        table = height * rng.normal(size=(size + 1,) * 3)
        total = total + map_coordinates(table, size * X[:, :3].T, order=1)
    return total


def _generated(block_id: tuple[int, ...], rows: int) -> np.ndarray:
    rng = np.random.default_rng(block_id[0] + 1)
    X = rng.random((rows, 6), np.float32)
    return np.c_[X, _relief(X) + rng.normal(size=rows)].astype(np.float32)
