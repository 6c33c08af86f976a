"""k-means with hundreds to thousands of clusters, beside faiss; and spectral clustering."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import streamrff as sr
from benchmarks import clustering_rivals as peers
from benchmarks.clustering_data import fashion_mnist, minilm_tokens, squared_error, topics, uneven
from benchmarks.clusters import watched_cluster
from benchmarks.harness import Report, UnavailableError, benchmark, measure, scratch, target

_OURS, _LEAN = "`CompressiveKMeans`", "`CompressiveKMeans(keep_sketch=False)`"
_FAISS, _LLOYD = "faiss `Kmeans`", f"{peers.STEPS} Lloyd steps: NumPy's products alone"
_PEERS = (
    f"faiss takes {peers.STEPS} steps on at most 256 rows a centre, with the quickest of its BLAS "
    "settings. Our time includes `labels_`, and faiss' assignment is shown apart. Squared error "
    "is on all rows, over faiss'."
)
# The mean squared error of `fit(X)` in version 0.1.0, with random_state=0, by rows and k.
_FIRST_RELEASE_UNEVEN = {(100_000, 500): 122.609, (5000, 50): 192.683}


def _fit(X: Any, k: int, **settings: Any) -> Any:
    return sr.CompressiveKMeans(k, random_state=0, **settings).fit(X)


@functools.cache
def _warm_up() -> None:
    _fit(topics(12_000, 64), 220)


def _embeddings(quick: bool) -> Iterator[tuple[str, np.ndarray]]:
    if quick:
        yield "synthetic topics", topics(6000, 64)
        return
    yield "MiniLM tokens", minilm_tokens()
    yield "Fashion-MNIST", fashion_mnist()


def _race(name: str, X: np.ndarray, k: int, ours: list[str]) -> dict[str, dict[str, Any]]:
    _warm_up()
    found: dict[str, tuple[Any, ...]] = {}
    for method in ours:
        run = measure(functools.partial(_fit, X, k, keep_sketch=method == _OURS), repeats=2)
        found[method] = run.result.cluster_centers_, run.seconds, "included"
    for kind in ("Kmeans", "SuperKmeans"):
        found[f"faiss `{kind}`"] = peers.faiss_kmeans(X, k, kind)
    run = measure(functools.partial(peers.minibatch, X, k))
    found["`MiniBatchKMeans`"] = run.result, run.seconds, "not run"
    errors = {method: squared_error(X, result[0]) for method, result in found.items()}
    rows = {
        method: {"Seconds": seconds, "Assignment": assigning}
        | {"Squared error": f"{errors[method] / errors[_FAISS]:.4f}"}
        for method, (_, seconds, assigning) in found.items()
    }
    rows[_LLOYD] = {"Seconds": peers.STEPS * peers.product_seconds(X, k)}
    return {method: {"Data": name, "Method": method} | row for method, row in rows.items()}


@benchmark
def clustering_thousand(quick: bool) -> Report:
    k, table, findings = 200 if quick else 1000, [], []
    for name, X in _embeddings(quick):
        rows = _race(name, X, k, [_OURS, _LEAN])
        table += rows.values()
        rivals = [row for method, row in rows.items() if method not in (_OURS, _LEAN)]
        best = min(r["Seconds"] for r in rivals if float(r.get("Squared error", 1)) <= 1.01)
        findings += [
            target(
                f"{name}: speed of {ours} over the fastest sound peer",
                best / rows[ours]["Seconds"],
                at_least=4,
            )
            for ours in (_OURS, _LEAN)
        ]
        error = float(rows[_OURS]["Squared error"])
        findings.append(target(f"{name}: squared error over faiss'", error, at_most=1.005))
    method = f"k = {k:,}, on rows in memory. {_PEERS} A sound peer is within 1% of faiss' error."
    return Report("Clustering: a thousand clusters of embeddings", method, table, findings)


@benchmark
def clustering_hundred(quick: bool) -> Report:
    k, table, findings = 20 if quick else 100, [], []
    for name, X in _embeddings(quick):
        rows = _race(name, X, k, [_LEAN])
        table += rows.values()
        ours, theirs = rows[_LEAN], rows[_FAISS]
        both = theirs["Seconds"] + theirs["Assignment"]
        findings += [
            target(
                f"{name}: time over faiss' training", ours["Seconds"] / theirs["Seconds"], at_most=1
            ),
            target(f"{name}: over its training and assignment", ours["Seconds"] / both, at_most=1),
            target(
                f"{name}: squared error over faiss'", float(ours["Squared error"]), at_most=1.005
            ),
        ]
    method = f"k = {k}, on rows in memory. {_PEERS}"
    return Report("Clustering: a hundred clusters of embeddings", method, table, findings)


@benchmark
def clustering_uneven(quick: bool) -> Report:
    n, k = (5000, 50) if quick else (100_000, 500)
    rows = _race("uneven density", X := uneven(n), k, [_OURS, _LEAN])
    error = squared_error(X, _fit(X, k).cluster_centers_) / n / _FIRST_RELEASE_UNEVEN[n, k]
    lloyd = rows[_LLOYD]["Seconds"]
    return Report(
        "Clustering: very uneven density",
        f"{n:,} rows x 32 from 300 clusters with heavy-tailed weights, and spreads from 0.05 to 3; "
        f"k = {k}. {_PEERS}",
        list(rows.values()),
        [
            target("Squared error over version 0.1.0's", error, at_most=1.02),
            *(
                target(
                    f"Speed of {ours} over Lloyd's products",
                    lloyd / rows[ours]["Seconds"],
                    at_least=3,
                )
                for ours in (_OURS, _LEAN)
            ),
        ],
    )


@benchmark
def clustering_growth(quick: bool) -> Report:
    (name, X), k = next(_embeddings(quick)), 30 if quick else 1000
    _warm_up()
    small, large = (measure(functools.partial(_fit, X, count)) for count in (k, 10 * k))
    predicting = measure(functools.partial(small.result.predict, X), repeats=3).seconds
    products = peers.product_seconds(X, k)
    work = {f"`fit`, k = {k:,}": small.seconds, f"`fit`, k = {10 * k:,}": large.seconds}
    work |= {f"`predict`, k = {k:,}": predicting, "Its products alone, in NumPy": products}
    return Report(
        "Clustering: ten times the clusters, and `predict`",
        f"{name}, {len(X):,} x {X.shape[1]} in memory, with the default settings.",
        [{"Work": what, "Seconds": seconds} for what, seconds in work.items()],
        [
            target("Time for ten times k", large.seconds / small.seconds, at_most=6),
            target("`predict`'s share of the sgemm rate", products / predicting, at_least=0.8),
        ],
    )


def _write_lists(path: Any, X: np.ndarray) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    lists = pa.FixedSizeListArray.from_arrays(pa.array(X.ravel()), X.shape[1])
    table = pa.table({"id": np.arange(len(X)), "emb": lists})
    pq.write_table(table, path, row_group_size=2**15, use_dictionary=False)


@benchmark
def clustering_ten_thousand(quick: bool) -> Report:
    n, k = (40_000, 100) if quick else (2_000_000, 10_000)
    X = topics(n)
    _warm_up()
    with scratch() as folder, watched_cluster(2, "2GB") as client:
        _write_lists(folder / "emb.parquet", X)
        run = measure(lambda: _fit(sr.open(folder / "emb.parquet", columns=["emb"]), k))
        health = client.health()
    judged = X[::4]
    errors, rows = [squared_error(judged, run.result.cluster_centers_)], []
    rows.append({"Method": _OURS, "Seconds": run.seconds, **health})
    centers, training, assigning = peers.faiss_kmeans(X, k, "Kmeans")
    errors.append(squared_error(judged, centers))
    rows.append({"Method": f"{_FAISS}: training and assignment", "Seconds": training + assigning})
    for row, error in zip(rows, errors, strict=True):
        row["Squared error"] = f"{error / errors[1]:.4f}"
    return Report(
        "Clustering: ten thousand clusters, from Parquet",
        f"{n:,} x 128 synthetic embeddings in a list column beside an id; k = {k:,}. We read the "
        f"file on two workers of 2 GB, and faiss takes {peers.STEPS} steps on the rows in memory. "
        "Squared error is on every fourth row.",
        rows,
        [
            target("Passes", run.result.n_passes_, at_most=1),
            target("Spills and restarts", health["spills"] + health["restarts"], at_most=0),
            target("Speed over faiss", rows[1]["Seconds"] / run.seconds, at_least=3),
            target("Squared error over faiss'", errors[0] / errors[1], at_most=1.01),
        ],
    )


def _our_shapes(X: np.ndarray) -> np.ndarray:
    return sr.SpectralClustering(2, random_state=0).fit(X).labels_


def _dask_ml_shapes(X: np.ndarray) -> np.ndarray:
    import dask.array as da

    try:
        from dask_ml.cluster import SpectralClustering
    except ImportError:
        raise UnavailableError("dask-ml is not installed") from None
    model = SpectralClustering(2, random_state=0, persist_embedding=True)
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(model.fit(da.from_array(X, (-(-len(X) // 8), 2))).labels_)


@benchmark
def clustering_shapes(quick: bool) -> Report:
    from sklearn.datasets import make_circles, make_moons
    from sklearn.metrics import adjusted_rand_score

    n, rows, findings = 5000 if quick else 1_000_000, [], []
    sets = {"moons": make_moons(n, noise=0.08, random_state=0)}
    sets["rings"] = make_circles(n, noise=0.06, factor=0.5, random_state=0)
    for name, (X, truth) in list(sets.items())[: 1 if quick else 2]:
        for method, fit in (("`SpectralClustering`", _our_shapes), ("dask-ml", _dask_ml_shapes)):
            fit(X[:3000])
            run = measure(functools.partial(fit, X))
            row = {"Data": name, "Method": method, "Seconds": run.seconds}
            rows.append(row | {"Adjusted Rand index": adjusted_rand_score(truth, run.result)})
        ours, theirs = rows[-2:]
        findings += [
            target(f"{name}: adjusted Rand index", ours["Adjusted Rand index"], at_least=0.98),
            target(f"{name}: speed over dask-ml", theirs["Seconds"] / ours["Seconds"], at_least=10),
        ]
    method = (
        f"{n:,} rows, with noise of 0.08 and 0.06. Both have their default settings, except that "
        "dask-ml keeps its embedding in memory, and both label every row."
    )
    return Report("Spectral clustering: moons and rings", method, rows, findings)
