"""Encoded rows in a scratch folder, for work that reads them several times."""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Spill:
    """Gives each part's row numbers and rows, but for rows of NaN, which were left out."""

    folder: str
    starts: tuple[int, ...] = (0,)

    def adding(self, X: np.ndarray, cells: np.ndarray) -> "Spill":
        """With more rows, and some other cells of theirs."""
        for kind, value in (("rows", X), ("cells", cells)):
            with self._path(kind, self.starts[-1]).open("wb") as file:
                pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
        return Spill(self.folder, (*self.starts, self.starts[-1] + len(X))) if len(X) else self

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in self.starts[:-1]:
            known = np.flatnonzero(~np.isnan((X := self._load("rows", start))[:, 0]))
            yield start + known, X if len(known) == len(X) else X[known]

    def cells(self, numbers: np.ndarray, width: int) -> np.ndarray:
        found, order = np.empty((len(numbers), width), object), np.argsort(numbers)
        groups = np.split(order, np.searchsorted(numbers[order], self.starts[1:]))
        for start, some in zip(self.starts, groups, strict=True):
            if len(some):
                found[some] = self._load("cells", start)[numbers[some] - start]
        return found

    def _load(self, kind: str, start: int) -> np.ndarray:
        with self._path(kind, start).open("rb") as file:
            return pickle.load(file)

    def _path(self, kind: str, start: int) -> Path:
        return Path(self.folder, f"{kind}-{start}")
