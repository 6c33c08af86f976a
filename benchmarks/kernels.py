"""The tile kernels against the machine's limit, and a plain fit against scikit-learn's."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.harness import Measured, Report, benchmark, measure, target
from streamrff.core.blas import OneBlasThread


def _features(d: int, m: int) -> object:
    from streamrff.core.maps.fourier import FourierMap
    from streamrff.core.scaling import Scaling

    frequencies = np.random.default_rng(0).normal(size=(m, d)) / d**0.5
    return FourierMap(Scaling(np.zeros(d), np.ones(d)), frequencies, np.full(m, m**-0.5))


def _beside_sgemm(function: Callable[[], object], rounds: int) -> tuple[float, float]:
    """The best seconds and the best sgemm rate, taken in turns: a shared core's speed drifts."""
    matrix, product = np.ones((2, 2048, 2048), np.float32)
    multiply = partial(np.matmul, matrix, matrix, out=product)
    wall, cpu = time.perf_counter(), time.process_time()
    runs = [(measure(function).seconds, measure(multiply).seconds) for _ in range(rounds)]
    if time.process_time() - cpu > 1.1 * (time.perf_counter() - wall):
        raise RuntimeError("More than one thread was at work, so the rates would be too high.")
    seconds, sgemm = np.min(runs, axis=0)
    return float(seconds), 2 * 2048**3 / float(sgemm)


@benchmark
def sketch_kernel(quick: bool) -> Report:
    from streamrff.core.blocks import Block
    from streamrff.core.statistics.sketch import SketchSum

    n, d, m = 2**15 if quick else 2**18, 16, 1024
    X = np.random.default_rng(1).normal(size=(n, d)).astype(np.float32)
    features = _features(d, m)
    statistic, W = SketchSum(features), np.ascontiguousarray(features.frequencies.T, np.float32)

    def ours() -> np.ndarray:
        return sum(statistic.update(statistic.zero(), block) for block in Block(X).split(16384)) / n

    def tiled(rows: int) -> np.ndarray:
        total = np.zeros(m, complex)
        for start in range(0, n, rows):
            phases = X[start : start + rows] @ W
            total += np.cos(phases).sum(axis=0) + 1j * np.sin(phases).sum(axis=0)
        return total / n

    with OneBlasThread():
        fused = measure(ours)
        fused.seconds, rate = _beside_sgemm(ours, 3 if quick else 40)
        limit = (2 * d + 28) / rate * 1e9
        numpy = min(
            (measure(lambda r=r: tiled(r), repeats=4) for r in (32, 128, 512)),
            key=lambda t: t.seconds,
        )
    exact = sum(np.exp(1j * part @ features.frequencies.T).sum(0) for part in np.split(X, 256)) / n
    cost = "ns per row and frequency"
    rows = [
        {
            "method": name,
            cost: run.seconds / n / m * 1e9,
            "largest error": float(np.abs(run.result - exact).max()),
        }
        for name, run in (("streamrff", fused), ("float32 NumPy, best tile size", numpy))
    ]
    return Report(
        "The sketch kernel",
        f"{n:,} rows, d = {d}, {m:,} frequencies, one thread. The arithmetic limit is 2d + 28 "
        "operations at the rate of a 2,048-square sgemm.",
        [*rows, {"method": "arithmetic limit", cost: limit}],
        [
            target("Speed over tiled NumPy", numpy.seconds / fused.seconds, at_least=3),
            target("Share of the arithmetic limit", limit / rows[0][cost], at_least=0.7),
        ],
    )


@benchmark
def gram_pass(quick: bool) -> Report:
    from streamrff.core.blocks import Block
    from streamrff.core.statistics.scatter import NormalEquations

    n, size = 2**14, 2048
    X = np.random.default_rng(1).normal(size=(n, 8))
    block, statistic = (
        Block(X, X[:, :1].copy()),
        NormalEquations(_features(8, size // 2), "float32"),
    )
    with OneBlasThread():
        statistic.update(statistic.zero(), block[:64])
        seconds, peak = _beside_sgemm(
            lambda: statistic.update(statistic.zero(), block), 2 if quick else 20
        )
        rate = n * size * (size + 1) / seconds
    return Report(
        "The Gram pass",
        f"Normal equations of {n:,} rows and {size:,} float32 features on one thread. The time "
        "includes the features and the float64 sums; only syrk's operations are counted.",
        [{"what": "Gram pass", "GFLOP/s": rate / 1e9}, {"what": "sgemm", "GFLOP/s": peak / 1e9}],
        [target("Share of the sgemm rate", rate / peak, at_least=0.8)],
    )


@benchmark
def fixed_ridge(quick: bool) -> Report:
    from sklearn.kernel_approximation import RBFSampler
    from sklearn.linear_model import Ridge
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    import streamrff as sr

    n, sigma = 20_000 if quick else 200_000, 2.0
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n + 20_000, 8))
    y = np.sin(X[:, 0] + X[:, 1]) + np.cos(X[:, 2]) * X[:, 3] + 0.3 * rng.normal(size=len(X))

    def peer() -> object:
        sampler = RBFSampler(gamma=1 / (2 * sigma**2), n_components=2048, random_state=0)
        return make_pipeline(StandardScaler(), sampler, Ridge(1.0, copy_X=False))

    ours = sr.KernelRidge(bandwidth=sigma, alpha=1.0, sampling="iid", random_state=0)
    ours.fit(X[:20_000], y[:20_000])
    entries = [
        ("streamrff, float64 input", ours, "f8"),
        ("scikit-learn, float32", peer(), "f4"),
        ("scikit-learn, float64", peer(), "f8"),
    ]
    runs: dict[str, list[Measured]] = {name: [] for name, _, _ in entries}
    for name, model, dtype in entries if quick else [*entries, *entries, *entries[:2]]:
        runs[name].append(measure(partial(model.fit, X[:n].astype(dtype), y[:n].astype(dtype))))
    rows = [
        {
            "method": name,
            "seconds": min(run.seconds for run in runs[name]),
            "peak MB": max(run.peak_mb for run in runs[name]),
            "test RMSE": float(np.sqrt(np.mean((model.predict(X[n:].astype(dtype)) - y[n:]) ** 2))),
        }
        for name, model, dtype in entries
    ]
    mine = rows[0]["seconds"]
    return Report(
        "Kernel ridge at fixed settings",
        f"{n:,} rows, d = 8, 2,048 iid features, the same bandwidth and alpha, all cores. The peer "
        "is `StandardScaler`, `RBFSampler` and `Ridge`. The best of two or three fits, in turns.",
        rows,
        [
            target("Speed over float64", rows[2]["seconds"] / mine, at_least=3.5),
            target("Speed over float32", rows[1]["seconds"] / mine, at_least=1.2),
        ],
    )


@benchmark
def audit_cost(quick: bool) -> Report:
    import pandas as pd

    import streamrff as sr
    from streamrff.core.audit import Auditor
    from streamrff.core.statistics.summary import Summarise

    n, rng, rows = 50_000 if quick else 2_000_000, np.random.default_rng(0), []
    X = rng.normal(size=(n, 8))
    table = pd.DataFrame(X).rename(columns=str).assign(kind=rng.choice(list("abcdef"), n))
    table.loc[rng.random(n) < 0.05, "0"] = np.nan
    spent = {Auditor: 0.0, Summarise: 0.0}

    def timed(cls: type, name: str) -> Any:
        method = getattr(cls, name)

        def run(*arguments: Any, **more: Any) -> Any:
            began = time.thread_time()
            result = method(*arguments, **more)
            spent[cls] += time.thread_time() - began
            return result

        return mock.patch.object(cls, name, run)

    for name, data in (("an array", X), ("a table with gaps and text", table)):
        first = sr.sketch(data[:20_000], max_clusters=20, missing="impute", random_state=0)
        spent.update(dict.fromkeys(spent, 0.0))
        with timed(Auditor, "count"), timed(Summarise, "update"):
            sr.sketch(data, like=first, missing="impute")
        rows.append(
            {"input": name, "frequencies": first.n_frequencies, "pass, seconds": spent[Summarise]}
            | {"audit, %": 100 * spent[Auditor] / spent[Summarise]}
        )
    return Report(
        "The audit's cost",
        f"The processor time of counting what the pilot missed, as a share of a sketch pass over "
        f"{n:,} rows of 8 numbers, for up to 20 clusters. Reading is not counted.",
        rows,
        [target("At worst, %", max(row["audit, %"] for row in rows), at_most=3)],
    )
