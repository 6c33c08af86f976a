"""The Newton step and conjugate gradients, against the direct solve and scikit-learn."""

from functools import partial
from typing import Any

import numpy as np

import streamrff as sr
from benchmarks import ridge_tables as tables
from benchmarks.harness import Report, benchmark, measure, target

_FUNCTION = "sin(x1 + x2) + cos(x3) x4 + tanh(x5 x6) + |x7|, plus noise of 0.3, on 8 normal columns"


def _rows(n_rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, 8), np.float32)
    y = np.sin(X[:, 0] + X[:, 1]) + np.cos(X[:, 2]) * X[:, 3] + np.tanh(X[:, 4] * X[:, 5])
    return X, y + np.abs(X[:, 6]) + 0.3 * rng.standard_normal(n_rows, np.float32)


def _ridge(**settings: Any) -> Any:
    return sr.KernelRidge(**{"bandwidth": 2.0, "alpha": 1.0, "random_state": 0} | settings)


def _square(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.mean(np.square(first - second, dtype=float)))


@benchmark
def ridge_newton(quick: bool) -> Report:
    from sklearn.kernel_approximation import RBFSampler
    from sklearn.linear_model import Ridge
    from sklearn.pipeline import make_pipeline

    n, size, solver = (200_000, 128, "newton") if quick else (20_000_000, 2048, "auto")
    (X, y), (new, truth), rows = _rows(n, 0), _rows(200_000, 1), []
    for name in ("newton", "direct"):
        _ridge(n_features=64, solver=name).fit(X[:50_000], y[:50_000]).predict(new[:9])
    direct = _ridge(n_features=size, solver="direct")
    peer = make_pipeline(RBFSampler(gamma=1 / 8, n_components=size), Ridge(copy_X=False))
    fits = [
        ("default", _ridge(n_features=size, solver=solver), n, {}),
        ("`direct`", direct, n, {}),
        ("`direct`", _ridge(solver="direct", alpha=0.1), n // 10, {"like": direct}),
        ("default", _ridge(n_features=size, solver=solver), n // 20, {}),
        ("scikit-learn, float32", peer, n // 20, {}),
    ]
    for name, model, count, more in fits:
        run = measure(partial(model.fit, X[:count], y[:count], **more))
        rows.append(
            {"solver": name, "rows": count, "seconds": run.seconds, "peak MB": run.peak_mb}
            | {
                "passes": getattr(model, "n_passes_", ""),
                "error": _square(model.predict(new), truth),
            }
        )
    ours, exact, _, small, theirs = rows
    near, tenth = (_square(fits[i][1].predict(new), direct.predict(new)) for i in (0, 2))
    return Report(
        "Kernel ridge: the Newton step",
        f"{_FUNCTION}, at a fixed Gaussian kernel with {size:,} features. The time includes the "
        "sample and the solve. The error is the mean square on new rows.",
        rows,
        [
            target("Speed-up over `direct`", exact["seconds"] / ours["seconds"], at_least=10),
            target("Passes", ours["passes"], at_most=1),
            target("Error over `direct`'s", ours["error"] / exact["error"], at_most=1.003),
            target("Distance from `direct`, over a tenth of the rows'", near / tenth, at_most=0.5),
            target("Speed-up over scikit-learn", theirs["seconds"] / small["seconds"], at_least=3),
        ],
    )


@benchmark
def ridge_residual_pass(quick: bool) -> Report:
    from benchmarks.kernels import _beside_sgemm, _features
    from streamrff.core.blas import OneBlasThread

    n, m = 2**14 if quick else 2**17, 1024
    (X, y), features = _rows(n, 0), _features(8, m)
    basis = np.random.default_rng(0).normal(size=(2 * m, 4)).astype(np.float32)
    with OneBlasThread():
        sweep = partial(features.sum_residuals, X, basis, y.astype(float)[:, None], np.ones(n))
        seconds, rate = _beside_sgemm(sweep, 3 if quick else 30)
    cost, limit = seconds / n / m * 1e9, (2 * 8 + 28 + 16 + 4) / rate * 1e9
    return Report(
        "The residual pass",
        f"{n:,} rows, d = 8, {m:,} frequencies, one thread. The arithmetic limit is the sketch's "
        "2d + 28 operations, 4 each for the model and for three probes of a row's leverage, and 4 "
        "for the sum, at the rate of a 2,048-square sgemm.",
        [{"ns per row and frequency": cost, "arithmetic limit": limit}],
        [target("Share of the arithmetic limit", limit / cost, at_least=0.6)],
    )


@benchmark
def ridge_stored_order(quick: bool) -> Report:
    rows, findings = [], []
    for name in ("flights3m", "covtype"):
        table = tables.load(name)
        test, train = np.split(np.random.default_rng(0).permutation(len(table.y)), [100_000])
        test, train = table[test], table[np.sort(train[: 30_000 if quick else None])]
        for solver in ("newton", "direct"):
            settings = {"bandwidth": 3.0, "alpha": 1.0, "n_features": 128 if quick else 2048}
            run = measure(partial(tables.ours, train, 0, solver=solver, **settings))
            found = np.asarray(run.result.predict(test.X))
            error = np.mean(found != test.y) if name == "covtype" else _square(found, test.y)
            rows.append(
                {"table": name, "solver": solver, "seconds": run.seconds}
                | {"passes": run.result.n_passes_, "error": float(error)}
            )
        ratio = rows[-2]["error"] / rows[-1]["error"]
        findings.append(target(f"`{name}`, error over `direct`'s", ratio, at_most=1.01))
    return Report(
        "Kernel ridge: the Newton step on rows in their stored order",
        "A Gaussian kernel of bandwidth 3, alpha 1 and 2,048 features. The error is the mean "
        "square, or the share misclassified, on 100,000 random rows that were left out.",
        rows,
        findings,
    )


def _objective(model: Any, X: np.ndarray, y: np.ndarray) -> float:
    return len(y) * _square(model.predict(X), y) + model.alpha_ * model.coef_ @ model.coef_


@benchmark
def ridge_sampled_cg(quick: bool) -> Report:
    from benchmarks.clusters import watched_cluster

    n, size = (60_000, 512) if quick else (5_000_000, 16_384)
    (X, y), rows = _rows(n, 0), []
    with watched_cluster(2, "4GB") as client:
        for name, tol in (("default", None), ("converged", 1e-5)):
            model = _ridge(n_features=size, solver="cg" if quick else "auto", tol=tol)
            seconds = measure(partial(model.fit, X, y)).seconds
            rows.append(
                {"fit": name, "seconds": seconds, "passes": model.n_passes_}
                | {"objective": _objective(model, X, y)}
                | client.health()
            )
    ours, converged = rows
    return Report(
        "Kernel ridge: conjugate gradients from the sample",
        f"{n:,} rows of {_FUNCTION}, with {size:,} features, on two workers of 4 GB. The converged "
        "fit has `tol=1e-5`.",
        rows,
        [
            target("Passes", ours["passes"], at_most=4),
            target("A worker's peak memory in GB", ours["peak MB a worker"] / 1e3, at_most=4),
            target(
                "Objective over the converged one",
                ours["objective"] / converged["objective"],
                at_most=1.005,
            ),
        ],
    )


def _generated(block_id: tuple[int, ...], rows: int) -> np.ndarray:
    return np.column_stack(_rows(rows, block_id[0] + 2))


@benchmark
def ridge_billion(quick: bool) -> Report:
    import dask.array as da

    from benchmarks.clusters import watched_cluster

    n, step = 10**7 if quick else 10**9, 500_000
    chunks = ((step,) * (n // step), (9,))
    table = da.map_blocks(_generated, rows=step, chunks=chunks, meta=np.empty((0, 9), np.float32))
    model, (new, truth) = _ridge(n_features=1024), _rows(200_000, 1)
    with watched_cluster(2, "1GB") as client:
        seconds = measure(lambda: model.fit(table[:, :8], table[:, 8])).seconds
        health = client.health()
    row = {"rows": n, "seconds": seconds, "rows a second": n / seconds, "passes": model.n_passes_}
    return Report(
        "Kernel ridge: a billion rows on 1 GB workers",
        f"{_FUNCTION}, at 1,024 features on two workers. The time includes generating the rows.",
        [row | {"squared error": _square(model.predict(new), truth)} | health],
    )
