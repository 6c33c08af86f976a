"""How strongly rows tie their own cell to its neighbours."""

import numpy as np

from streamrff.backends.cpu.compile import compiled


@compiled
def add_links(
    U: np.ndarray,
    weight: np.ndarray,
    labels: np.ndarray,
    centers: np.ndarray,
    neighbors: np.ndarray,
    sharpness: np.ndarray,
    links: np.ndarray,
) -> None:
    """Add w exp(-sharpness (|u - b|^2 - |u - a|^2)), for a row's centre a and each neighbour b.

    That is w on the border between the two cells, and falls off on the way in.
    """
    for i in range(len(U)):
        u, a = U[i], labels[i]
        for place in range(neighbors.shape[1]):
            own, other, excess = centers[a], centers[neighbors[a, place]], 0.0
            for j in range(len(u)):
                excess += (own[j] - other[j]) * ((u[j] - own[j]) + (u[j] - other[j]))
            exponent = max(excess * sharpness[a, place], 0.0)
            if exponent < 12:
                links[a, place] += weight[i] * np.exp(-exponent)
