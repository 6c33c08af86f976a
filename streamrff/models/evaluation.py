"""A ridge model's figures on other rows."""

from typing import Any

import numpy as np

from streamrff.core.notices import warn
from streamrff.methods.ridge.evaluation import ClassScores, Errors
from streamrff.methods.ridge.outputs import Probabilities
from streamrff.models.prediction import measure
from streamrff.models.state import State


def evaluate(state: State, data: tuple[Any, Any, Any]) -> dict[str, Any]:
    totals, fit = state.summary.values["ridge"], state.solution
    if totals.classes is None:
        loss = state.design.solver.loss
        errors = Errors(fit.predictor, loss.baseline(totals.targets.mean), loss)
        sums, moments = measure(state, data, errors)
        return {"rows": moments.n_samples, **errors.figures(sums)}

    scores = ClassScores(Probabilities(fit.predictor, fit.solution.calibration), totals.classes)
    value, moments = measure(state, data, scores)
    matrix, classes = value.confusion, totals.classes.tolist()
    if unknown := matrix[-1].sum() / matrix.sum():
        warn(
            f"{unknown:.2%} of the rows have a label that is none of the model's classes, such as "
            f"{classes[0]!r}, and count as wrong. Check the labels' spelling and type."
        )
    matrix = matrix if unknown else matrix[:-1]
    matrix = np.rint(matrix).astype(np.int64) if data[2] is None else matrix
    counts = {"classes": classes, "confusion_matrix": matrix}
    return {"rows": moments.n_samples, **scores.figures(value), **counts}
