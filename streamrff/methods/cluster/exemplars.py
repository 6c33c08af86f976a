"""The rows nearest to each centre."""

from collections.abc import Iterable

import numpy as np


def nearest_rows(parts: Iterable[np.ndarray], n_clusters: int, n: int) -> np.ndarray:
    """Row numbers, nearest first and then -1, from consecutive parts of ``Centers.assignments``."""
    rows, distances = np.full((n_clusters, n), -1), np.full((n_clusters, n), np.inf)
    first = 0
    for part in parts:
        used = np.flatnonzero(part[:, 0] >= 0)
        labels = part[used, 0].astype(np.int64)
        nearer = part[used, 1] < distances[labels, -1]
        used, labels = used[nearer], labels[nearer]
        changed = np.unique(labels)
        labels = np.append(np.repeat(changed, n), labels)
        found, numbers = (
            np.append(distances[changed], part[used, 1]),
            np.append(rows[changed], first + used),
        )
        order = np.lexsort((found, labels))  # stable, so of equal rows the first wins
        best = order[np.searchsorted(labels[order], changed)[:, None] + np.arange(n)]
        rows[changed], distances[changed] = numbers[best], found[best]
        first += len(part)
    return rows
