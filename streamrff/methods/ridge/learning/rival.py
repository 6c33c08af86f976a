"""The tuned kernel's model of the sample, which learnt phases must beat, or are blended with."""

from dataclasses import replace

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.records import record
from streamrff.core.statistics.scatter import NormalEquations
from streamrff.methods.ridge.calibration import Calibration, calibrate
from streamrff.methods.ridge.design import rounds_harmlessly
from streamrff.methods.ridge.equations import Equations, whitener
from streamrff.methods.ridge.losses import Loss
from streamrff.methods.ridge.refuge import Refuge
from streamrff.methods.sample import Workers

# It is fitted to at most this many rows for each feature.
ROWS_PER_FEATURE = 20
# A count's mean is kept above this share of the overall mean, so that it has a logarithm.
_LEAST_MEAN = 0.05
# Coefficients of these sizes have room in float32.
_FLOAT32_SIZES = 1e-25, 1e25


@record
class KernelScores:
    """Least squares on a kernel's features, turned into the scores of any loss."""

    features: FeatureMap
    coef: np.ndarray  # in the precision to work in
    intercept: np.ndarray
    bounds: np.ndarray  # on the least squares' answers
    is_log: bool
    calibration: Calibration | None
    mix: np.ndarray  # (its targets, the model's): its share in the blend, and each target's place
    refuge: Refuge | None = None

    def __call__(self, X: np.ndarray) -> np.ndarray:
        out = (self.features.project(X, self.coef) + self.intercept).clip(*self.bounds)
        if self.calibration is not None:
            out = self.calibration.logits(out)
            out -= out.mean(axis=1, keepdims=True)
        out = np.log(out) if self.is_log else out
        return (out if self.refuge is None else self.refuge(X, out)) @ self.mix

    def with_targets(self, places: np.ndarray, count: int) -> "KernelScores":
        return replace(self, mix=self.mix @ np.eye(count)[places])


def fit_rival(
    features: FeatureMap,
    alpha: float,
    precision: str,
    loss: Loss,
    rows: Block,
    held: Block,
    workers: Workers,
) -> tuple[KernelScores, float]:
    """With its degrees of freedom."""
    count = rows.y.shape[1]
    equations = Equations.of(workers.reduce(NormalEquations(features, precision, count), rows))
    coef, dimension = workers.place(
        _solve, equations, alpha, memory=2**24 + 3 * equations.gram.nbytes
    )
    low, high = rows.y.min(axis=0), rows.y.max(axis=0)
    bounds, is_log = np.array([2 * low - high, 2 * high - low]), loss.name == "poisson"
    if is_log:
        bounds[0] = _LEAST_MEAN * equations.y_mean + 1e-30
    intercept = equations.y_mean - equations.z_mean @ coef
    if precision == "float32" and _suits_float32(features, coef, intercept, held[:512]):
        coef = coef.astype(np.float32)
    rival = KernelScores(features, coef, intercept, bounds, is_log, None, np.eye(count))
    if loss.name == "logistic":
        some = held[:4096]
        calibration = calibrate(rival(some.X), some.y.argmax(axis=1), some.weights)
        rival = replace(rival, calibration=calibration)
    return rival, dimension


def _suits_float32(
    features: FeatureMap, coef: np.ndarray, intercept: np.ndarray, held: Block
) -> bool:
    errors = np.median((features.project(held.X, coef) + intercept - held.y) ** 2, axis=0)
    sizes = np.abs(coef).max(axis=0)
    has_room = np.array_equal(sizes, sizes.clip(*_FLOAT32_SIZES))
    return has_room and rounds_harmlessly(features, coef, errors)


def _solve(equations: Equations, alpha: float) -> tuple[np.ndarray, float]:
    R, alpha = whitener(equations.gram, max(alpha, equations.noise))
    return R.T @ (R @ equations.cross), max(0.0, len(R) - alpha * float(np.vdot(R, R)))
