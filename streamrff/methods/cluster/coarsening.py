"""The mean of one row is that row. Such a centre is rounded, so that a model does not repeat it."""

import numpy as np
from scipy.spatial.distance import cdist

from streamrff.core.redaction import FEWEST_ROWS
from streamrff.methods.cluster.centers import Centers

SMALL_DATA = 100  # rows: the centres of fewer are exact, as they could hide little anyway
_SPREAD_ROWS = 2048


def coarsened(points: np.ndarray, chosen: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """With the chosen points in the middle of a grid's cells, about as wide as a cluster.

    ``offsets`` are those of some rows from their points. A point moves by less than a quarter of
    the way to the next, which costs its rows about 3% of a usual row's squared error.
    """
    spread = np.abs(offsets).mean(axis=0)
    if not (chosen.any() and spread.any()):
        return points
    gaps = cdist(points[chosen], points)
    room = np.where(gaps > 0, gaps, np.inf).min(axis=1) / 2 / np.linalg.norm(spread)
    # A step of any other size than a power of two would tell the exact gap.
    step = np.ldexp(0.5, np.frexp(np.minimum(room, 1)[:, None] * spread)[1])
    points = points.copy()
    rounded = (np.floor(points[chosen] / step) + 0.5) * step
    points[chosen] = np.where(spread > 0, rounded, points[chosen])
    return points


def coarsened_centers(
    centers: Centers, chosen: np.ndarray, X: np.ndarray, mass: np.ndarray | None = None
) -> Centers:
    """The same for centres, given a sample of their rows.

    With their ``mass``, the nearest of the others move a little the opposite way. The mean of all
    the rows then stays that of the centres, and cannot be used to work out what was rounded off.
    """
    if not chosen.any():
        return centers
    X, metric = np.ascontiguousarray(X[:: 1 + len(X) // _SPREAD_ROWS]), centers.metric
    points = coarsened(centers.points, chosen, metric(X) - centers.points[centers.labels(X)])
    if mass is not None and len(heavy := np.flatnonzero(mass >= FEWEST_ROWS * mass[chosen].max())):
        heirs = heavy[cdist(points[chosen], points[heavy]).argmin(axis=1)]
        moves = (points - centers.points)[chosen] * (mass[chosen] / mass[heirs])[:, None]
        np.subtract.at(points, heirs, moves)
    moved = (points != centers.points).any(axis=1, keepdims=True)
    return Centers(metric, np.where(moved, metric.on_sphere(points), points))


def rounded(values: np.ndarray, bits: int) -> np.ndarray:
    """To so many significant binary digits."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.rint(mantissa * 2**bits), exponent - bits)
