"""From the large sample to a design with learnt features."""

import math
from dataclasses import replace

import numpy as np

from streamrff.backends.cpu.lanes import LANES
from streamrff.core.blocks import Pilot
from streamrff.core.budget import portion
from streamrff.core.encoding import Encoding, without_columns
from streamrff.core.maps import lattice
from streamrff.core.maps.indicators import OnIndicators
from streamrff.core.maps.phases import PhaseMap
from streamrff.core.ordinal_encoding import plain_columns, recode
from streamrff.methods.method import Recoded
from streamrff.methods.ridge.cells.design import design_cells
from streamrff.methods.ridge.cells.sums import CellDesign
from streamrff.methods.ridge.design import RidgeDesign, TrainingReport
from streamrff.methods.ridge.detection import date_columns
from streamrff.methods.ridge.effects import RandomEffects
from streamrff.methods.ridge.learning import grid_selection
from streamrff.methods.ridge.learning.ensemble import PANEL_FEATURES, Ensemble, train_ensemble
from streamrff.methods.ridge.learning.examples import TrainingSet
from streamrff.methods.ridge.learning.extrapolation import choose_guards
from streamrff.methods.ridge.learning.ids import MixedModel
from streamrff.methods.ridge.learning.robust_scale import with_scale
from streamrff.methods.ridge.learning.split import split_sample, validation_capacity
from streamrff.methods.ridge.learning.terms import choose_terms
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.ridge.solvers.newton import Newton
from streamrff.methods.ridge.solvers.newton_sums import PROBES, WarmStart
from streamrff.methods.ridge.tuning.search import Step, Tuning
from streamrff.methods.sample import LargeSample

MOST_ROWS = 2**22
# Learning needs this many rows in all, and for each column. Its cost grows with the columns.
FEWEST_ROWS, _ROWS_PER_COLUMN, MOST_COLUMNS = 1000, 40, 512
# Knots and cells are placed from one row in this many, within these bounds; a map from the most.
_ROWS_PER_ROW_HERE, _ROWS_HERE = 25, (2**17, 2**20)
# Of a time limit. The rest is for what is chosen after training.
_TRAINING_SHARE = 0.85
# The cosines and sines of n_features="auto"; and the most hidden units, which the pass sums.
MOST_FEATURES, MOST_UNITS = 2048, 640
_MOST_KNOTS = 96
# A member that was best before this share of its steps had begun to fit noise.
_NEAR_THE_END = 0.7


def is_likely(pilot: Pilot, most_features: int) -> bool:
    """Whether features will be learnt, as far as the pilot shows."""
    width = int((~pilot.indicators).sum())
    weight = pilot.weight / pilot.weight.max()
    evenness = weight.mean() ** 2 / np.mean(weight**2)  # rows of next to no weight do not count
    has_rows = pilot.n_rows * evenness >= max(FEWEST_ROWS, _ROWS_PER_COLUMN * width) - 0.5
    return has_rows and width <= MOST_COLUMNS and most_features >= PANEL_FEATURES


def encoding_for(sample: LargeSample, grid: bool) -> Encoding | None:
    """That of learnt features; None where the sample is no good for them."""
    plain, raw = sample.encoding, sample.some(_rows_here(sample, grid))
    raw = replace(raw, X=without_columns(raw.X, sample.use.ignored))
    encoding = recode(plain, raw, sample.missing, sample.parts.gather)
    too_few = len(sample) < max(FEWEST_ROWS, _ROWS_PER_COLUMN * encoding.n_unflagged)
    too_wide = encoding.n_unflagged > MOST_COLUMNS or plain.cells is not None
    return None if too_few or too_wide else encoding


def _rows_here(sample: LargeSample, grid: bool) -> int:
    if grid and sample.encoding.n_columns <= lattice.MOST_COLUMNS:
        return _ROWS_HERE[1]
    return int(np.clip(sample.n_rows // _ROWS_PER_ROW_HERE, *_ROWS_HERE))


def knots_for(n_rows: int) -> int:
    return int(np.clip(0.7 * math.sqrt(n_rows), 16, _MOST_KNOTS))


def on_codes(design: RidgeDesign, plain: Encoding, encoding: Encoding) -> RidgeDesign:
    """With a linear model that takes the rows as learnt features do."""
    if encoding is plain:
        return design
    columns = OnIndicators(design.columns, encoding.n_columns, *plain_columns(plain, encoding))
    return replace(design, columns=columns, compares=design.compares and plain.n_columns <= 128)


def learn(
    design: RidgeDesign,
    sample: LargeSample,
    encoding: Encoding,
    loss: Loss,
    most_features: int,
    grid: bool,
) -> Recoded | RidgeDesign | None:
    """A plain design where the grid does better; None where the sample is no good for learning."""
    workers, width, count = sample.workers, encoding.n_unflagged, _rows_here(sample, grid)
    split = split_sample(sample, count, encoding, design.coding, design.seed)
    if split is None or split.n_held < 30:
        return None
    if (classes := split.fitted.classes) is not None and len(classes) > LANES:
        return None
    rows, n_held, unseen = split.fitted.coded(split.rows), split.n_held, split.fitted.unseen
    X = rows.X if len(rows) == split.n_rows else np.vstack([rows.X, split.extremes])
    terms = choose_terms(X, encoding, knots_for(split.n_rows), split.n_rows / len(rows))
    if not terms or rows.y.shape[1] > LANES or not np.ptp(rows.y, axis=0).all():
        return None

    loss, rows = with_scale(loss, rows, terms, n_held, workers, design.seed)
    data = TrainingSet.of(rows, terms, n_held, loss, workers, (sample, split.fitted))
    with portion(_TRAINING_SHARE):
        found = train_ensemble(data, encoding.n_columns, most_features, workers, design.seed)
    held = rows[:n_held]
    given = design.coded_like(sample.given(encoding), classes)
    dates = date_columns(encoding)
    model = found.coef, found.intercept
    guards = choose_guards(found.features, *model, data.task, held, given, dates, workers)
    features, validation = replace(found.features, guards=guards), given or held

    is_map = width <= lattice.MOST_COLUMNS and not (dates or encoding.indicators.any())
    grid = grid and not found.members[0].is_cut_short  # it would win for the wrong reason
    if grid and is_map and loss.is_quadratic and classes is None and sample.repeatable:
        scores = features.project(validation.X, found.coef) + found.intercept
        sizes = sample.n_rows, workers.memory
        if gridded := grid_selection.try_grid(design, rows[n_held:], validation, scores, *sizes):
            return gridded
    mixed = MixedModel.of(found, features, data.task, (sample.parts, split.fitted), held, given)
    found, features, effects = mixed.ensemble, mixed.features, mixed.effects
    cells = design_cells(features, model, data.task, rows, n_held, sample, design.seed)
    design = replace(
        on_codes(design, sample.encoding, encoding),
        sample_rows=max(
            design.sample_rows, validation_capacity(unseen * sample.n_rows, features, workers)
        ),
        tuning=replace(design.tuning, unseen_below=unseen),
    )
    learnt = learnt_design(design, found, features, data, classes, sample.n_rows, cells, effects)
    return Recoded(learnt, encoding)


def learnt_design(
    design: RidgeDesign,
    found: Ensemble,
    features: PhaseMap,
    data: TrainingSet,
    classes: np.ndarray | None,
    n_rows: int,
    cells: CellDesign | None = None,
    effects: RandomEffects | None = None,
) -> RidgeDesign:
    """For a pass over ``n_rows`` that corrects the ensemble's last layer."""
    task, held = data.task, data.held
    loss, scores = task.loss, task.level + task.unit * (found.scores - task.origin)
    Y = loss.restored(held.Y, task.level, task.unit)
    mass = task.mean_weight * np.mean(held.weight * loss.slopes(scores, Y)[1])
    probes = np.zeros((features.n_features + 1, PROBES))
    probes[-1, 0] = 1.0  # a prior leaves no direction unknown, so all rows count alike
    start = WarmStart(
        *(found.coef, found.intercept, probes, float(mass), data.n_rows, loss, classes),
        is_prior=True,
        base=effects,
    )
    error, best = task.error(found.scores, held), found.members[0]
    flat = task.error(task.origin + 0 * found.scores, held) or 1.0
    steps = [
        Step(f"{one.config.name} member", one.error / flat, any(one is m for m in found.members))
        for one in found.tried
    ]
    tuning = Tuning(
        None,
        None,
        (*steps, Step("learnt phases", error / flat, True)),
        learnt_frequencies=True,
        unseen_below=design.tuning.unseen_below,
        is_bounded=True,
    )
    learning = TrainingReport(
        data.n_rows + len(held),
        best.fitted_error / best.error if best.error > 0 else 1.0,
        best.progress < _NEAR_THE_END,
        float(np.average(loss.deviance(scores, Y), weights=held.weight)),
        tuple(member.config.name for member in found.members),
        tuple(found.shares.tolist()),
    )
    solver = Newton(start, n_rows, cells)
    changed = {"tuning": tuning, "solver": solver, "learning": learning, "n_targets": Y.shape[1]}
    return replace(design, features=features, precision="float32", **changed)
