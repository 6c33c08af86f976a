"""What the estimators share that give each row one cluster."""

import dataclasses
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin

from streamrff.engine.opening import is_stored
from streamrff.engine.rows import is_stream
from streamrff.inputs.arrays.sparse import is_sparse
from streamrff.inputs.memory import is_frame, is_instance
from streamrff.models.base import Model
from streamrff.models.prediction import RowsFunction, apply
from streamrff.models.state import State
from streamrff.storage.store import Path


class Clusterer(ClusterMixin, Model):
    @property
    def labels_(self) -> np.ndarray:
        if (labels := self._current().labels) is None:
            raise AttributeError(
                "labels_ is kept only after fit on data in memory, as it would take a second "
                "pass. Use predict(X)."
            )
        return labels

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        like: Any = None,
        checkpoint: Path | None = None,
    ) -> Self:
        super().fit(X, y, sample_weight, like=like, checkpoint=checkpoint)
        if _in_memory(X):
            self._keep_labels(X)
        return self

    fit.__doc__ = Model.fit.__doc__

    def predict(self, X: Any) -> Any:
        """Each row's cluster, or -1 for a row that ``missing="drop"`` leaves out."""
        state = self._solved()
        return apply(state, X, self._labeller(state), "cluster", gap=-1)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None, **options: Any) -> Any:
        """``fit``, then ``predict``, which reads X again."""
        self.fit(X, y, sample_weight, **options)
        return (
            self.labels_.copy()
            if type(X) is np.ndarray and sample_weight is None
            else self.predict(X)
        )

    @staticmethod
    def _labeller(state: State) -> RowsFunction:
        raise NotImplementedError

    def _known_labels(self, state: State, n_rows: int) -> np.ndarray | None:
        """The labels of the rows just fitted, if they need no search."""
        return None

    def _keep_labels(self, X: Any) -> None:
        state = self._solved()
        n_rows = X.shape[0] if is_sparse(X) else len(X)
        if (labels := self._known_labels(state, n_rows)) is None:
            # The fit went through, so any gap that "raise" would refuse is in a row of no weight.
            lenient = state.reading_gaps("drop") if state.settings.missing == "raise" else state
            labels = np.asarray(apply(lenient, X, self._labeller(state), "cluster", gap=-1))
        self._state = dataclasses.replace(state, labels=labels)


def _in_memory(X: Any) -> bool:
    if isinstance(X, list | tuple):
        return not (is_stream(X) or is_stored(X))
    array = isinstance(X, np.ndarray) and not isinstance(X, np.memmap)
    column = is_instance(X, "polars", "Series") or is_instance(
        X, "pyarrow", "Array", "ChunkedArray"
    )
    return array or column or is_frame(X) or is_sparse(X)
