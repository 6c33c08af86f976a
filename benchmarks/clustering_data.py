"""Data for the clustering benchmarks, and the squared error that they are judged by."""

import gzip
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.harness import UnavailableError, shared_data
from streamrff.methods.cluster.decoder import checks


def unchecked() -> Any:
    """A context in which no decoding is refused, to measure where the decoder itself fails."""
    names = "check_size", "check_decoding", "check_against_pilot"
    return mock.patch.multiple(checks, **dict.fromkeys(names, lambda *_: []))


@dataclass(frozen=True)
class Blobs:
    """Round Gaussian clusters of unit spread, whose weights run from 1 to 100."""

    k: int
    d: int
    spread: float  # of the centres, in each column

    @property
    def centers(self) -> np.ndarray:
        return self.spread * np.random.default_rng([self.k, self.d]).normal(size=(self.k, self.d))

    def draw(self, n: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        rng, weights = np.random.default_rng(seed), np.geomspace(1, 100, self.k)
        labels = rng.choice(self.k, n, p=weights / weights.sum())
        X = rng.standard_normal((n, self.d), dtype=np.float32)
        X += self.centers.astype(np.float32)[labels]
        return X, labels


def real_sets(quick: bool) -> Iterator[tuple[str, np.ndarray, np.ndarray | None, int]]:
    """Name, rows, true labels if they are clusters, and k."""
    import pandas as pd

    names = ["s1", "s2", "s3", "s4", "a3", "unbalance", "birch1", "birch2"]
    for name in names[:1] if quick else names:
        table = pd.read_parquet(shared_data(f"sipu_{name}.parquet"))
        labels = table["label"].to_numpy(int) - 1
        yield name, table[["x", "y"]].to_numpy(float), labels, int(labels.max()) + 1
    if quick:
        return
    images = np.load(shared_data("fashion_mnist_10k.npz"))["images"].reshape(10000, -1) / 255
    images -= images.mean(axis=0)
    yield "Fashion-MNIST", images @ np.linalg.eigh(images.T @ images)[1][:, :-21:-1], None, 10
    X = pd.read_parquet(shared_data("protein.parquet")).drop(columns="RMSD").to_numpy(float)
    yield "protein", (X - X.mean(axis=0)) / X.std(axis=0), None, 20


def minilm_tokens() -> np.ndarray:
    """The 250,037 x 384 token table of a sentence encoder, through Hugging Face's own cache."""
    try:
        from huggingface_hub import hf_hub_download
        from safetensors import safe_open

        path = hf_hub_download(
            "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2", "model.safetensors"
        )
    except (ImportError, OSError) as error:
        raise UnavailableError(f"the MiniLM model cannot be had: {error}") from None
    with safe_open(path, "np") as file:
        return np.array(file.get_tensor("embeddings.word_embeddings.weight"))


def fashion_mnist() -> np.ndarray:
    """All 70,000 images."""
    folder = Path(os.environ.get("STREAMRFF_FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
    paths = [folder / f"{part}-images-idx3-ubyte.gz" for part in ("train", "t10k")]
    if not all(path.exists() for path in paths):
        raise UnavailableError("install dataset-fashion-mnist, or set STREAMRFF_FASHION_MNIST")
    parts = [np.frombuffer(gzip.decompress(p.read_bytes()), np.uint8, offset=16) for p in paths]
    return np.concatenate(parts).reshape(-1, 784).astype(np.float32)


def topics(n: int, d: int = 128, seed: int = 0) -> np.ndarray:
    """Like embeddings: 200 topics of 25 subtopics, of unequal weight, with a falling spectrum."""
    rng, spectrum = np.random.default_rng(d), np.arange(1, d + 1, dtype=np.float32) ** -0.4
    means = np.repeat(rng.normal(size=(200, d)), 25, axis=0) + 0.6 * rng.normal(size=(5000, d))
    weights, rng = rng.lognormal(size=5000), np.random.default_rng(seed)
    X = rng.standard_normal((n, d), dtype=np.float32)
    X += means.astype(np.float32)[rng.choice(5000, n, p=weights / weights.sum())]
    return X * spectrum


def uneven(n: int, d: int = 32) -> np.ndarray:
    """300 clusters with heavy-tailed weights, and spreads from 0.05 to 3."""
    rng = np.random.default_rng(0)
    weights, spreads = rng.pareto(1, 300) + 0.05, np.geomspace(0.05, 3, 300)
    labels = rng.choice(300, n, p=weights / weights.sum())
    X = 5 * rng.normal(size=(300, d))[labels] + spreads[labels, None] * rng.normal(size=(n, d))
    return X.astype(np.float32)


def squared_error(X: np.ndarray, centers: np.ndarray) -> float:
    """Over all rows, in float64, without any of the code under test."""
    centers = np.asarray(centers, np.float64)
    origin, total = centers.mean(axis=0), 0.0
    centers = centers - origin
    for start in range(0, len(X), 8192):
        rows = X[start : start + 8192] - origin
        nearest = ((centers**2).sum(axis=1) - 2 * rows @ centers.T).min(axis=1)
        total += float(nearest.sum() + np.vdot(rows, rows))
    return total


def reference(X: np.ndarray, labels: np.ndarray | None, k: int) -> tuple[float, np.ndarray]:
    """The better of KMeans(n_init=10) and Lloyd from the true centres: its error and labels."""
    from sklearn.cluster import KMeans

    fits = [KMeans(k, n_init=10, random_state=0).fit(X)]
    if labels is not None:
        truth = np.array([X[labels == cluster].mean(axis=0) for cluster in range(k)])
        fits.append(KMeans(k, init=truth, n_init=1).fit(X))
    errors = [squared_error(X, fit.cluster_centers_) for fit in fits]
    return min(errors), fits[int(np.argmin(errors))].labels_
