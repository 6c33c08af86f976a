"""What a model remembers of labelled data: which cell each column is."""

import math
from collections.abc import Iterable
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
    target: "Grid | None" = None  # the cells of y, where that is a field too

    @property
    def has_cells(self) -> bool:
        """False for a data set that is only a table: one column for each variable."""
        return any(variable.dims for variable in self.variables)

    def cell_names(self, cells: Iterable[int]) -> list[str]:
        """Such as "sst(lat=1.5, lon=20)". A dimension with no coordinate gives its position."""
        starts = np.cumsum([0, *(variable.size for variable in self.variables)])
        known = {
            c.name: c.values for c in self.coordinates if c.dims == (c.name,) and not c.calendar
        }
        labels = {dim: _labels(values) for dim, values in known.items()}

        def name(cell: int) -> str:
            variable = self.variables[index := int(np.searchsorted(starts, cell, "right")) - 1]
            places = zip(
                variable.dims, np.unravel_index(cell - starts[index], variable.shape), strict=True
            )
            where = ", ".join(f"{d}={labels[d][i] if d in labels else i}" for d, i in places)
            return f"{variable.name or ''}({where})" if where else str(variable.name)

        return [name(cell) for cell in cells]


def _labels(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, "auto").tolist()
    return [f"{value:.6g}" if isinstance(value, float) else str(value) for value in values.tolist()]
