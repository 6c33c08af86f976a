"""From the large sample to a design with learnt phases, if they beat the tuned kernel."""

import math
from dataclasses import replace

import numpy as np

from streamrff.backends.cpu.lanes import LANES
from streamrff.core.blocks import Block, concatenate
from streamrff.core.encoding import Encoding
from streamrff.core.kernels import Gaussian
from streamrff.core.maps.indicators import OnIndicators
from streamrff.core.maps.phases import PhaseMap
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.recoding import plain_columns, recode
from streamrff.methods.method import Recoded
from streamrff.methods.ridge.cells.choosing import choose_coordinates
from streamrff.methods.ridge.cells.partition import ROWS_PER_CENTER, Coordinates, make_partition
from streamrff.methods.ridge.cells.sums import CellDesign, cell_bytes
from streamrff.methods.ridge.design import Learning, RidgeDesign
from streamrff.methods.ridge.learning import terrain
from streamrff.methods.ridge.learning.ensemble import PANEL_FEATURES, Ensemble, train_ensemble
from streamrff.methods.ridge.learning.fading import choose_fades
from streamrff.methods.ridge.learning.lesson import Lesson
from streamrff.methods.ridge.learning.rival import ROWS_PER_FEATURE, KernelScores, fit_rival
from streamrff.methods.ridge.learning.styles import FIRST_SPREAD
from streamrff.methods.ridge.learning.terms import choose_terms
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.ridge.refuge import Codes, Refuge
from streamrff.methods.ridge.residuals import PROBES, Start
from streamrff.methods.ridge.solvers.newton import Newton
from streamrff.methods.ridge.stacking import clearly_better, stack
from streamrff.methods.ridge.sums import row_hash
from streamrff.methods.ridge.tuning.search import Step
from streamrff.methods.sample import LargeSample

MOST_ROWS = 2**22
# Learning needs this many rows in all, and for each column. Its cost grows with the columns.
FEWEST_ROWS, _ROWS_PER_COLUMN, MOST_COLUMNS = 1000, 40, 512
# The share of the sample that is held out, up to this many rows.
_HELD_SHARE, _MOST_HELD = 0.1, 20_000
# The kernel is not fitted again if tuning left it this many times the phases' squared error.
_HOPELESS = 1.3
# It stays by itself if the blend cuts its deviance by less than this share, or is this much of it.
_WORTH_LEARNING, _MOSTLY = 0.005, 0.9
# Its usual share of the blend, and that share's spread.
_SHARE = 0.4, 0.15
# In a blend, it counts for nothing from this share of a column's range beyond the data.
_KERNEL_REACH = 1 / 8
# A cell has about this many rows, and a bandwidth in its radii. Means over between these many
# partitions hide their borders.
_CELL_ROWS, _BANDWIDTH, _PARTITIONS = 200, 1.2, (2, 4)
# Few rows can afford fine cells too, which recall near copies of a row: at most this many in all.
_FINE_ROWS, _FINE_BANDWIDTH, _FINE_PARTITIONS, _FINE_CELLS = 25, 0.35, (4, 16), 4096
# From this many rows, cells along a few columns are tried too.
_FEW_COLUMNS_FROM = 100_000
# The cells' sums take at most this share of a task's memory, which holds several, and these bytes.
_CELL_SHARE, _MOST_CELL_BYTES = 1 / 8, 2**28


def learn(
    design: RidgeDesign, sample: LargeSample, loss: Loss, most_features: int, grid: bool
) -> Recoded | RidgeDesign:
    """The given design, with a note of the trial, where the tuned kernel stays."""
    plain, encoding = sample.encoding, recode(sample.encoding, sample.raw, sample.missing)
    width, unseen = encoding.n_unflagged, min(_HELD_SHARE, design.tuning.unseen_below)
    too_few = len(sample) < max(FEWEST_ROWS, _ROWS_PER_COLUMN * width)
    if too_few or width > MOST_COLUMNS or plain.cells is not None or most_features < PANEL_FEATURES:
        return design
    rows, classes = design.coded(_shuffled(sample, encoding, design.seed, design.n_targets))
    unseen = min(unseen, _MOST_HELD / max(1, len(rows)))
    n_held = int((row_hash(rows.position, design.seed) < unseen).sum())
    terms = choose_terms(rows.X, encoding, int(np.clip(0.7 * math.sqrt(len(rows)), 16, 256)))
    if not terms or n_held < 30 or rows.y.shape[1] > LANES or not np.ptp(rows.y, axis=0).all():
        return design

    lesson, held = Lesson.of(rows, terms, n_held, loss), rows[:n_held]
    found = train_ensemble(lesson, encoding.n_columns, most_features, sample.workers, design.seed)
    given = design.coded_like(sample.given(encoding), classes)
    dates = [c for c in range(width) if (rule := encoding.rule_of(c)) and rule.kind == "dates"]
    fades = choose_fades(found.features, found.coef, found.intercept, lesson, held, given, dates)
    features, judges = replace(found.features, fades=fades), given or held
    scores = features.project(judges.X, found.coef) + found.intercept
    flat = judges.weights @ loss.deviance(lesson.level + 0 * scores, judges.y) or 1.0

    def on_codes(inner: FeatureMap) -> OnIndicators:
        return OnIndicators(inner, encoding.n_columns, *plain_columns(plain, encoding))

    base, share, kept = None, 0.0, True
    # The kernel has no fade, and a timestamp is sure to be asked about beyond the data.
    if not dates and _has_hope(design, loss, scores, judges):
        kernel = replace(design, features=on_codes(design.features))
        base, share, scores, kept = _blend(kernel, sample, loss, rows[n_held:], judges, scores)
    is_map = width <= terrain.MOST_COLUMNS and not (dates or encoding.indicators.any())
    if grid and is_map and loss.is_quadratic and classes is None and sample.repeatable:
        sizes = sample.n_rows, sample.workers.memory
        if gridded := terrain.try_grid(design, rows[n_held:], judges, scores, *sizes):
            return gridded
    step = Step("learnt phases", judges.weights @ loss.deviance(scores, judges.y) / flat, kept)
    tuning = replace(design.tuning, steps=(*design.tuning.steps, step))
    refuge = Refuge(features, found.coef, found.intercept, _KERNEL_REACH)
    if not kept:  # it fits so well that it may carry on whatever the edges are trusted with
        codes = Codes(*plain_columns(plain, encoding), encoding.fill)
        refuge = replace(refuge, reach=np.inf, codes=codes)
        return replace(design, tuning=tuning, refuge=refuge if classes is None else None)

    own = found.features.project(held.X, found.coef) + found.intercept
    mass = held.weights @ loss.slopes(own, held.y)[1]
    probes = np.zeros((features.n_features + 1, PROBES))
    probes[-1, 0] = 1.0  # a prior leaves no direction unknown, so all rows count alike
    start = Start(
        *((1 - share) * found.coef, (1 - share) * found.intercept, probes, mass / n_held),
        *(len(rows), loss.name, classes),
        is_prior=True,
        base=base and replace(base, refuge=refuge),
    )
    bandwidth = math.sqrt(len(terms)) / FIRST_SPREAD
    learnt = replace(
        design,
        features=features,
        tuning=replace(
            tuning,
            kernel=Gaussian(bandwidth),
            bandwidth=bandwidth,
            unseen_below=unseen,
            is_bounded=True,
            learnt_frequencies=True,
        ),
        solver=Newton(
            start, sample.n_rows, _cells(features, found, lesson, rows, sample, design.seed)
        ),
        precision="float32",
        columns=on_codes(design.columns),
        compares=design.compares and plain.n_columns <= 128,
        n_targets=rows.y.shape[1],
        sample_rows=int(np.clip(unseen * sample.n_rows, design.sample_rows, _MOST_HELD)),
        learning=_report(
            found, share, len(rows), np.average(loss.deviance(own, held.y), weights=held.weights)
        ),
    )
    return Recoded(learnt, encoding)


def _shuffled(sample: LargeSample, encoding: Encoding, seed: int, n_targets: int) -> Block:
    """In order of the hash that picks the validation rows. As many as a worker can hold."""
    row_bytes = 4 * (encoding.n_columns + 3 * len(encoding.rules or ())) + 4 * n_targets + 32
    raw = sample.some(2 ** int(math.log2(max(1, sample.workers.memory // (2 * row_bytes)))))
    rows = concatenate([encoding.encode(part, sample.lenient)[0] for part in raw.split(2**16)])
    return rows[np.argsort(row_hash(rows.position, seed))]


def _has_hope(design: RidgeDesign, loss: Loss, scores: np.ndarray, rows: Block) -> bool:
    """By the measure of tuning: the share of each target's variance that is left."""
    tuned = min((step.error for step in design.tuning.steps if step.kept), default=0.0)
    spread = rows.weights @ np.square(rows.y - np.average(rows.y, axis=0, weights=rows.weights))
    left = rows.weights @ np.square(rows.y - loss.expected(scores))
    return tuned <= _HOPELESS * np.mean(left[spread > 0] / spread[spread > 0]) + 0.01


def _blend(
    design: RidgeDesign,
    sample: LargeSample,
    loss: Loss,
    rows: Block,
    held: Block,
    scores: np.ndarray,
) -> tuple[KernelScores | None, float, np.ndarray, bool]:
    """The kernel's part, its share, the blend's scores, and whether they beat the kernel's."""
    features = design.features
    rows = rows[: ROWS_PER_FEATURE * max(features.n_features, 2048)]
    alpha = design.tuning.alpha or float(rows.weights.mean())
    rival, dimension = fit_rival(
        features, alpha, design.precision, loss, rows, held, sample.workers
    )
    own = rival(held.X)
    (share,), blend = stack(loss, scores, [own - scores], held.y, held.weights, [_SHARE], (0, 1))
    alone, together = (held.weights @ loss.deviance(each, held.y) for each in (own, blend))
    alone *= (1 + dimension / sample.n_rows) / (1 + dimension / len(rows))  # with every row
    kept = share < _MOSTLY and together < (1 - _WORTH_LEARNING) * alone
    if not clearly_better(loss, blend, scores, held.y, held.weights) and share < 1 - _MOSTLY:
        return None, 0.0, scores, kept
    return replace(rival, mix=share * rival.mix), float(share), blend, kept


def _cells(
    features: PhaseMap, found: Ensemble, lesson: Lesson, rows: Block, sample: LargeSample, seed: int
) -> CellDesign | None:
    room = min(_MOST_CELL_BYTES, _CELL_SHARE * sample.workers.memory - 4 * features.n_features**2)
    room = 2 ** (int(2 * math.log2(max(room, 1))) / 2) // cell_bytes(rows.y.shape[1])
    wanted = min(sample.n_rows // _CELL_ROWS, len(rows) // 8)
    count = int(np.clip(room // max(1, wanted), *_PARTITIONS))
    if (n_cells := int(min(wanted, room // count))) < 2:
        return None
    coordinates = Coordinates.of(features, found.coef / lesson.unit, rows.X)
    parts = lesson.loss.name, lesson.level, lesson.unit, float(rows.weights.mean())
    if sample.n_rows >= _FEW_COLUMNS_FROM:
        cells, kind = CellDesign(features, coordinates, (), *parts), (_CELL_ROWS, _BANDWIDTH, seed)
        model = found.coef, found.intercept
        coordinates = choose_coordinates(cells, model, rows, lesson.n_held, kind, sample.workers)
    kinds, n_fine = [(n_cells, _BANDWIDTH)] * count, max(2, sample.n_rows // _FINE_ROWS)
    if (count := int(min(_FINE_CELLS, room - count * n_cells) // n_fine)) >= _FINE_PARTITIONS[0]:
        kinds += [(n_fine, _FINE_BANDWIDTH)] * min(count, _FINE_PARTITIONS[1])
    U = coordinates.at(features, lesson.places[: 2 * ROWS_PER_CENTER * kinds[-1][0] + 2048])
    jobs = [(*kind, seed + i) for i, kind in enumerate(kinds)]
    partitions = sample.workers.map(make_partition, U, jobs, memory=2**23 + 3 * U.nbytes)
    return CellDesign(features, coordinates, tuple(partitions), *parts)


def _report(found: Ensemble, kernel_share: float, n_rows: int, error: float) -> Learning:
    best = found.members[0]
    overfit = best.fitted_error / best.error if best.error > 0 else 1.0
    return Learning(
        best.job.style.name,
        n_rows,
        len(found.members),
        kernel_share,
        overfit,
        best.stopped_early,
        error,
    )
