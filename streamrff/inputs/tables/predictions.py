"""Predictions in pandas that scikit-learn can use as the arrays that it expects."""

from typing import Any

import numpy as np
import pandas as pd


class Predictions(pd.DataFrame):
    """A DataFrame that also takes NumPy's indexing, as in ``probabilities[:, 1]``.

    Whatever is computed from it, and its pickle, is a plain DataFrame.
    """

    def __getitem__(self, key: Any) -> Any:
        return self.to_numpy()[key] if isinstance(key, tuple) else super().__getitem__(key)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return pd.DataFrame, (pd.DataFrame(self, copy=False),)

    def reshape(self, *shape: Any, **options: Any) -> np.ndarray:
        return self.to_numpy().reshape(*shape, **options)


def with_reshape(series: pd.Series) -> pd.Series:
    """With NumPy's ``reshape``. Not a subclass, which ``assert_series_equal`` would refuse."""
    view = series.array  # the same values, and no cycle to keep them alive
    object.__setattr__(series, "reshape", lambda *shape: np.asarray(view).reshape(*shape))
    return series
