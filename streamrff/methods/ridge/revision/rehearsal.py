"""Made-up rows in any number, on which the model as it was speaks for the rows that are gone.

This is pseudo-rehearsal (Robins 1995).
"""

from collections.abc import Mapping

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.encoding import Encoding
from streamrff.methods.ridge.noticing import date_columns

# Stand-ins come in order of their neighbourhoods. A column is swapped, with this chance, with that
# of a row up to this many places away.
_SWAPPED, _REACH = 0.5, 4


def more_rows(
    stand_ins: Block,
    count: int,
    encoding: Encoding,
    n_codes: Mapping[int, int],
    real: np.ndarray,
    rng: np.random.Generator,
) -> Block:
    """Of the same total weight. ``n_codes`` has the categories that each coded column had then.

    ``real`` rows lend their times of day.
    """
    weight = stand_ins.weights
    picked = rng.choice(len(weight), count, p=weight / weight.sum())
    sources = np.unique(encoding.sources, return_inverse=True)[1]  # a flag goes with its column
    X = np.empty((count, encoding.n_columns))
    for source in range(sources.max() + 1):
        away = rng.integers(-_REACH, _REACH + 1, count) * (rng.random(count) < _SWAPPED)
        donors, columns = np.clip(picked + away, 0, len(weight) - 1), sources == source
        X[:, columns] = stand_ins.X[:, columns][donors]
    for column, known in n_codes.items():
        _spread_codes(X[:, column], stand_ins.X[:, column], known, rng)
    for column in date_columns(encoding):
        X[:, column] = np.floor(X[:, column]) + rng.choice(real[:, column] % 1, count)
    return Block(X, None, np.full(count, weight.sum() / count))


def _spread_codes(
    codes: np.ndarray, sampled: np.ndarray, n_categories: int, rng: np.random.Generator
) -> None:
    """After Good and Turing, categories that were sampled once stand for those that were not."""
    is_rare = np.bincount(sampled.astype(np.intp), minlength=n_categories + 1) < 2
    is_rare[n_categories:] = False
    rows = np.flatnonzero(is_rare[codes.astype(np.intp)])
    codes[rows] = rng.choice(np.flatnonzero(is_rare), len(rows))
