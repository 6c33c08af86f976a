"""Where cells are cut: in the learnt metric, or along a few columns that hold the fine detail.

Cells shrink slowly in many dimensions, so many rows gain far more where a few will do.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamrff.backends.cpu.cells import add_predictions, add_rows, solve_cells
from streamrff.backends.cpu.lanes import LANES
from streamrff.backends.network import FIRST
from streamrff.core.blocks import Block
from streamrff.core.maps.phases import PhaseMap
from streamrff.core.maps.terms import knot_coordinates
from streamrff.methods.ridge.cells.partition import (
    DIMENSIONS,
    ROWS_PER_CENTER,
    Coordinates,
    make_partition,
)
from streamrff.methods.ridge.cells.sums import CellDesign, cell_bytes
from streamrff.methods.ridge.learning.examples import Task
from streamrff.methods.ridge.stacking import clearly_better, stack
from streamrff.methods.sample import LargeSample, Workers

# The counts of columns that are tried, the trial's rows, and its penalty.
_COUNTS, _TRIAL_ROWS, _ALPHA = (2, 3, 4), 2**19, 4.0
# A trial is smaller than the pass, which favours few dimensions. So they must lead by this many
# standard errors, and gain this many times as much.
_STANDARD_ERRORS, _LEAD = 2.0, 2.0


# A cell has this many rows, and this bandwidth in its radii. Few rows can afford cells down to
# the second size, and narrower bandwidths, which recall near copies of a row.
_CELL_ROWS, _FEWEST_CELL_ROWS, _BANDWIDTH = 200, 40, 1.2
# Means over between these many partitions hide their borders.
_PARTITIONS = 2, 4
# The cells' sums take these bytes up to this many rows, and grow as the cube of more rows.
_BYTES, _AT_ROWS = 2_600_000, 100_000
# They take at most this share of a task's memory, which holds several, and these bytes.
_CELL_SHARE, _MOST_BYTES = 1 / 8, 2**28


def design_cells(
    features: PhaseMap,
    model: tuple[np.ndarray, np.ndarray],
    task: Task,
    rows: Block,
    n_held: int,
    sample: LargeSample,
    seed: int,
) -> CellDesign | None:
    """For what ``model`` (coef, intercept) leaves. ``rows`` are in random order, the held first."""
    n, each = sample.n_rows, cell_bytes(rows.y.shape[1])
    room = min(_MOST_BYTES, _CELL_SHARE * sample.workers.memory - 4 * features.n_features**2)
    room = min(2 ** (int(2 * math.log2(max(room, 1))) / 2), _BYTES * max(1, n / _AT_ROWS) ** 3)
    wanted = min(n // _CELL_ROWS, len(rows) // 8)
    count = int(np.clip(room // each // max(1, wanted), *_PARTITIONS))
    wanted = max(wanted, min(len(rows) // _FEWEST_CELL_ROWS, _BYTES // each // count))
    if (n_cells := int(min(wanted, room // each // count))) < 2:
        return None
    cell_rows = min(_CELL_ROWS, n // n_cells)
    bandwidth = _BANDWIDTH * math.sqrt(cell_rows / _CELL_ROWS)
    coordinates = Coordinates.of(features, model[0] / task.unit, rows.X)
    parts = task.loss, task.level, task.unit, task.mean_weight
    cells, kind = CellDesign(features, coordinates, (), *parts), (cell_rows, bandwidth, seed)
    coordinates = choose_coordinates(cells, model, rows, n_held, kind, sample.workers)
    U = coordinates(features, rows.X[: 2 * ROWS_PER_CENTER * n_cells + 2048])
    jobs = [(n_cells, bandwidth, seed + i) for i in range(count)]
    partitions = sample.workers.map(make_partition, U, jobs, memory=2**23 + 3 * U.nbytes)
    return CellDesign(features, coordinates, tuple(partitions), *parts)


@dataclass(frozen=True)
class _Trial:
    cells: CellDesign
    rows: Block  # in random order. The first ``n_held`` judge.
    scores: np.ndarray
    n_held: int
    job: tuple[int, float, int]


def choose_coordinates(
    cells: CellDesign,
    model: tuple[np.ndarray, np.ndarray],
    rows: Block,
    n_held: int,
    kind: tuple[int, float, int],
    workers: Workers,
) -> Coordinates:
    """Those of ``cells``, or better ones for what ``model`` (coef, intercept) leaves of ``rows``.

    ``kind`` has the rows of a cell, its bandwidth and a seed.
    """
    features, (cell_rows, bandwidth, seed) = cells.features, kind
    ranked = _by_importance(cells, rows.X[:4096])
    candidates = [_along(features, ranked[:count]) for count in _COUNTS if count <= len(ranked)]
    if not candidates:
        return cells.coordinates
    count = len(cells.level)
    per_row = rows.X[0].nbytes + 4 * len(features.terms) + 16 * DIMENSIONS + 64 * count
    per_row += 2 * cell_bytes(count) // cell_rows
    rows = rows[: n_held + min(_TRIAL_ROWS, workers.memory // (4 * per_row))]
    parts = [part.X for part in rows.split(2**12)]
    basis = (model[0] / cells.unit).astype(np.float32)
    scores = np.concatenate(workers.map(_scores, (cells, basis, model[1]), parts, memory=2**26))
    trial = _Trial(cells, rows, scores, n_held, (max(2, len(rows) // cell_rows), bandwidth, seed))
    own, *others = workers.map(
        _held_scores, trial, [cells.coordinates, *candidates], memory=per_row * len(rows)
    )
    loss, held = cells.loss, rows[:n_held]
    every = scores[:n_held], own, *others
    none, learnt, *errors = (held.weights @ loss.deviance(each, held.y) for each in every)
    best = int(np.argmin(errors))
    wins = clearly_better(loss, others[best], own, held.y, held.weights, _STANDARD_ERRORS)
    wins = wins and none - errors[best] > _LEAD * (none - learnt)
    return candidates[best] if wins else cells.coordinates


def _by_importance(cells: CellDesign, X: np.ndarray) -> list[int]:
    """The terms that have an order, by how far they move a row in the learnt metric."""
    features, spreads = cells.features, {}
    table = np.sum(cells.coordinates.tables, axis=0)[0]
    coords = np.rint(knot_coordinates(features.terms, X)).astype(np.intp)
    for index, term in enumerate(features.terms):
        if len(term.knots) > 1:
            spreads[index] = table[features.layout[index, FIRST] + coords[:, index]].var(0).sum()
    return sorted(spreads, key=lambda index: -spreads[index])


def _along(features: PhaseMap, chosen: list[int]) -> Coordinates:
    """The ranks of these terms, from 0 to 1. A gap lies apart."""
    table = np.zeros((1, features.blocks[0].phases.shape[1], LANES), np.float32)
    for lane, index in enumerate(chosen):
        term, first = features.terms[index], features.layout[index, FIRST]
        ranks = np.append(np.linspace(0, 1, len(term.knots)), -0.5)
        table[0, first : first + len(ranks), lane] = ranks - ranks[term.pinned] * (term.pinned >= 0)
    return Coordinates((table,), np.zeros(DIMENSIONS, np.float32))


def _scores(model: tuple[CellDesign, np.ndarray, np.ndarray], X: np.ndarray) -> np.ndarray:
    cells, basis, intercept = model
    return cells.features.project(X, basis) * cells.unit + intercept


def _held_scores(trial: _Trial, coordinates: Coordinates) -> np.ndarray:
    """With the local models of one partition, fitted to the other rows."""
    cells, n, count = trial.cells, trial.n_held, len(trial.cells.level)
    U = coordinates(cells.features, trial.rows.X)
    partition = make_partition(U[n:], trial.job)
    (sums,) = replace(cells, partitions=(partition,)).zero().sums
    add_rows(*partition.operands(U[n:]), *cells.problem(trial.rows[n:], trial.scores[n:]), sums)
    local = np.zeros((n, 2 * count), np.float32)
    add_predictions(*partition.operands(U[:n]), solve_cells(sums, _ALPHA, np.eye(2 * count)), local)
    held, scores = trial.rows[:n], trial.scores[:n]
    parts = [local[:, :count] * cells.unit, local[:, count:] * cells.unit, cells.level - scores]
    return stack(cells.loss, scores, parts, held.y, held.weights, [(0.0, 1.0)] * 3)[1]
