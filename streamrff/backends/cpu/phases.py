"""Phases that are sums of rows of a table, in turns: and their features.

A table has shape (panels, rows, LANES), so that one panel stays in cache for a whole batch. Data
rows come as ``Entries``: data row i is the sum of weights[e] * table row rows[e], for e from
starts[i] to starts[i + 1]. Features come a panel at a time: LANES cosines, then LANES sines.
"""

from typing import Any

import numpy as np

from streamrff.backends.cpu.compile import compiled, compiled_exactly, inline
from streamrff.backends.cpu.lanes import LANES, cos_sin, filled, load, store
from streamrff.backends.network import CODES, FIRST, PINNED

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # starts, rows, weights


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
def list_entries(coords: np.ndarray, terms: np.ndarray, embedding: np.ndarray) -> Entries:
    """A place between two knots takes both their rows. An embedded code weighs several rows."""
    rank = embedding.shape[1]
    most = len(coords) * (2 * len(terms) + rank * (terms[:, CODES] >= 0).sum())
    starts = np.zeros(len(coords) + 1, np.int64)
    rows, weights, e = np.empty(most + 1, np.int32), np.empty(most + 1, np.float32), 0
    for i in range(len(coords)):
        for t in range(len(terms)):
            first, pinned, low = terms[t, FIRST], terms[t, PINNED], int(coords[i, t])
            if terms[t, CODES] >= 0:
                for k in range(rank):
                    rows[e], weights[e] = first + k, embedding[terms[t, CODES] + low, k]
                    e += 1
                continue
            part = coords[i, t] - np.float32(low)
            rows[e], weights[e] = first + low, np.float32(1) - part
            e += low != pinned
            rows[e], weights[e] = first + low + 1, part
            e += (part > 0) & (low + 1 != pinned)
        starts[i + 1] = e
    return starts, rows, weights


@inline
def phase_of(table: np.ndarray, panel: int, entries: Entries, i: int) -> Any:
    (starts, rows, weights), top, phase = entries, panel * table.shape[1], filled(0)
    for e in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
        phase = phase + load(table, (top + rows[e]) * LANES) * weights[e]
    return phase


@compiled
def write_phases(table: np.ndarray, entries: Entries, out: np.ndarray) -> None:
    for panel in range(len(table)):
        for i in range(len(out)):
            store(out, i * out.shape[1] + panel * LANES, phase_of(table, panel, entries, i))


@compiled
def write_features(table: np.ndarray, entries: Entries, out: np.ndarray, first: int) -> None:
    """Into the columns of ``out`` from ``first`` on."""
    for panel in range(len(table)):
        for i in range(len(out)):
            cosine, sine = cos_sin(phase_of(table, panel, entries, i))
            at = i * out.shape[1] + first + 2 * panel * LANES
            store(out, at, cosine)
            store(out, at + LANES, sine)


@compiled
def add_effects(effects: np.ndarray, entries: Entries, scores: np.ndarray) -> None:
    """Add each data row's sum of the rows of ``effects``, which has a column for each output."""
    starts, rows, weights = entries
    for i in range(len(scores)):
        for e in range(starts[i], starts[i + 1]):
            for k in range(scores.shape[1]):
                scores[i, k] += weights[e] * effects[rows[e], k]
