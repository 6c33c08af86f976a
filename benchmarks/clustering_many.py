"""k-means with a hundred to ten thousand clusters, beside faiss."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import streamrff as sr
from benchmarks.clustering_data import fashion_mnist, minilm_tokens, squared_error, topics
from benchmarks.clustering_peers import faiss_kmeans
from benchmarks.harness import Options, Report, measure, require, scratch, target
from benchmarks.workers import watched_cluster


def clustering_embeddings(options: Options) -> Report:
    require("faiss")
    if options.quick:
        sets, few, many = {"synthetic topics": topics(3000, 64)}, 10, 50
    else:
        sets = {"MiniLM tokens": minilm_tokens(), "Fashion-MNIST": fashion_mnist()}
        few, many = 100, 1000
    _fit(topics(12_000, 64), 220)  # compiles
    rows, findings = [], []
    for name, X in sets.items():
        for k in (many, few):
            ours = measure(partial(_fit, X, k), repeats=2)
            method = "`CompressiveKMeans`"
            found = {method: (ours.result.cluster_centers_, ours.seconds)}
            # SuperKmeans is the quicker only on many clusters of very wide rows.
            both = options.full or (k == many and X.shape[1] > 512)
            for kind in ("Kmeans", "SuperKmeans")[: 1 + both]:
                found[f"faiss `{kind}`"] = faiss_kmeans(X, k, kind)
            errors = [squared_error(X, centers) for centers, _ in found.values()]
            for (method, (_, seconds)), error in zip(found.items(), errors, strict=True):
                row = {"Data": name, "k": k, "Method": method, "Seconds": seconds}
                rows.append(row | {"Squared error": f"{error / errors[1]:.4f}"})
            speed = min(seconds for _, seconds in list(found.values())[1:]) / ours.seconds
            goal = 4 if k == many else 1
            findings.append(target(f"{name}, k = {k:,}: speed over faiss", speed, at_least=goal))
    worst = max(float(row["Squared error"]) for row in rows if "faiss" not in row["Method"])
    return Report(rows, [*findings, target("Squared error, at worst", worst, at_most=1.005)])


def clustering_ten_thousand(options: Options) -> Report:
    require("faiss")
    n, k = (10_000, 50) if options.quick else (2_000_000, 10_000)
    X = topics(n)
    _fit(topics(12_000, 64), 220)  # compiles
    with scratch() as folder, watched_cluster(2, "2GB") as client:
        _write_lists(folder / "emb.parquet", X)
        run = measure(lambda: _fit(sr.open(folder / "emb.parquet", columns=["emb"]), k))
        health = client.health()
    found = {"`CompressiveKMeans`": (run.result.cluster_centers_, run.seconds)}
    for steps, per_center in [(7, 40), (25, 256)][: 1 + options.full]:
        peer = faiss_kmeans(X, k, "Kmeans", niter=steps, max_points_per_centroid=per_center)
        found[f"faiss, {steps} steps on at most {per_center} rows a centre"] = peer
    errors = [squared_error(X[::16], centers) for centers, _ in found.values()]
    rows = [
        {"Method": method, "Seconds": seconds, "Squared error": f"{error / errors[-1]:.4f}"}
        for (method, (_, seconds)), error in zip(found.items(), errors, strict=True)
    ]
    rows[0] |= health
    findings = [
        target("Spills and restarts", health["spills"] + health["restarts"], at_most=0),
        target("Squared error over faiss'", errors[0] / errors[-1], at_most=1.01),
    ]
    return Report(rows, findings)


def _fit(X: Any, k: int, **settings: Any) -> Any:
    return sr.CompressiveKMeans(k, random_state=0, **settings).fit(X)


def _write_lists(path: Path, X: np.ndarray) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    lists = pa.FixedSizeListArray.from_arrays(pa.array(X.ravel()), X.shape[1])
    table = pa.table({"id": np.arange(len(X)), "emb": lists})
    pq.write_table(table, path, row_group_size=2**15, use_dictionary=False)
