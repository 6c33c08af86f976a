"""Learnt frequencies: the feature map trained as a network of one hidden layer, by Adam."""

import math

import numpy as np

from streamrff.backends.cpu.fourier import write_features
from streamrff.core.maps.fourier import FourierMap
from streamrff.methods.ridge.tuning.trial import Fold, linear_residuals

# Rows a step: their features stay in the L2 cache.
_BATCH = 192
# The coefficients' step, as a share of the targets' spread. Larger ones drown the frequencies'.
_COEFFICIENT_RATE = 0.03
_MOMENTUM, _MEMORY = 0.9, 0.99


def learn_frequencies(
    features: FourierMap,
    V: np.ndarray,
    fold: Fold,
    rate: np.ndarray,
    epochs: int,
    rng: np.random.Generator,
) -> FourierMap:
    """Move the frequencies to lower the squared error on the fitted rows of ``fold``.

    ``V`` holds the rows in units of the bandwidth, as each column's ``rate`` is. An entry that
    starts at zero stays there, so each kernel of a sum keeps to its own columns.
    """
    fitted = slice(fold.n_held, len(fold.Y))
    V, Y, weight = (part[fitted].astype(np.float32) for part in (V, fold.Y, fold.weight))
    Y = linear_residuals(V[:, :0] if features.linear is None else V @ features.linear, Y, weight)
    Y /= np.sqrt((weight @ Y**2).sum() / weight.sum()) or 1
    m, (n, d), n_targets = len(features.amplitudes), V.shape, Y.shape[1]
    turns = np.ascontiguousarray(features.frequencies.T / math.tau, np.float32)
    coef = np.zeros((n_targets, 2 * m), np.float32)
    rates = (
        (rate[:, None] / math.tau).astype(np.float32) * (turns != 0),
        _COEFFICIENT_RATE / math.sqrt(m * n_targets),
    )
    state = [(np.zeros_like(value), np.zeros_like(value)) for value in (turns, coef)]
    Z, ones = np.empty((_BATCH, 2 * m), np.float32), np.ones(m, np.float32)

    per_epoch = n // _BATCH
    orders = [rng.permutation(n)[: per_epoch * _BATCH] for _ in range(epochs)]
    batches = np.concatenate(orders).reshape(-1, _BATCH)
    for step, rows in enumerate(batches, start=1):
        x = V[rows]
        write_features(x, turns, ones, Z)
        residual = (Y[rows] - Z @ coef.T) * weight[rows, None]
        if n_targets == 1:  # the same sum, without a matrix of rows by frequencies
            moments = np.hstack([x * residual, residual]).T @ Z
            pull, push = moments[:d, :m] * coef[:, m:] - moments[:d, m:] * coef[:, :m], moments[d:]
        else:
            back = residual @ coef
            pull, push = x.T @ (Z[:, :m] * back[:, m:] - Z[:, m:] * back[:, :m]), residual.T @ Z
        # Constant for the first half, then falling to nothing; with Adam's start-up correction.
        pace = min(1.0, 2.02 - 2 * step / len(batches))
        pace *= math.sqrt(1 - _MEMORY**step) / (1 - _MOMENTUM**step)
        for value, slope, size, (mean, square) in zip(
            (turns, coef), (pull, push), rates, state, strict=True
        ):
            mean += (1 - _MOMENTUM) * (slope - mean)
            square += (1 - _MEMORY) * (slope * slope - square)
            value += size * pace * mean / np.sqrt(square + 1e-20)
    frequencies = np.ascontiguousarray(turns.T, np.float64) * math.tau
    return FourierMap(features.scaling, frequencies, features.amplitudes, features.linear)
