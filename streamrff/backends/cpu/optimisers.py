"""Steps of Adam, Muon and Adagrad. Each ascends its gradient, and leaves that as zeros."""

import math
from typing import Any

import numpy as np

from streamrff.backends.cpu.compile import inline, subroutine
from streamrff.backends.cpu.lanes import LANES, filled, load, root, store
from streamrff.backends.network import (
    BETA1,
    BETA2,
    EMBEDDING_INERTIA,
    EMBEDDING_RATE,
    FIRST,
    KNOTS,
    MUON,
    MUON_ROUNDS,
    PINNED,
    RANK,
    TableRates,
)


@inline
def _adam(gradient: Any, moments: np.ndarray, slot: int) -> Any:
    """The direction of Adam's step. The caller corrects its bias."""
    at = 2 * slot * LANES
    mean = load(moments, at) * BETA1 + gradient * (1 - BETA1) + 1e-25  # never subnormal
    square = load(moments, at + LANES) * BETA2 + gradient * gradient * (1 - BETA2) + 1e-24
    store(moments, at, mean)
    store(moments, at + LANES, square)
    return mean / root(square)


@subroutine
def step_values(
    values: np.ndarray, gradient: np.ndarray, moments: np.ndarray, rate: float, decay: float
) -> None:
    """Adam, with decoupled weight decay, on flat arrays."""
    for slot in range(len(values) // LANES):
        step = _adam(load(gradient, slot * LANES), moments, slot) * rate
        store(values, slot * LANES, load(values, slot * LANES) * (1 - decay) + step)
        store(gradient, slot * LANES, filled(0))


@subroutine
def step_table(
    table: np.ndarray,
    gradient: np.ndarray,
    moments: np.ndarray,
    layout: np.ndarray,
    rates: TableRates,
    factor: float,
    pace: float,
) -> None:
    """Adam on each row, each term's slopes, and each rise from a knot to the next.

    A rise moves all knots beyond it, so curves stay smooth. ``factor`` multiplies the rates, and
    ``pace`` the decay.
    """
    size, along = len(table), rates.along
    for row in range(size):
        if rates.rows[row] > 0:
            step = _adam(load(gradient, row * LANES), moments, row) * (rates.rows[row] * factor)
            store(table, row * LANES, load(table, row * LANES) + step)
    for t in range(len(layout)):
        first, knots = layout[t, FIRST], layout[t, KNOTS]
        if not knots:
            continue
        pinned, one, two = first + layout[t, PINNED], filled(0), filled(0)
        for row in range(first, first + knots):
            one = one + load(gradient, row * LANES) * along[0, row]
            two = two + load(gradient, row * LANES) * along[1, row]
        # No rise ends at the pinned row, or at that of the gaps, so the slopes have their moments.
        one = _adam(one, moments, size + pinned) * (rates.curves[t, 0] * factor)
        two = _adam(two, moments, size + first + knots) * (rates.curves[t, 1] * factor)
        for outward in range(-1, 2, 2):
            end, beyond, rise = first + (outward > 0) * (knots - 1), filled(0), filled(0)
            for row in range(end, pinned, -outward):
                beyond = beyond + load(gradient, row * LANES)
                store(gradient, row * LANES, _adam(beyond, moments, size + row))
            for row in range(pinned + outward, end + outward, outward):
                rise = rise + load(gradient, row * LANES) * (rates.curves[t, 2] * factor)
                kept = load(table, row * LANES) * (1 - rates.decay * pace)
                store(table, row * LANES, kept + rise + one * along[0, row] + two * along[1, row])
    for row in range(size):
        store(gradient, row * LANES, filled(0))


@subroutine
def step_matrix(
    values: np.ndarray, gradient: np.ndarray, mean: np.ndarray, rate: float, decay: float
) -> None:
    """Muon: Nesterov's momentum, with its singular values brought near 1 by Newton and Schulz.

    The features are far from independent, so a plain gradient has a few large directions.
    """
    (height, width), squares = values.shape, 1e-40
    X, turned = np.empty((height, width), np.float32), np.empty((height, width), np.float32)
    A, B = np.empty((width, width), np.float32), np.empty((width, width), np.float32)
    for i in range(height):
        for j in range(width):
            mean[i, j] = np.float32(BETA1) * mean[i, j] + gradient[i, j] + np.float32(1e-25)
            X[i, j], gradient[i, j] = gradient[i, j] + np.float32(BETA1) * mean[i, j], 0
            squares += np.float64(X[i, j]) * X[i, j]
    for at in range(0, X.size, LANES):
        store(X, at, load(X, at) * (1 / math.sqrt(squares)))
    for _ in range(MUON_ROUNDS):
        np.dot(X.T, X, A)
        np.dot(A, A, B)
        for at in range(0, B.size, LANES):
            store(B, at, load(B, at) * MUON[2] + load(A, at) * MUON[1])
        for i in range(width):
            B[i, i] += MUON[0]
        np.dot(X, B, turned)
        X, turned = turned, X
    for at in range(0, X.size, LANES):
        store(values, at, load(values, at) * (1 - decay) + load(X, at) * (rate * math.sqrt(height)))


@subroutine
def step_embedding(
    embedding: np.ndarray,
    squares: np.ndarray,
    codes: np.ndarray,
    gradient: np.ndarray,
    count: int,
    pace: float,
) -> None:
    """Adagrad for each code in turn, so a rare one moves little. Step ``count`` is this one."""
    typical = 0.0
    for i in range(len(codes)):
        for k in range(RANK):
            typical += np.float64(gradient[i, k]) * gradient[i, k] / gradient.size
    squares[-1] += max(0.02, 1 / count) * (typical - squares[-1])
    unit = 1 / (math.sqrt(squares[-1]) + 1e-20)
    for i in range(len(codes)):
        for k in range(RANK):
            squares[codes[i]] += (gradient[i, k] * unit) * (gradient[i, k] * unit) / RANK
        scale = pace * EMBEDDING_RATE * unit / math.sqrt(EMBEDDING_INERTIA + squares[codes[i]])
        for k in range(RANK):
            embedding[codes[i], k] += scale * gradient[i, k]
