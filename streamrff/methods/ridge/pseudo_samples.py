"""Made-up rows, which stand in for the real ones in plots, importances and kriging.

The sample is cut into groups of neighbours, and each column is drawn by itself from what a group
has in it. So the groups show where the data lies, and no row can be put together again.
"""

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.encoding import Encoding
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.core.statistics.sample import RowSample

# Enough for a mean to about 2% of its column's spread; fewer if they are wide.
MOST_ROWS, MOST_VALUES = 2048, 2**19
# A number with no more values than this, such as a day of the month, keeps to those values.
_MOST_LEVELS = 32


def synthesise(rows: Block, encoding: Encoding, seed: int) -> Block:
    """As many rows, of the same total weight. ``rows.y`` has class labels, or is None."""
    rng, is_code = np.random.default_rng([seed, 4]), encoding.indicators
    ordered = np.sort(rows.X, axis=0)
    n_values = 1 + (ordered[1:] > ordered[:-1]).sum(axis=0)
    has_levels = n_values <= min(_MOST_LEVELS, len(rows) / FEWEST_ROWS)
    # An outlier would show through its group's mean.
    cut = min(FEWEST_ROWS // 2, len(rows) // FEWEST_ROWS)
    ends = np.where(is_code, ordered[[0, -1]], ordered[[cut, -1 - cut]])
    X = rows.X.clip(*ends).astype(np.float64)
    unit = np.where(is_code & (ends[1] <= 1), 1.0, X.std(axis=0) + 1e-300)
    groups = _neighbourhoods((X - X.mean(axis=0)) / unit)

    made, labels, weight = np.empty_like(X), np.arange(len(X)), np.empty(len(X))
    sources = np.unique(encoding.sources, return_inverse=True)[1]  # indicators move together
    real = {row.tobytes() for row in X}
    for group in groups:
        own = X[group]
        order = rng.random((len(group), sources.max() + 2)).argsort(axis=0)
        even = (order[:, sources] - (len(group) - 1) / 2) * np.sqrt(
            12 / max(1, len(group) ** 2 - 1)
        )
        drawn = own.mean(axis=0) + own.std(axis=0) * even  # evenly spaced, with those moments
        shuffled = np.take_along_axis(own, order[:, sources], axis=0)
        mixed = np.where(is_code | has_levels, shuffled, drawn.clip(*ends))
        by_chance = np.array([row.tobytes() in real for row in mixed])
        made[group] = np.where(by_chance[:, None] & ~is_code, drawn, mixed)
        labels[group], weight[group] = group[order[:, -1]], rows.weights[group].mean()
    order = np.concatenate(groups)  # the sample's own order would tell each row's position
    return Block(made[order], None if rows.y is None else rows.y[labels[order]], weight[order])


def subsample(rows: Block, size: int) -> Block:
    """At most ``size`` of the rows, weighted to stand for all."""
    sampler = RowSample(size, 0, rows.X.shape[1])
    return sampler.update(sampler.zero(), Block(rows.X, rows.y, rows.weights)).rows()


def _neighbourhoods(X: np.ndarray) -> list[np.ndarray]:
    """A k-d tree's leaves, of ``FEWEST_ROWS`` or more. Cuts at the mean tend to fall in gaps."""
    leaves, waiting = [], [np.arange(len(X))]
    while waiting:
        if len(rows := waiting.pop()) < 2 * FEWEST_ROWS:
            leaves.append(rows)
            continue
        values = X[rows, X[rows].var(axis=0).argmax()]
        least = max(FEWEST_ROWS, len(rows) // 16)  # bounds the depth
        cut = np.clip((values < values.mean()).sum(), least, len(rows) - least)
        waiting += np.split(rows[np.argsort(values, kind="stable")], [cut])
    return leaves
