"""Data for the clustering benchmarks, and the squared error that they are judged by."""

import gzip
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.harness import UnavailableError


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


def minilm_tokens(model: str = "paraphrase-multilingual-MiniLM-L12-v2") -> np.ndarray:
    """The token table of a sentence encoder, through Hugging Face's own cache."""
    try:
        from huggingface_hub import hf_hub_download
        from safetensors import safe_open

        path = hf_hub_download(f"sentence-transformers/{model}", "model.safetensors")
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
