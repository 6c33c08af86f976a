"""Class scores to probabilities: softmax(g(score)), with one increasing g for every class.

Ridge scores estimate probabilities linearly, so g is bent like a logarithm. Because all classes
share it, the most probable class is always the one of highest score.
"""

import numpy as np
from scipy import optimize, special

from streamrff.core.records import record

# g is linear between these scores and beyond them. Its bend is sharpest near -1, "not this class".
KNOTS = np.array([-1.5, -1.0, -0.9, -0.7, -0.4, 0.0, 0.4, 0.7, 0.9, 1.0, 1.5])
# The slope to start from, and to stay near when there are few rows.
_USUAL_SLOPE = 2.0
# Precisions of the priors on the log slopes, and on the differences between neighbours.
_LEVEL_PRIOR, _SMOOTHNESS_PRIOR = 0.05, 2.0


@record
class Calibration:
    slopes: np.ndarray  # of g between the knots

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return special.softmax(self.logits(scores), axis=1)

    def logits(self, scores: np.ndarray) -> np.ndarray:
        return _logits(self.slopes, *_segments(scores))


# For scores that are logarithms of probabilities already.
SOFTMAX = Calibration(np.ones(len(KNOTS) - 1))


def calibrate(scores: np.ndarray, codes: np.ndarray, weight: np.ndarray) -> Calibration:
    """Fit g by penalised likelihood to out-of-sample ``scores`` of rows in classes ``codes``."""
    start = np.full(len(KNOTS) - 1, np.log(_USUAL_SLOPE))
    if not len(scores):
        return Calibration(np.exp(start))
    segment, run = _segments(scores)
    weight = weight * weight.sum() / (weight @ weight)  # adds up to the effective rows
    smoothing = 1 / (weight.sum() + 2)  # as in Platt scaling: n rows cannot prove certainty
    truth = np.full(scores.shape, smoothing / scores.shape[1])
    truth[np.arange(len(codes)), codes] += 1 - smoothing

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
        slopes = np.exp(logs)
        log_p = special.log_softmax(_logits(slopes, segment, run), axis=1)
        residual = (weight[:, None] * (np.exp(log_p) - truth)).ravel()
        own, within = (
            np.bincount(segment.ravel(), p, len(logs)) for p in (residual, residual * run.ravel())
        )
        gradient = slopes * (within + np.diff(KNOTS) * (own.sum() - np.cumsum(own)))
        bends = np.diff(logs, prepend=logs[0], append=logs[-1])
        prior = _LEVEL_PRIOR * np.sum((logs - start) ** 2) + _SMOOTHNESS_PRIOR * bends @ bends
        gradient += _LEVEL_PRIOR * (logs - start) - _SMOOTHNESS_PRIOR * np.diff(bends)
        return prior / 2 - weight @ (truth * log_p).sum(axis=1), gradient

    bounds, options = [(-4.0, 6.0)] * len(start), {"maxiter": 60, "ftol": 1e-12}
    found = optimize.minimize(objective, start, jac=True, bounds=bounds, options=options)
    return Calibration(np.exp(found.x))


def _segments(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    segment = np.searchsorted(KNOTS[1:-1], scores)
    return segment, scores - KNOTS[segment]


def _logits(slopes: np.ndarray, segment: np.ndarray, run: np.ndarray) -> np.ndarray:
    heights = np.concatenate([[0.0], np.cumsum(slopes * np.diff(KNOTS))])
    return heights[segment] + slopes[segment] * run
