"""Made-up rows that stand in for a sample, and tell only the moments of groups of its rows.

Each cluster's rows are cut into neighbourhoods of 10 to 29. A random orthogonal matrix mixes the
rows of each, which keeps their mean and their covariance and nothing else (Ting, Fienberg and
Trottini 2008, Random orthogonal matrix masking methodology for microdata release).
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.core.statistics.sample import Sample
from streamrff.methods.cluster.coarsening import rounded

_LARGEST_GROUP = 3 * FEWEST_ROWS - 1
_SHARED_BY = 5  # no row of a group counts for more than this many others do


def masked_sample(
    stratum: Sample, U: np.ndarray, labels: np.ndarray, centers: np.ndarray
) -> Sample:
    """For a stratum of a coreset, whose rows are ``U`` in the coordinates of ``centers``.

    So are those of the result. A cluster with too few rows to mix gets noise around its centre.
    """
    assert stratum.kept is not None and stratum.keys is not None
    # The seed must not be in the file, or the mixing could be undone.
    rng = np.random.default_rng(list(hashlib.sha256(U.tobytes()).digest()))
    own, sensitivity = stratum.kept.y.T
    mass = own if stratum.complete else np.maximum(1 / stratum.keys.max() / sensitivity, own)
    made, groups, by_size = np.empty_like(U), np.empty(len(U), np.intp), defaultdict(list)
    order = np.argsort(labels, kind="stable")
    for cluster in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        for rows in _neighborhoods(U, cluster):
            groups[rows] = rows[0]
            by_size[len(rows)].append(rows)
    few = np.bincount(labels)[labels] < FEWEST_ROWS
    spread = np.zeros(U.shape[1])
    if few.sum() >= FEWEST_ROWS:
        spread = np.sqrt(np.mean((U[few] - centers[labels[few]]) ** 2, axis=0))
    for size, alike in by_size.items():
        rows = np.array(alike)
        if size >= FEWEST_ROWS:
            made[rows] = _mixed(U[rows], mass[rows], rng)
        else:
            noise = spread * rng.standard_normal((*rows.shape, U.shape[1]))
            made[rows] = centers[labels[rows]] + noise - noise.mean(axis=1, keepdims=True)

    def pooled(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return np.bincount(groups, weight * values)[groups] / np.bincount(groups, weight)[groups]

    # A sensitivity tells a row's distance to its anchor, as would its key with its position.
    own, sensitivity = pooled(own, np.ones(len(U))), rounded(pooled(sensitivity, mass), 7)
    y, position = np.column_stack([own, sensitivity]), np.zeros(len(U), np.uint64)
    return replace(stratum, kept=Block(made, y, own * sensitivity, position))


def _neighborhoods(U: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Cut across the longest axis, at the mean: unlike the median, it tends to lie in a gap."""
    if len(rows) <= _LARGEST_GROUP:
        yield rows
        return
    V = U[rows]
    V -= V.mean(axis=0)
    V /= np.abs(V).max() or 1.0
    heights = V @ V[np.einsum("ij,ij->i", V, V).argmax()]
    for _ in range(2):  # power iteration
        heights = V @ (heights @ V)
    least = max(FEWEST_ROWS, len(rows) // 16)
    cut = min(max(int(np.sum(heights < 0)), least), len(rows) - least)
    del V
    for part in np.split(rows[np.argsort(heights, kind="stable")], [cut]):
        yield from _neighborhoods(U, part)


def _mixed(U: np.ndarray, mass: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Of (group, row, column): rows of equal weight, with each group's weighted moments."""
    n = mass.shape[1]
    shares = np.minimum(mass, np.sort(mass, axis=1)[:, [-_SHARED_BY]])
    root = np.sqrt(shares / shares.sum(axis=1, keepdims=True))[:, :, None]
    mean = (root**2).transpose(0, 2, 1) @ U
    # A reflection takes ``root`` to the first axis, where the offsets then have no part.
    offsets, normal = np.sqrt(n) * root * (U - mean), root + np.eye(n, 1)
    offsets -= normal * (normal.transpose(0, 2, 1) @ offsets) / normal[:, :1]
    # The rest go to a uniformly random basis of the vectors that sum to zero.
    normals = rng.standard_normal((len(U), n, n - 1))
    Q, R = np.linalg.qr(normals - normals.mean(axis=1, keepdims=True))
    return mean + (Q * np.sign(np.einsum("gii->gi", R))[:, None]) @ offsets[:, 1:]
