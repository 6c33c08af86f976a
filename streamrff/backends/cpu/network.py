"""A member's scores, and its training steps. A whole run of steps is free of the GIL.

``Z`` holds each panel's features for a batch: (panels, rows, 2 LANES). ``A`` holds the hidden
units' values and ``D`` their slopes: (rows, units).
"""

import math

import numpy as np

from streamrff.backends.cpu.compile import compiled, subroutine
from streamrff.backends.cpu.lanes import LANES, cos_sin, filled, load, root, store, total
from streamrff.backends.cpu.optimisers import step_embedding, step_matrix, step_table, step_values
from streamrff.backends.cpu.phases import Entries, add_effects, list_entries, phase_of
from streamrff.backends.network import (
    BETA1,
    BETA2,
    CODES,
    EFFECT_STEPS,
    FIRST,
    HIDDEN_STEPS,
    HUBER,
    LOGISTIC,
    RANK,
    SOFTNESS,
    TWEEDIE,
    Batches,
    Gradient,
    Moments,
    Parameters,
    Rates,
)

# Rows that are scored at once.
_TILE_ROWS = 512
# Under a log link, a standardised score is held within this, which keeps its gradient in range.
_MOST_LOG = 14.0


def scores(network: Parameters, layout: np.ndarray, coords: np.ndarray) -> np.ndarray:
    found = []
    for start in range(0, len(coords), _TILE_ROWS):
        entries = list_entries(part := coords[start : start + _TILE_ROWS], layout, network[-1])
        Z = np.empty((len(network.phases), len(part), 2 * LANES), np.float32)
        A, D = np.empty((2, len(part), len(network.bias)), np.float32)
        found.append(_forward(network, entries, Z, A, D))
    return np.concatenate(found)


def descend(
    network: Parameters,
    moments: Moments,
    rates: Rates,
    layout: np.ndarray,
    batches: Batches,
    loss: Gradient,
    origin: np.ndarray,
) -> None:
    """Take the steps, in place. ``origin`` is added to the scores."""
    flat = tuple(part.reshape(-1) for part in (network.bias, network.readout))
    matrices = (network.hidden, moments.hidden_sums, moments.hidden)
    stacked = tuple(part.reshape(-1, len(network.bias)) for part in matrices)
    direct = network.direct.reshape(len(network.direct), -1)
    tables = moments.phases.reshape(len(moments.phases), -1), moments.effects.reshape(-1)
    embedded = np.flatnonzero(layout[:, CODES] >= 0)
    codes = (batches.coords[:, :, embedded] + layout[embedded, CODES]).astype(np.int64)
    shared = layout[embedded[0], FIRST] if len(embedded) else len(network.effects)
    views = (*flat, direct, *tables, *stacked)
    task = layout, loss, origin, int(shared), codes.reshape(len(codes), -1)
    _descend(network, moments, rates, batches, task, views)


@compiled
def activate(A: np.ndarray, bias: np.ndarray, D: np.ndarray) -> None:
    """``A`` becomes the units' values, and ``D`` their slopes."""
    for i in range(len(A)):
        for j in range(0, len(bias), LANES):
            x = load(A, i * len(bias) + j) + load(bias, j)
            sign = x / root(x * x + SOFTNESS)
            store(A, i * len(bias) + j, x * (sign + 1) * 0.5)
            store(D, i * len(bias) + j, (sign * (2 - sign * sign) + 1) * 0.5)


@subroutine
def _add_scores(values: np.ndarray, coef: np.ndarray, out: np.ndarray) -> None:
    """out += values @ coef', for a flat ``coef``. BLAS is slow at so few outputs."""
    width = values.shape[1]
    for i in range(len(out)):
        for k in range(out.shape[1]):
            sums = filled(0)
            for j in range(0, width, LANES):
                sums = sums + load(values, i * width + j) * load(coef, k * width + j)
            out[i, k] += total(sums)


@subroutine
def _score_gradients(
    values: np.ndarray, coef: np.ndarray, residual: np.ndarray, by_coef: np.ndarray, out: np.ndarray
) -> None:
    """The gradients of residual . those scores: by ``coef``, and into ``out`` by the values."""
    (count, outputs), width = residual.shape, values.shape[1]
    for j in range(0, width, LANES):
        for k in range(outputs):
            sums = filled(0)
            for i in range(count):
                sums = sums + load(values, i * width + j) * residual[i, k]
            store(by_coef, k * width + j, sums)
        for i in range(count):
            sums = load(out, i * width + j)
            for k in range(outputs):
                sums = sums + load(coef, k * width + j) * residual[i, k]
            store(out, i * width + j, sums)


@subroutine
def _add_to(sums: np.ndarray, term: np.ndarray) -> None:
    for at in range(0, sums.size, LANES):
        store(sums, at, load(sums, at) + load(term, at))


@subroutine
def _clear(values: np.ndarray) -> None:
    for at in range(0, values.size, LANES):
        store(values, at, filled(0))


@compiled
def _forward(
    network: Parameters, entries: Entries, Z: np.ndarray, A: np.ndarray, D: np.ndarray
) -> np.ndarray:
    count = len(A)
    out = np.zeros((count, len(network.readout)), np.float32)
    for panel in range(len(Z)):
        for i in range(count):
            cosine, sine = cos_sin(phase_of(network.phases, panel, entries, i))
            store(Z, (panel * count + i) * 2 * LANES, cosine)
            store(Z, (panel * count + i) * 2 * LANES + LANES, sine)
        _add_scores(Z[panel], network.direct[panel].ravel(), out)
        if panel < len(network.hidden):
            np.dot(Z[panel], network.hidden[panel], D if panel else A)
            if panel:
                _add_to(A, D)
    activate(A, network.bias, D)
    _add_scores(A, network.readout.ravel(), out)
    add_effects(network.effects, entries, out)
    return out


@subroutine
def _residuals(
    out: np.ndarray, origin: np.ndarray, Y: np.ndarray, weight: np.ndarray, loss: Gradient
) -> None:
    """The scores become the weights times minus half the deviance's gradient."""
    for i in range(len(out)):
        top, sums = np.float32(-1e30), np.float32(0)
        for k in range(len(origin)):
            out[i, k] += origin[k]
            top = max(top, out[i, k])
        for k in range(len(origin) if loss.code == LOGISTIC else 0):
            out[i, k] = math.exp(max(out[i, k] - top, np.float32(-30)))
            sums += out[i, k]
        for k in range(len(origin)):
            a, b, c = loss.numbers[0, k], loss.numbers[1, k], loss.numbers[2, k]
            if loss.code == LOGISTIC:
                out[i, k] = weight[i] * ((Y[i, k] + 1) / 2 - out[i, k] / sums)
            elif loss.code == TWEEDIE:
                score = min(max(out[i, k], -_MOST_LOG), _MOST_LOG)
                out[i, k] = weight[i] * math.exp(a * score) * (Y[i, k] - math.exp(score))
            elif loss.code == HUBER:
                out[i, k] = weight[i] * c * (min(max(Y[i, k] - out[i, k], -a), a) + b)
            else:
                out[i, k] = weight[i] * (Y[i, k] - out[i, k])


@subroutine
def _phase_gradients(
    table: np.ndarray,
    entries: Entries,
    Z: np.ndarray,
    by_feature: np.ndarray,
    shared: int,
    by_table: np.ndarray,
    by_weight: np.ndarray,
) -> None:
    """Add one panel's gradients: by its table, and by the weights of rows from ``shared`` on."""
    starts, rows, weights = entries
    for i in range(len(Z)):
        at = i * 2 * LANES
        slope = load(by_feature, at + LANES) * load(Z, at)
        slope = slope - load(by_feature, at) * load(Z, at + LANES)
        for e in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            to = rows[e] * LANES
            store(by_table, to, load(by_table, to) + slope * weights[e])
            if rows[e] >= shared:
                by_weight[e] += total(slope * load(table, to))


@subroutine
def _effect_gradients(
    effects: np.ndarray,
    entries: Entries,
    residual: np.ndarray,
    by_row: np.ndarray,
    by_weight: np.ndarray,
) -> None:
    starts, rows, weights = entries
    for i in range(len(residual)):
        for e in range(starts[i], starts[i + 1]):
            for k in range(residual.shape[1]):
                by_row[rows[e], k] += weights[e] * residual[i, k]
                by_weight[e] += effects[rows[e], k] * residual[i, k]


@compiled
def _descend(
    network: Parameters, moments: Moments, rates: Rates, batches: Batches, task: tuple, views: tuple
) -> None:
    layout, loss, origin, shared, codes = task
    bias, readout, direct, table_moments, effect_moments, hidden, hidden_sums, hidden_mean = views
    count, units, f4 = batches.Y.shape[1], len(bias), np.float32
    Z, by_feature = np.empty((len(direct), count, 2 * LANES), f4), np.empty((count, 2 * LANES), f4)
    A, D, by_unit = (
        np.empty((count, units), f4),
        np.empty((count, units), f4),
        np.empty((count, units), f4),
    )
    by_table, by_hidden = np.zeros(network.effects.shape, f4), np.empty((2 * LANES, units), f4)
    by_direct, by_readout = np.zeros(direct.shape[1], f4), np.zeros(len(readout), f4)
    by_bias, by_code = np.zeros(units, f4), np.empty((codes.shape[1], RANK), f4)
    for step in range(len(batches.paces)):
        taken, pace = batches.before + step + 1, batches.paces[step]
        factor = pace * math.sqrt(1 - BETA2 ** float(taken)) / (1 - BETA1 ** float(taken))
        entries = list_entries(batches.coords[step], layout, network.embedding)
        residual = _forward(network, entries, Z, A, D)
        _residuals(residual, origin, batches.Y[step], batches.weight[step], loss)

        _clear(by_unit)
        _score_gradients(A, readout, residual, by_readout, by_unit)
        for i in range(count):
            for j in range(0, units, LANES):
                slope = load(by_unit, i * units + j) * load(D, i * units + j)
                store(by_unit, i * units + j, slope)
                store(by_bias, j, load(by_bias, j) + slope)
        decay = rates.readout_decay * pace
        step_values(readout, by_readout, moments.readout, rates.readout * factor, decay)
        step_values(bias, by_bias, moments.bias, rates.bias * factor, 0.0)

        by_weight = np.zeros(len(entries[1]), f4)
        for panel in range(len(direct)):
            table = network.phases[panel]
            if panel < len(network.hidden):
                np.dot(by_unit, network.hidden[panel].T, by_feature)
                np.dot(Z[panel].T, by_unit, by_hidden)
                _add_to(moments.hidden_sums[panel], by_hidden)
            else:
                _clear(by_feature)
            _score_gradients(Z[panel], direct[panel], residual, by_direct, by_feature)
            _phase_gradients(table, entries, Z[panel], by_feature, shared, by_table, by_weight)
            step_values(
                direct[panel], by_direct, moments.direct[panel], rates.direct * factor, decay
            )
            step_table(table, by_table, table_moments[panel], layout, rates.phases, factor, pace)
        if taken % HIDDEN_STEPS == 0:
            both = pace * HIDDEN_STEPS
            step_matrix(
                hidden, hidden_sums, hidden_mean, rates.hidden * both, rates.hidden_decay * both
            )

        _effect_gradients(network.effects, entries, residual, moments.effect_sums, by_weight)
        if taken % EFFECT_STEPS == 0:
            effects, sums = network.effects, moments.effect_sums
            step_table(effects, sums, effect_moments, layout, rates.effects, factor, pace)
        if len(by_code):  # a row's embeddings are its last entries
            each = len(by_code) // count
            for i in range(len(by_code)):
                first = entries[0][i // each + 1] - (each - i % each) * RANK
                for k in range(RANK):
                    by_code[i, k] = by_weight[first + k]
            step_embedding(network.embedding, moments.embedding, codes[step], by_code, taken, pace)
