"""Sparse matrices. They stay sparse until a batch of their rows is used."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamrff.core.records import record


def is_sparse(value: Any) -> bool:
    return hasattr(type(value), "nnz") and hasattr(value, "tocsr")


@record
class SparseRows:
    """Compressed sparse rows, in plain arrays that can be measured, hashed and sliced for free."""

    values: np.ndarray
    columns: np.ndarray
    starts: np.ndarray  # of each row in those two, and the end
    width: int

    @classmethod
    def of(cls, parts: Sequence[Any]) -> "SparseRows":
        """From matrices that lie side by side."""
        import scipy.sparse

        rows = [part.tocsr() if is_sparse(part) else scipy.sparse.csr_array(part) for part in parts]
        whole = rows[0] if len(rows) == 1 else scipy.sparse.hstack(rows, format="csr")
        return cls(whole.data, whole.indices, whole.indptr, whole.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    @property
    def itemsize(self) -> int:
        return self.values.itemsize

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, rows: slice) -> "SparseRows":
        start, stop, _ = rows.indices(len(self))
        starts = self.starts[start : max(start, stop) + 1]
        some = slice(starts[0], starts[-1])
        return SparseRows(self.values[some], self.columns[some], starts - starts[0], self.width)

    def dense(self) -> np.ndarray:
        import scipy.sparse

        parts = self.values, self.columns, self.starts
        return scipy.sparse.csr_array(parts, shape=self.shape).toarray()
