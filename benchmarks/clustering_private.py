"""Private sketches: their error beside a private Lloyd's algorithm, and the cost of their pass."""

import math
import time
from importlib.util import find_spec

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import pairwise_distances_argmin, pairwise_distances_argmin_min

import streamrff as sr
from benchmarks.clustering_data import unchecked
from benchmarks.harness import (
    Report,
    UnavailableError,
    benchmark,
    save_figure,
    shared_data,
    target,
)
from streamrff.methods.cluster.private.mechanism import Budget

_SITES, _JUDGED_ROWS = 3, 50_000
_LLOYD_ROUNDS = (3, 10)
_TARGETS = {"blobs": 1.05, "covtype": 1.15}


def _require_opendp() -> None:
    if find_spec("opendp") is None:
        raise UnavailableError("opendp is not installed")


def _data_sets() -> dict[str, tuple[np.ndarray, int]]:
    """Rows within [-1, 1], in random order, and k."""
    rng = np.random.default_rng(0)
    centers = rng.uniform(-10, 10, (10, 8))
    blobs = centers[rng.integers(10, size=300_000)] + rng.normal(size=(300_000, 8))
    table = pd.read_parquet(shared_data("covtype.parquet")).iloc[:, :10].to_numpy(float)
    covtype = 2 * (table - table.min(axis=0)) / np.ptp(table, axis=0) - 1
    return {"blobs": ((blobs / 15).clip(-1, 1), 10), "covtype": (rng.permutation(covtype), 8)}


def _from_sketches(X: np.ndarray, k: int, epsilon: float, seed: int) -> np.ndarray:
    sizing = {"expected_rows": len(X) // _SITES, "epsilon": epsilon}
    design = sr.sketch_design([(-1, 1)] * X.shape[1], max_clusters=k, random_state=seed, **sizing)
    total = sum(sr.sketch(part, like=design, epsilon=epsilon) for part in np.array_split(X, _SITES))
    with unchecked():
        return sr.CompressiveKMeans(k, random_state=seed).fit(total).cluster_centers_


def private_lloyd(X: np.ndarray, k: int, epsilon: float, seed: int, rounds: int) -> np.ndarray:
    """In each round, every site adds Gaussian noise to its clusters' sums and counts.

    The rounds compose exactly as one Gaussian mechanism. A cluster that is lost in the noise starts
    again beside the heaviest.
    """
    rng, d = np.random.default_rng(seed), X.shape[1]
    count_unit = d**0.25  # balances the two errors in a mean
    sensitivity = math.sqrt(rounds * (d + count_unit**2))
    deviation = Budget.of(epsilon, None).multiplier * sensitivity * math.sqrt(_SITES)
    centers = rng.uniform(-0.5, 0.5, (k, d))
    for left in range(rounds - 1, -1, -1):
        labels = pairwise_distances_argmin(X, centers)
        sums = np.stack([np.bincount(labels, column, k) for column in X.T], axis=1)
        sums += rng.normal(0, deviation, (k, d))
        counts = np.bincount(labels, minlength=k) + rng.normal(0, deviation / count_unit, k)
        sure = counts > min(3 * deviation, counts.max() / 2)
        centers[sure] = (sums[sure] / counts[sure, None]).clip(-1, 1)
        for lost in np.flatnonzero(~sure) if left else ():
            heaviest = np.argmax(counts)
            centers[lost] = centers[heaviest] + rng.normal(0, 0.01, d)
            counts[[lost, heaviest]] = counts[heaviest] / 2
    return centers


def _error(X: np.ndarray, centers: np.ndarray) -> float:
    return float(np.mean(pairwise_distances_argmin_min(X, centers)[1] ** 2))


@benchmark
def clustering_private(quick: bool) -> Report:
    _require_opendp()
    from streamrff.plots.canvas import pyplot

    trials = 1 if quick else 5
    epsilons = (0.1, 1.0) if quick else (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
    sizes = (10_000,) if quick else (1000, 3000, 10_000, 30_000, 100_000)
    figure, axes = pyplot().subplots(2, 2, figsize=(9, 6.5), sharey="row", layout="constrained")
    rows, findings = [], []
    for (name, (X, k)), panels in zip(_data_sets().items(), axes, strict=True):
        judged = X[:_JUDGED_ROWS]
        best = _error(judged, KMeans(k, n_init=10, random_state=0).fit(judged).cluster_centers_)
        cases = [*((n, 1.0) for n in sizes), *((len(X), epsilon) for epsilon in epsilons)]
        found = {}
        for n, epsilon in cases:
            fits = [[_from_sketches(X[:n], k, epsilon, seed) for seed in range(trials)]]
            fits += [
                [private_lloyd(X[:n], k, epsilon, seed, rounds) for seed in range(trials)]
                for rounds in _LLOYD_ROUNDS
            ]
            ours, *lloyd = (np.median([_error(judged, c) for c in some]) / best for some in fits)
            found[n, epsilon] = float(ours), float(min(lloyd))
            errors = dict(zip(("sketch", "private Lloyd"), found[n, epsilon], strict=True))
            rows.append({"data": name, "rows": n, "epsilon": epsilon, **errors})
        curves = (
            (f"epsilon, for {len(X):,} rows", {e: found[len(X), e] for e in epsilons}),
            ("rows, for epsilon = 1", {n: found[n, 1.0] for n in (*sizes, len(X))}),
        )
        for ax, (label, curve) in zip(panels, curves, strict=True):
            names = ["sketch, one pass", "private Lloyd, 3 or 10 passes"]
            ax.plot(list(curve), list(curve.values()), marker="o", label=names)
            ax.set(xlabel=label, xscale="log", title=f"{name}, k = {k}")
        panels[0].set(ylabel="squared error over k-means'", ylim=(0.98, None))
        what = f"Squared error over k-means' on {name}, at epsilon = 1"
        findings.append(target(what, found[len(X), 1.0][0], at_most=_TARGETS[name]))
    axes[0, 0].legend()
    return Report(
        "Clustering: private sketches",
        "Squared error over that of scikit-learn's KMeans with ten starts: the median of "
        f"{trials} trials, on {_JUDGED_ROWS:,} of the rows. The rows are split among {_SITES} "
        "sites, each of which adds its own noise, with delta = 1e-6. Blobs have 8 columns; "
        "covtype's ten numeric columns are scaled by their bounds. Private Lloyd is the "
        "benchmark's own, as diffprivlib 0.6.6 does not import beside this scikit-learn. It has "
        "the same budget, asks every site anew in each pass, and is given the better of 3 and 10 "
        "passes.",
        rows,
        findings,
        [save_figure(figure, "clustering_private")],
    )


@benchmark
def clustering_private_pass(quick: bool) -> Report:
    _require_opendp()
    n, rng, rows = (600_000 if quick else 3_000_000), np.random.default_rng(0), []
    table = pd.DataFrame(rng.normal(size=(n, 6)), columns=list("abcdef"))
    table["ward"] = pd.Categorical.from_codes(rng.integers(5, size=n), list("vwxyz"))
    cases = {
        f"{d} columns": (rng.standard_normal((n // share, d), np.float32), [(-6, 6)] * d)
        for d, share in ((2, 1), (8, 1), (64, 4))
    }
    cases["a table, with categories"] = table, dict.fromkeys("abcdef", (-6, 6))
    cases["a table, with categories"][1]["ward"] = list("vwxyz")
    for name, (X, columns) in cases.items():
        design, seconds = sr.sketch_design(columns, max_clusters=10), {None: [], 1.0: []}
        for epsilon in [*seconds] * 3:  # the first of each also compiles
            start = time.process_time()
            sr.sketch(X, like=design, epsilon=epsilon)
            seconds[epsilon].append(time.process_time() - start)
        plain, private = map(min, seconds.values())
        rows.append(
            {"data": name, "rows": len(X), "frequencies": design.n_frequencies}
            | {"plain, s": plain, "private, s": private, "ratio": private / plain}
        )
    return Report(
        "Clustering: the cost of a private pass",
        "CPU seconds of sr.sketch on rows in memory, with and without epsilon, for one design. "
        "Drawing the noise is included.",
        rows,
        [target("Private over plain, at worst", max(row["ratio"] for row in rows), at_most=1.5)],
    )
