"""Whether a fitted ridge model wants more features or more rows, in plain words."""

from dataclasses import replace

import numpy as np

from streamrff.methods.ridge.design import RidgeDesign
from streamrff.methods.ridge.equations import Equations
from streamrff.methods.ridge.penalty import gcv_error
from streamrff.methods.ridge.problem import Solution
from streamrff.methods.ridge.sums import RidgeTotals

# A change in RMSE of less than this share is not worth acting on.
_WORTHWHILE = 0.02


def diagnose(design: RidgeDesign, totals: RidgeTotals, solution: Solution, intercept: bool) -> str:
    if design.learning is not None:
        lines = _on_a_network(design, totals, solution)
    else:
        lines = [
            f"The fit uses {solution.degrees_of_freedom.max():,.0f} degrees of freedom, from "
            f"{design.features.n_features:,} features and {totals.n_rows:,} rows.",
            design.solver.advice(design, totals, solution, intercept),
            _on_rows(solution),
        ]
    scores = (
        f"On rows left out, {'R^2' if totals.classes is None else 'accuracy'} is "
        f"{solution.score:.3f}, against {solution.linear_score:.3f} for a linear model."
    )
    if "pinball" in (solution.figures or {}):
        scores = f"On rows left out, it saves {solution.score:.1%} of a constant's pinball loss."
    return "\n".join(lines if np.isnan(solution.score) else [scores, *lines])


def _on_a_network(design: RidgeDesign, totals: RidgeTotals, solution: Solution) -> list[str]:
    learning, local, n_rows = design.learning, solution.local, totals.n_rows
    assert learning is not None
    parts = f"{design.features.n_features:,} features, learnt from {learning.n_rows:,} rows"
    if local is not None:
        n_cells = sum(map(len, local.cells.partitions))
        parts += f", and local models in {n_cells:,} cells from all {n_rows:,}"
    on_features = "More features might help: training was still gaining at its end."
    if learning.stopped_early:
        on_features = "More features would not help: training stopped when it began to fit noise."
    gain = _gain(np.ones(1), np.sqrt([min(1.0, learning.fitted_share)]))
    on_rows = f"More rows would not help these features: the error would fall by only {gain:.1%}."
    if gain > _WORTHWHILE:
        on_rows = f"More rows would help: enough of them would cut the error by about {gain:.0%}."
    return [f"The fit has {parts}.", on_features, on_rows]


def on_halving(design: RidgeDesign, equations: Equations, alpha: float, rows: float) -> str:
    """What the last doubling of the features gained, by generalised cross-validation."""
    half = design.features.half()
    if not len(half):
        return "More features would help: there are too few to halve."
    halved = replace(
        equations, gram=equations.gram[np.ix_(half, half)], cross=equations.cross[half]
    )
    with_half = _error(halved, alpha / 2, rows)  # each feature counts double
    gain = _gain(with_half, _error(equations, alpha, rows))
    if gain > _WORTHWHILE:
        return (
            f"More features would help: the last doubling cut the RMSE by {gain:.0%}. "
            f"Try n_features={4 * (design.features.n_features - len(half))}."
        )
    return f"More features would not help: the last doubling cut the RMSE by only {gain:.1%}."


def _on_rows(solution: Solution) -> str:
    """With endless rows, the error tends to the geometric mean of the fitted and left-out ones."""
    if np.isnan(solution.score):
        return "More rows would help: there are too few to validate on."
    if solution.degrees_of_freedom.max() < 1:
        return "More rows might help: in these, the fit found no pattern at all."
    left_out = solution.left_out_error
    gain = _gain(left_out, np.sqrt(left_out * solution.fitted_error))
    if gain > _WORTHWHILE:
        return f"More rows would help: enough of them would cut the RMSE by about {gain:.0%}."
    return f"More rows would not help these features: the RMSE would fall by only {gain:.1%}."


def _error(equations: Equations, alpha: float, rows: float) -> np.ndarray:
    factor = equations.factor(alpha)
    left = equations.residual(factor.solve(equations.cross), factor.alpha)
    return gcv_error(left, factor.degrees_of_freedom, equations.weight, rows)


def _gain(before: np.ndarray, after: np.ndarray) -> float:
    """The fall in RMSE between two mean squared errors, averaged over the targets."""
    ratio = np.divide(after, before, out=np.ones_like(after), where=before > 0)
    return max(0.0, 1 - float(np.sqrt(ratio).mean()))
