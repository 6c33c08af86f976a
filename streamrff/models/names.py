"""What to call a model's columns, for people."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from streamrff.core.encoding import Encoding
from streamrff.inputs.fields.grid import Grid


def input_names(encoding: Encoding, grid: Grid | None, inputs: Iterable[int]) -> list[Any]:
    """A table's names, or a field's variables and coordinates. An array has only positions."""
    if encoding.input_names is not None:
        return [encoding.input_names[i] for i in inputs]
    return [int(i) for i in inputs] if grid is None else grid.cell_names(inputs)


def encoded_names(encoding: Encoding, grid: Grid | None) -> list[Any]:
    return list(encoding.names or input_names(encoding, grid, encoding.sources))


def is_date(encoding: Encoding) -> np.ndarray:
    """For each encoded column, whether it counts days since 1970."""
    dates = [rule.kind == "dates" for rule in encoding.rules or () for _ in range(rule.width)]
    return np.array(dates + [False] * (encoding.n_columns - len(dates)), bool)


def as_dates(days: Any) -> Any:
    return (np.asarray(days) * 86_400).astype(np.int64).astype("datetime64[s]")


def quoted(name: Any) -> str:
    return repr(name) if isinstance(name, str) else f"column {name}"


def target_names(encoding: Encoding, grid: Grid | None, targets: Iterable[int]) -> list[str]:
    target = encoding.target
    assert target is not None
    targets = [i % target.count for i in targets]  # quantiles repeat their one column
    if grid is not None and grid.target is not None:
        return grid.target.cell_names(
            i if target.cells is None else target.cells[i] for i in targets
        )
    if target.names is not None:
        return [repr(target.names[i]) for i in targets]
    return ["y" if target.flat else f"y[{i}]" for i in targets]
