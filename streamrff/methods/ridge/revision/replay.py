"""What speaks for the earlier rows while training goes on.

A stream in memory has a sample of its own rows. For the rest, the model as it was labels made-up
ones, which is pseudo-rehearsal (Robins 1995).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.encoding import Encoding
from streamrff.core.statistics.sample import RowSample, Sample
from streamrff.methods.ridge.detection import date_columns
from streamrff.methods.ridge.revision.growth import code_counts

# Pseudo-samples come in order of their neighbourhoods. A column is swapped, with this chance, with
# that of a row up to this many rows away.
_SWAPPED, _REACH = 0.5, 4
# A stream keeps this many of its rows, or of their values.
_MOST_ROWS, _MOST_VALUES = 2**17, 2**23


@dataclass(frozen=True)
class ReplayBuffer:
    """The rows of a stream since it began, or was last decayed. No file or pickle has them.

    Unknown categories are infinite here, so that they stay unknown as the encoding grows.
    """

    pseudo_samples: Block  # of the rows before those
    n_codes: Mapping[int, int]  # that each coded column had then
    sample: Sample

    @classmethod
    def begun(cls, pseudo_samples: Block, encoding: Encoding) -> "ReplayBuffer":
        size = min(_MOST_ROWS, _MOST_VALUES // encoding.n_columns)
        n_codes = code_counts(encoding)
        return cls(recoded(pseudo_samples, n_codes, np.inf), n_codes, Sample(size))

    def adding(self, rows: Block, encoding: Encoding) -> "ReplayBuffer":
        sampler = RowSample(self.sample.size, 1, encoding.n_columns)
        fresh = sampler.update(sampler.zero(), recoded(rows, code_counts(encoding), np.inf))
        return replace(self, sample=self.sample + fresh)

    def under(self, encoding: Encoding) -> tuple[Block, Block | None]:
        """The pseudo-samples, and the sampled rows if there are any."""
        counts = code_counts(encoding)
        rows = recoded(self.sample.rows(), counts) if self.sample.n_seen else None
        return recoded(self.pseudo_samples, counts), rows


def recoded(rows: Block, n_codes: Mapping[int, int], unknown: Any = None) -> Block:
    """With one code for all from ``n_codes`` on: that very number, or else ``unknown``."""
    X = rows.X.astype(np.float64)
    for column, known in n_codes.items():
        code = unknown[column] if isinstance(unknown, Mapping) else unknown or known
        X[X[:, column] >= known, column] = code
    return replace(rows, X=X)


def more_rows(
    pseudo_samples: Block,
    count: int,
    encoding: Encoding,
    n_codes: Mapping[int, int],
    real: np.ndarray,
    rng: np.random.Generator,
) -> Block:
    """Of the same total weight. ``n_codes`` has the categories that each coded column had then.

    ``real`` rows lend their times of day.
    """
    weight = pseudo_samples.weights
    picked = rng.choice(len(weight), count, p=weight / weight.sum())
    sources = np.unique(encoding.sources, return_inverse=True)[1]  # a flag goes with its column
    X = np.empty((count, encoding.n_columns))
    for source in range(sources.max() + 1):
        away = rng.integers(-_REACH, _REACH + 1, count) * (rng.random(count) < _SWAPPED)
        donors, columns = np.clip(picked + away, 0, len(weight) - 1), sources == source
        X[:, columns] = pseudo_samples.X[:, columns][donors]
    for column, known in n_codes.items():
        _spread_codes(X[:, column], pseudo_samples.X[:, column], known, rng)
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
