"""The forms that ``column_weights`` takes, as one weight for each encoded column."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.columns import match_name
from streamrff.core.encoding import Encoding
from streamrff.core.scaling import robust_moments
from streamrff.inputs.fields.grid import Grid
from streamrff.inputs.memory import is_instance


def pilot_column_weights(
    parameters: Mapping[str, Any], encoding: Encoding, grid: Grid | None, pilot: Block
) -> np.ndarray | None:
    """The user's weights, times those that make variables in different units count equally."""
    given = parameters.get("column_weights")
    weights = None if given is None else resolve_column_weights(given, encoding, grid)
    # Weights by place, such as "coslat", say nothing of how the variables compare.
    by_place = given is None or isinstance(given, str) or is_instance(given, "xarray", "DataArray")
    scale_is_set = (
        parameters.get("standardize", True)
        or parameters.get("metric") == "cosine"
        or not isinstance(parameters.get("bandwidth", "auto"), str)
    )
    if grid is None or scale_is_set or not by_place:
        return weights
    units = [str(variable.attrs.get("units", "")).strip() for variable in grid.variables]
    if len(set(units) - {""}) < 2:
        return weights
    weights = np.ones(encoding.n_columns) if weights is None else weights
    _, group, n_variables = np.unique(units, return_inverse=True, return_counts=True)
    group = np.repeat(group, [variable.size for variable in grid.variables])
    group = group if encoding.cells is None else group[encoding.cells]
    # Variables in one unit keep their proportions, and have on average the variance of any other.
    spread = robust_moments(pilot.X, pilot.weights)[1]
    variance = np.bincount(group, (weights * spread) ** 2, len(n_variables)) / n_variables
    return weights / np.sqrt(np.where(variance > 0, variance, 1.0))[group]


def resolve_column_weights(given: Any, encoding: Encoding, grid: Grid | None) -> np.ndarray:
    """ "coslat", a DataArray, a mapping by column or variable name, or one number a column."""
    if isinstance(given, str) and (given != "coslat" or grid is None):
        raise ValueError(
            f"column_weights={given!r} is not known here. 'coslat' needs xarray data with a "
            "latitude; otherwise give a weight for each column."
        )
    by_label = isinstance(given, str | Mapping) or is_instance(
        given, "xarray", "DataArray", "Dataset"
    )
    if grid is not None and by_label:
        from streamrff.inputs.fields.labelled import cell_weights

        weights = cell_weights(given, grid)
    elif encoding.rules is not None and hasattr(given, "keys"):
        named = {match_name(str(k), encoding.input_names or ()): v for k, v in given.items()}
        weights = np.array([named.get(r.name, 1.0) for r in encoding.rules for _ in r.outputs])
    else:
        weights = np.asarray(given, np.float64).ravel()
    if encoding.cells is not None and len(weights) == encoding.n_inputs:
        weights = weights[encoding.cells]
    if len(weights) != encoding.n_columns:
        raise ValueError(
            f"column_weights has {len(weights)} values, and X has {encoding.n_columns} columns."
        )
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise ValueError("column_weights must be finite, 0 or more, and not all 0.")
    return weights.astype(np.float64)
