"""What a model remembers of labelled data: which cell each column is."""

import math
from typing import Any

import numpy as np

from streamrff.core.records import record


@record
class GridVariable:
    name: str | None
    dims: tuple[str, ...]  # other than the sample dimensions, in the order of the columns
    shape: tuple[int, ...]
    attrs: dict[str, Any]
    order: tuple[str, ...]  # all its dimensions, as the caller had them

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@record
class GridCoordinate:
    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]
    calendar: str | None = None  # if set, the values are microseconds since 1970 in this calendar
    is_level: bool = False  # one level of its dimension's MultiIndex


@record
class Grid:
    sample_dims: tuple[str, ...]
    variables: tuple[GridVariable, ...]
    coordinates: tuple[GridCoordinate, ...]
    is_dataset: bool

    @property
    def has_cells(self) -> bool:
        """False for a data set that is only a table: one column for each variable."""
        return any(variable.dims for variable in self.variables)
