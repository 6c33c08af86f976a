"""Clusters from private sketches, beside a private Lloyd's algorithm."""

import math

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.stats import norm
from sklearn.cluster import KMeans
from sklearn.metrics import pairwise_distances_argmin

import streamrff as sr
from benchmarks.clustering_data import squared_error
from benchmarks.harness import Options, Report, require, shared_data, target

_SITES, _JUDGED_ROWS, _DELTA = 3, 50_000, 1e-6
_LLOYD_ROUNDS = (3, 10)
_TARGETS = {"blobs": 1.05, "covtype": 1.15}


def clustering_private(options: Options) -> Report:
    require("opendp")
    seeds, rows, findings = range(1 if options.quick else 5), [], []
    for name, (X, k) in _data_sets().items():
        X = X[: 10_000 if options.quick else None]
        judged = X[:_JUDGED_ROWS]
        best = squared_error(
            judged, KMeans(k, n_init=10, random_state=0).fit(judged).cluster_centers_
        )
        cases = [(10_000, 1.0), (len(X), 0.03), (len(X), 1.0)]
        for n, epsilon in cases[-1:] if options.quick else cases:
            fits = [[_from_sketches(X[:n], k, epsilon, seed) for seed in seeds]]
            fits += [
                [private_lloyd(X[:n], k, epsilon, seed, rounds) for seed in seeds]
                for rounds in _LLOYD_ROUNDS
            ]
            ours, *lloyd = (
                np.median([squared_error(judged, c) for c in own]) / best for own in fits
            )
            row = {"data": name, "rows": n, "epsilon": epsilon}
            rows.append(row | {"sketch": float(ours), "private Lloyd": float(min(lloyd))})
        what = f"All of {name}, at epsilon = 1"
        findings.append(target(what, rows[-1]["sketch"], at_most=_TARGETS[name]))
    return Report(rows, findings)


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
    return sr.CompressiveKMeans(k, random_state=seed).fit(total).cluster_centers_


def private_lloyd(X: np.ndarray, k: int, epsilon: float, seed: int, rounds: int) -> np.ndarray:
    """In each round, every site adds Gaussian noise to its clusters' sums and counts.

    The rounds compose exactly as one Gaussian mechanism. A cluster that is lost in the noise starts
    again beside the heaviest.
    """
    rng, d = np.random.default_rng(seed), X.shape[1]
    count_unit = d**0.25  # balances the two errors in a mean
    sensitivity = math.sqrt(rounds * (d + count_unit**2))
    deviation = _noise_multiplier(epsilon) * sensitivity * math.sqrt(_SITES)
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


def _noise_multiplier(epsilon: float) -> float:
    """The analytic Gaussian mechanism's deviation over its sensitivity (Balle and Wang, 2018)."""

    def excess(s: float) -> float:
        above, below = norm.cdf(np.array([1, -1]) / (2 * s) - epsilon * s)
        return above - math.exp(epsilon) * below - _DELTA

    return brentq(excess, 0.01, 1e4)
