"""Phases that are sums of rows of a table, in turns: their features, and their gradients.

A table has shape (panels, rows, LANES), so that one panel stays in cache for a whole batch. Data
rows come as ``Entries``: data row i is the sum of weights[e] * table row rows[e], for e from
starts[i] to starts[i + 1]. Features come a panel at a time: LANES cosines, then LANES sines.
"""

from typing import Any

import numpy as np

from streamrff.backends.cpu.compile import compiled, compiled_exactly, inline
from streamrff.backends.cpu.lanes import LANES, cos_sin, filled, load, root, store, total

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # starts, rows, weights

# The columns of ``terms``. A term's rows start at FIRST. Its row PINNED is all zeros, and is
# skipped. It has KNOTS ordered rows. If CODES is not -1, its embeddings start there.
FIRST, PINNED, KNOTS, CODES = range(4)
# Adam's memory of the gradient and of its square.
BETA1, BETA2 = 0.9, 0.99


@compiled_exactly
def place_among(values: np.ndarray, knots: np.ndarray, out: np.ndarray) -> None:
    """Each value's fractional index in the knots, held at their ends; len(knots) for NaN."""
    last = len(knots) - 1
    for i in range(len(values)):
        x, low, size = values[i], 0, last + 1
        while size > 1:
            half = size // 2
            low += half * (knots[low + half] <= x)
            size -= half
        if np.isnan(x):
            out[i] = last + 1
        elif low == last or x <= knots[low]:
            out[i] = low
        else:
            out[i] = low + (x - knots[low]) / (knots[low + 1] - knots[low])


@compiled
def list_entries(places: np.ndarray, terms: np.ndarray, embedding: np.ndarray) -> Entries:
    """A place between two knots takes both their rows. An embedded code weighs several rows."""
    rank = embedding.shape[1]
    most = len(places) * (2 * len(terms) + rank * (terms[:, CODES] >= 0).sum())
    starts = np.zeros(len(places) + 1, np.int64)
    rows, weights, e = np.empty(most + 1, np.int32), np.empty(most + 1, np.float32), 0
    for i in range(len(places)):
        for t in range(len(terms)):
            first, pinned, low = terms[t, FIRST], terms[t, PINNED], int(places[i, t])
            if terms[t, CODES] >= 0:
                for k in range(rank):
                    rows[e], weights[e] = first + k, embedding[terms[t, CODES] + low, k]
                    e += 1
                continue
            part = places[i, t] - np.float32(low)
            rows[e], weights[e] = first + low, np.float32(1) - part
            e += low != pinned
            rows[e], weights[e] = first + low + 1, part
            e += (part > 0) & (low + 1 != pinned)
        starts[i + 1] = e
    return starts, rows, weights


@inline
def _phase(table: np.ndarray, panel: int, entries: Entries, i: int) -> Any:
    (starts, rows, weights), top, phase = entries, panel * table.shape[1], filled(0)
    for e in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
        phase = phase + load(table, (top + rows[e]) * LANES) * weights[e]
    return phase


@compiled
def write_phases(table: np.ndarray, entries: Entries, out: np.ndarray) -> None:
    for panel in range(len(table)):
        for i in range(len(out)):
            store(out, i * out.shape[1] + panel * LANES, _phase(table, panel, entries, i))


@compiled
def write_features(table: np.ndarray, entries: Entries, out: np.ndarray, first: int) -> None:
    """Into the columns of ``out`` from ``first`` on."""
    for panel in range(len(table)):
        for i in range(len(out)):
            cosine, sine = cos_sin(_phase(table, panel, entries, i))
            at = i * out.shape[1] + first + 2 * panel * LANES
            store(out, at, cosine)
            store(out, at + LANES, sine)


@compiled
def forward(table: np.ndarray, coef: np.ndarray, entries: Entries, Z: np.ndarray) -> np.ndarray:
    """The scores, for coef of shape (panels, outputs, 2, LANES). ``Z`` keeps the features."""
    count, outputs = len(entries[0]) - 1, coef.shape[1]
    scores = np.zeros((count, outputs), np.float32)
    for panel in range(len(table)):
        for i in range(count):
            cosine, sine = cos_sin(_phase(table, panel, entries, i))
            at = (panel * count + i) * 2 * LANES
            store(Z, at, cosine)
            store(Z, at + LANES, sine)
        for i in range(count):
            at = (panel * count + i) * 2 * LANES
            for k in range(outputs):
                own = (panel * outputs + k) * 2 * LANES
                both = load(Z, at) * load(coef, own)
                scores[i, k] += total(both + load(Z, at + LANES) * load(coef, own + LANES))
    return scores


@compiled
def backward(
    table: np.ndarray,
    coef: np.ndarray,
    entries: Entries,
    Z: np.ndarray,
    pull: np.ndarray,
    panel: int,
    embedded: int,
    gradients: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Add one panel's gradients of sum(pull * scores): by its table, by its coefficients, and by
    the weight of each entry whose row is ``embedded`` or later.
    """
    (starts, rows, weights), (count, outputs) = entries, pull.shape
    by_table, by_coef, by_weight = gradients
    for k in range(outputs):
        for half in range(2):
            sums = filled(0)
            for i in range(count):
                sums = sums + load(Z, ((panel * count + i) * 2 + half) * LANES) * pull[i, k]
            store(by_coef, (2 * k + half) * LANES, sums)
    for i in range(count):
        at, own = (panel * count + i) * 2 * LANES, panel * outputs * 2 * LANES
        mix = filled(0)
        for k in range(outputs):
            mix = mix + load(coef, own + (2 * k + 1) * LANES) * pull[i, k]
        slope, mix = mix * load(Z, at), filled(0)
        for k in range(outputs):
            mix = mix + load(coef, own + 2 * k * LANES) * pull[i, k]
        slope = slope - mix * load(Z, at + LANES)
        for e in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            to = rows[e] * LANES
            store(by_table, to, load(by_table, to) + slope * weights[e])
            if rows[e] >= embedded:
                by_weight[e] += total(slope * load(table, panel * table.shape[1] * LANES + to))


@compiled
def add_effects(effects: np.ndarray, entries: Entries, scores: np.ndarray) -> None:
    """Add each data row's sum of the rows of ``effects``, which has a column for each output."""
    starts, rows, weights = entries
    for i in range(len(scores)):
        for e in range(starts[i], starts[i + 1]):
            for k in range(scores.shape[1]):
                scores[i, k] += weights[e] * effects[rows[e], k]


@compiled
def pull_effects(
    effects: np.ndarray,
    entries: Entries,
    pull: np.ndarray,
    by_row: np.ndarray,
    by_weight: np.ndarray,
) -> None:
    """Add the gradients of sum(pull * those sums)."""
    starts, rows, weights = entries
    for i in range(len(pull)):
        for e in range(starts[i], starts[i + 1]):
            for k in range(pull.shape[1]):
                by_row[rows[e], k] += weights[e] * pull[i, k]
                by_weight[e] += effects[rows[e], k] * pull[i, k]


@inline
def _adam(gradient: Any, moments: np.ndarray, slot: int) -> Any:
    """The direction of Adam's step. The caller corrects its bias."""
    at = 2 * slot * LANES
    mean = load(moments, at) * BETA1 + gradient * (1 - BETA1) + 1e-25  # never subnormal
    square = load(moments, at + LANES) * BETA2 + gradient * gradient * (1 - BETA2) + 1e-24
    store(moments, at, mean)
    store(moments, at + LANES, square)
    return mean / root(square)


@compiled
def step_rows(
    values: np.ndarray, gradient: np.ndarray, moments: np.ndarray, rates: np.ndarray
) -> None:
    """An Adam step for each row of lanes by itself."""
    for row in range(len(rates)):
        if rates[row] > 0:
            step = _adam(load(gradient, row * LANES), moments, row) * rates[row]
            store(values, row * LANES, load(values, row * LANES) + step)


@compiled
def step_curves(
    table: np.ndarray,
    gradient: np.ndarray,
    moments: np.ndarray,
    terms: np.ndarray,
    ranks: np.ndarray,
    rates: np.ndarray,
) -> None:
    """Adam steps for each term's slope in its ranks, and for each rise from a knot to the next.

    ``rates`` has the two for each term. A rise moves all knots beyond it, so curves stay smooth.
    """
    for t in range(len(terms)):
        first, knots = terms[t, FIRST], terms[t, KNOTS]
        if not knots:
            continue
        pinned, along = first + terms[t, PINNED], filled(0)
        for row in range(first, first + knots):
            along = along + load(gradient, row * LANES) * ranks[row]
        slope = _adam(along, moments, pinned) * rates[t, 0]
        for end, outward in ((first, -1), (first + knots - 1, 1)):
            beyond = filled(0)
            for row in range(end, pinned, -outward):
                beyond = beyond + load(gradient, row * LANES)
                store(gradient, row * LANES, _adam(beyond, moments, row))
            rise = filled(0)
            for row in range(pinned + outward, end + outward, outward):
                rise = rise + load(gradient, row * LANES) * rates[t, 1]
                store(table, row * LANES, load(table, row * LANES) + rise + slope * ranks[row])


@compiled
def step_embedding(
    embedding: np.ndarray,
    squares: np.ndarray,
    codes: np.ndarray,
    gradient: np.ndarray,
    rate: float,
) -> None:
    """An Adagrad step for each code in turn, so a rare one moves little."""
    for i in range(len(codes)):
        code = codes[i]
        squares[code] += (gradient[i] ** 2).mean()
        scale = rate / np.sqrt(squares[code])
        for k in range(embedding.shape[1]):
            embedding[code, k] += scale * gradient[i, k]
