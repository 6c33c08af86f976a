"""The leading eigenpairs of a positive semidefinite matrix.

Only NumPy's routines are used: they release the GIL, so a Dask scheduler keeps answering.
"""

from collections.abc import Callable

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


def leading_eigenpairs(
    A: np.ndarray, most: int, needed: Callable[[np.ndarray], int] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The ``most`` largest eigenvalues, descending, and their eigenvectors as columns.

    Or fewer: ``needed`` says from the first values how many will do, or that more are wanted.
    """
    count = min(16, most) if needed else most
    while True:
        found = _block_lanczos(A, count) if is_partial(len(A), count) else None
        values, vectors = (part[..., : -most - 1 : -1] for part in found or active().eigh(A))
        if (enough := min(needed(values), most) if needed else most) <= len(values):
            return values[:enough].copy(), vectors[:, :enough].copy()
        count = min(2 * count, most)


def count_reaching(values: np.ndarray, total: float) -> int:
    """How many of these descending values sum to ``total``; one more than there are, if none do."""
    return int(np.searchsorted(np.cumsum(np.maximum(values, 0)), total)) + 1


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
