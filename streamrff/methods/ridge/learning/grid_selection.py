"""Whether the data is a map with more detail than features can hold, which wants the grid."""

from dataclasses import replace

import numpy as np

from streamrff.core.blocks import Block, Pilot
from streamrff.core.kernels import Gaussian
from streamrff.core.scaling import fit_scaling
from streamrff.methods.ridge.design import RidgeDesign
from streamrff.methods.ridge.kriging import Kriging
from streamrff.methods.ridge.solvers.lattice import COARSE, SAMPLE_ROWS, Lattice
from streamrff.methods.ridge.tuning.holdout import row_distances
from streamrff.methods.ridge.tuning.lattice import tune_lattice
from streamrff.methods.ridge.tuning.search import Step

# The mean of a few neighbours has a quarter more squared error than the noise. If it comes near
# the other models' error all the same, they leave detail unexplained.
_FEW, _PROMISING = 4, 1.1
# The grid must have this share of their error, as cells would still gain on it.
_WINNING = 0.85
# Rows that tune the kernel, that serve as neighbours, and that judge.
_PILOT_ROWS, _MOST_ROWS, _VALIDATION_ROWS = 16384, 2**20, 4096
# A row this many standard deviations out would leave the grid no resolution for the rest.
_FAR = 20.0
# The grid's solve converges too slowly with less noise than this share of the variance. So kriging
# is judged with at least this penalty, and a network that leaves less than the second is kept.
_SOLVABLE, _EXPLAINED = 1e-4, 2e-3


def try_grid(
    design: RidgeDesign, rows: Block, held: Block, scores: np.ndarray, n_rows: int, memory: int
) -> RidgeDesign | None:
    """``rows`` are fitted ones in random order. ``scores`` are the network's for ``held``."""
    held, scores, d = held[:_VALIDATION_ROWS], scores[:_VALIDATION_ROWS], rows.X.shape[1]
    spread = np.average(np.square(held.y - held.y.mean(axis=0)), axis=0, weights=held.weights)

    def error(answers: np.ndarray) -> float:
        return float(
            np.average(np.square(held.y - answers) / (spread + 1e-300), 0, held.weights).mean()
        )

    if error(scores) < _EXPLAINED:
        return None
    some = rows[:_PILOT_ROWS]
    scaling = fit_scaling(some.X, some.weights, standardize=True)
    kriging = Kriging(Gaussian(), scaling, rows[:_MOST_ROWS], 1.0)
    if error(rows.y[kriging.nearest(held.X, _FEW)].mean(axis=1)) > _PROMISING * error(scores):
        return None

    # With the sample's extremes, so that the grid holds all its rows.
    some = rows[np.unique(np.r_[: len(some), rows.X.argmin(axis=0), rows.X.argmax(axis=0)])]
    pilot = Pilot(
        X=some.X.astype(np.float64),
        y=some.y,
        weight=some.weights,
        n_rows=n_rows,
        total_weight=n_rows * float(some.weights.mean()),
        complete=False,
        repeatable=True,
        indicators=np.zeros(d, bool),
        names=None,
        memory=memory,
        position=some.position,
    )
    if row_distances(pilot).max() > _FAR:
        return None
    tuning = tune_lattice(pilot, scaling, Gaussian(), True, design.seed)
    alpha = max(tuning.alpha or 1.0, _SOLVABLE * float(some.weights.mean()))
    kriged = error(replace(kriging, kernel=tuning.kernel, alpha=alpha)(held.X)[0])
    if kriged > _WINNING * error(scores):
        return None
    solver = Lattice(scaling).with_fallback(tuning.kernel, design.features.n_features, design.seed)
    try:
        lattice = solver.features(tuning.kernel, pilot, None)
    except ValueError:  # no lattice that fits is fine enough for this kernel
        return None
    if lattice.tolerance > COARSE:
        return None
    tuning = replace(tuning, alpha=alpha, steps=(*tuning.steps, Step("grid", kriged, True)))
    design = replace(design, features=lattice, tuning=tuning, solver=solver)
    return replace(design, precision="float64", sample_rows=SAMPLE_ROWS)
