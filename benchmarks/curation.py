"""Curating embeddings, beside faiss."""

from functools import partial
from typing import Any

import numpy as np

import streamrff as sr
from benchmarks.clustering_data import minilm_tokens, topics
from benchmarks.clustering_peers import faiss_kmeans
from benchmarks.harness import Options, Report, measure, require, target

_DISTANCE = 0.05


def clustering_index(options: Options) -> Report:
    require("faiss")
    X, k = (topics(3000, 64), 10) if options.quick else (minilm_tokens("all-MiniLM-L6-v2"), 200)
    X, found = _unit(X), {}
    _fit(X[:3000], 10, 0, balance=1.1)  # compiles
    for seed in range(3):
        centers, seconds = faiss_kmeans(X, k, "Kmeans", spherical=True, seed=seed + 1)
        runs = {"faiss `Kmeans`": (centers, (X @ centers.T).argmax(axis=1), seconds)}
        for name, balance in (("`CompressiveKMeans`", None), ("with `balance=1.5`", 1.5)):
            run = measure(partial(_fit, X, k, seed, balance=balance))
            runs[name] = run.result.cluster_centers_, run.result.labels_, run.seconds
        for name, (centers, labels, seconds) in runs.items():
            error, largest = (
                np.sum(1 - (X * centers[labels]).sum(axis=1)),
                np.bincount(labels).max(),
            )
            found.setdefault(name, []).append((seconds, error, largest * k / len(X)))
    seconds, errors, largest = np.mean(list(found.values()), axis=1).T
    errors /= errors[0]
    rows = [
        {"Method": name, "Seconds": s, "Error": f"{e:.4f}", "Largest cluster, over the mean": most}
        for name, s, e, most in zip(found, seconds, errors, largest, strict=True)
    ]
    goals = ("Error over faiss'", errors[1], 1), ("With balance", errors[2], 1.02)
    return Report(rows, [target(name, value, at_most=goal) for name, value, goal in goals])


def near_duplicates(options: Options) -> Report:
    require("faiss")
    n, k = (20_000, 50) if options.quick else (1_000_000, 1000)
    X, rng = _unit(topics(n)), np.random.default_rng(1)
    pairs = rng.permutation(n)[: n // 10].reshape(-1, 2)
    rows, steps = X[pairs[:, 0]], _unit(topics(len(pairs), seed=2))
    steps = _unit(steps - rows * (rows * steps).sum(axis=1, keepdims=True))
    cosines = 1 - rng.uniform(0, 0.999 * _DISTANCE, (len(pairs), 1))
    X[pairs[:, 1]] = cosines * rows + np.sqrt(1 - cosines**2) * steps
    _fit(X[:20_000], 220, 0).near_duplicates(X[:5000])  # compiles
    fit = measure(partial(_fit, X, k, 0))
    search = measure(partial(fit.result.near_duplicates, X, _DISTANCE))
    recall, seconds = np.isin(pairs.max(axis=1), search.result.row).mean(), search.seconds
    rows = [
        {"Method": "`fit`", "Seconds": fit.seconds, "Peak MB": round(fit.peak_mb)},
        {"Method": "`near_duplicates`", "Seconds": seconds, "Peak MB": round(search.peak_mb)},
    ]
    rows[1]["Recall"] = f"{recall:.4f}"
    settings = {"distance": _DISTANCE, "pairs": pairs[:4000].tolist()}
    for lists in (k, 2 * k):
        (probes, own), time = faiss_kmeans(X, lists, "IndexIVFFlat", **settings)
        method = f"faiss, {lists:,} lists, `nprobe={probes:.0f}`"
        rows.append({"Method": method, "Seconds": time, "Recall": f"{own:.4f}"})
    peer = min(row["Seconds"] for row in rows[2:])
    findings = [target("Recall", recall, at_least=0.99)]
    findings.append(target("Speed over faiss, given the model", peer / seconds, at_least=3))
    findings.append(target("With its fit", peer / (seconds + fit.seconds), at_least=3))
    return Report(rows, findings)


def _fit(X: np.ndarray, k: int, seed: int, **settings: Any) -> Any:
    return sr.CompressiveKMeans(k, metric="cosine", random_state=seed, **settings).fit(X)


def _unit(X: np.ndarray) -> np.ndarray:
    return X / np.linalg.norm(X, axis=1, keepdims=True)
