"""Centring a tile of features while it is in cache."""

import numpy as np

from streamrff.backends.cpu.compile import compiled


@compiled
def centre_and_square(Z: np.ndarray, shift: np.ndarray, root_weight: np.ndarray) -> float:
    """Z = (Z - shift) * root_weight[:, None], in place. Returns its sum of squares."""
    total = 0.0
    for i in range(len(Z)):
        row, factor, squares = Z[i], root_weight[i], Z.dtype.type(0)
        for j in range(len(row)):
            value = (row[j] - shift[j]) * factor
            row[j] = value
            squares += value * value
        total += squares
    return total
