"""The statistics of the Newton step, for ``tests/core/test_laws.py``."""

import dataclasses

import numpy as np

from streamrff.backends.cpu.lanes import LANES
from streamrff.core.maps.phases import Layer, PhaseMap, Tables
from streamrff.core.maps.terms import RANK, ColumnTerm, knot_coordinates
from streamrff.methods.ridge.cells.partition import Coordinates, make_partition
from streamrff.methods.ridge.cells.sums import CellDesign
from streamrff.methods.ridge.losses import LOSSES
from streamrff.methods.ridge.solvers.gradients import LossGradient
from streamrff.methods.ridge.solvers.newton_sums import PROBES, NewtonSums, WarmStart
from tests.core.test_statistics import feature_map, rows

ROWS, FEATURES = rows(120), feature_map()
COUNTS = dataclasses.replace(ROWS, y=np.abs(ROWS.y[:, :1]))


def start(size, targets, **more):
    rng = np.random.default_rng(0)
    coef, probes = rng.normal(size=(size, targets)), rng.normal(size=(size + 1, PROBES))
    return WarmStart(coef / 8, np.ones(targets), probes / 4, 1.5, 50, **more)


def phase_map(targets=2):
    rng = np.random.default_rng(0)
    terms = tuple(ColumnTerm(column, "number", np.linspace(-3, 3, 5), 6, 2) for column in range(3))
    shapes = (1, 18, LANES), (18, targets), (0, RANK)
    tables = Tables(*(rng.normal(0, 0.1, shape).astype("f4") for shape in shapes))
    tables.phases[:, 2::6] = tables.effects[2::6] = 0
    shapes = (2 * LANES, LANES), LANES, (2 * LANES, targets)
    layer = Layer(*(rng.normal(0, 0.1, shape).astype("f4") for shape in shapes))
    return PhaseMap(3, terms, (tables,), layers=(layer,))


def cells(features, coef, X, count=4):
    coordinates = Coordinates.of(features, coef, X)
    partition = make_partition(
        coordinates.at(features, knot_coordinates(features.terms, X)), (count, 1.2, 0)
    )
    return CellDesign(
        features, coordinates, (partition,), LOSSES["squared"], np.zeros(2), np.ones(2), 1.0
    )


PHASES, SIZE = phase_map(), FEATURES.n_features
PRIOR = start(PHASES.n_features, 2, is_prior=True)
LAWFUL = [
    (NewtonSums(FEATURES, "float64", start(SIZE, 2), 0.3, 0), ROWS, 1e-9),
    (NewtonSums(FEATURES, "float64", start(SIZE, 1, loss=LOSSES["poisson"]), 0.3, 0), COUNTS, 1e-9),
    (NewtonSums(PHASES, "float64", PRIOR, 0.3, 0, cells(PHASES, PRIOR.coef, ROWS.X)), ROWS, 1e-3),
    (
        LossGradient(FEATURES, "float64", LOSSES["poisson"], np.c_[start(SIZE, 1).coef.T, 1]),
        COUNTS,
        1e-9,
    ),
]
