"""The leading eigenpairs of a positive semidefinite matrix.

Only NumPy's routines are used: they release the GIL, so a Dask scheduler keeps answering.
"""

import numpy as np

from streamrff.backends.devices import active

# A pair has converged when |A v - l v| is below this share of the largest eigenvalue.
_TOLERANCE = 1e-12
# Vectors beyond those wanted speed up convergence where the spectrum is crowded at the cut.
_SPARE = 6
# Below this many blocks of room, Lanczos seldom converges before a full solve would have ended.
_FEWEST_BLOCKS = 10
# The basis may span this share of the space; past it the full solve is about as cheap.
_LARGEST_BASIS = 0.4
# Solving the projected problem costs more than a step, so convergence is checked this often.
_CHECK_EVERY = 3


def leading_eigenpairs(A: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The ``count`` largest eigenvalues, descending, and their eigenvectors as columns."""
    found = _block_lanczos(A, count) if is_partial(len(A), count) else None
    values, vectors = found or active().eigh(A)
    return values[: -count - 1 : -1].copy(), vectors[:, : -count - 1 : -1].copy()


def eigenpairs_reaching(A: np.ndarray, total: float) -> tuple[np.ndarray, np.ndarray]:
    """The fewest leading eigenpairs whose eigenvalues sum to at least ``total``."""
    count = 16
    while True:
        count = count if is_partial(len(A), count) else len(A)
        values, vectors = leading_eigenpairs(A, count)
        sums = np.cumsum(np.maximum(values, 0))
        if sums[-1] >= total or count == len(A):
            enough = int(np.searchsorted(sums, min(total, sums[-1]))) + 1
            return values[:enough], vectors[:, :enough].copy()
        # No later eigenvalue exceeds the last one found, so at least this many are missing.
        missing = (total - sums[-1]) / values[-1] if values[-1] > 0 else len(A)
        count = int(min(len(A), max(2 * count, count + 2 * missing)))


def is_partial(size: int, count: int) -> bool:
    """Whether ``count`` pairs of a size x size matrix are found faster than all of them."""
    return _FEWEST_BLOCKS * (count + _SPARE) <= _LARGEST_BASIS * size


def _block_lanczos(A: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Rayleigh-Ritz on a block Krylov space, ascending; None if it does not converge.

    A block wider than ``count`` also finds repeated eigenvalues. Vectors are held as rows.
    """
    size, width = len(A), count + _SPARE
    steps = int(_LARGEST_BASIS * size) // width
    basis, images = np.empty((2, steps * width, size))
    projected = np.empty((steps * width, steps * width))
    block = np.random.default_rng(0).standard_normal((width, size))
    for step in range(1, steps + 1):
        start, stop = (step - 1) * width, step * width
        # Where the space is exhausted, the first round only blows rounding up to unit length.
        for _ in range(3):
            block = block - (block @ basis[:start].T) @ basis[:start]
            block = np.linalg.qr(block.T)[0].T
        basis[start:stop] = block
        images[start:stop] = block = block @ A
        projected[start:stop, :stop] = block @ basis[:stop].T
        if step % _CHECK_EVERY == 0 or step == steps:
            values, mix = np.linalg.eigh(projected[:stop, :stop], UPLO="L")
            values, mix = values[-count:], mix[:, -count:].T
            vectors = mix @ basis[:stop]
            residual = mix @ images[:stop] - values[:, None] * vectors
            if np.linalg.norm(residual, axis=1).max() <= _TOLERANCE * abs(values[-1]):
                return values, vectors.T
    return None
