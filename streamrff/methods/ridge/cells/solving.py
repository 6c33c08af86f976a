"""From the cells' sums to local models, which count as far as they validate."""

from dataclasses import replace

import numpy as np

from streamrff.core.records import record
from streamrff.core.tiles.cells import add_predictions, leave_out, solve_cells
from streamrff.methods.ridge.cells.sums import Cells, CellTotals
from streamrff.methods.ridge.equations import Fit, Problem
from streamrff.methods.ridge.losses import LOSSES
from streamrff.methods.ridge.stacking import clearly_better, stack

# The penalties tried, in rows: clean data wants the first, and noisy data the last.
_ALPHAS = (0.02, 0.3, 4.0)


@record
class LocalModels:
    """What the cells add to the global scores. It fades with them, beyond the data."""

    cells: Cells
    coef: tuple[np.ndarray, ...]  # for each partition: (cells, targets, LANES)
    shrink: float  # the share of the global scores' variation that is taken off

    def __call__(self, X: np.ndarray, scores: np.ndarray) -> np.ndarray:
        cells, local = self.cells, np.zeros(scores.shape, np.float32)
        U = cells.coordinates(cells.features, X)
        for partition, coef in zip(cells.partitions, self.coef, strict=True):
            add_predictions(*partition.operands(U), coef, local)
        trust = cells.features.novelty(X)[0][:, None]
        return trust * (local * cells.unit - self.shrink * (scores - cells.level))


def add_local_models(
    fit: Fit, cells: Cells, totals: CellTotals, problem: Problem, start_scores: np.ndarray
) -> Fit:
    """``start_scores`` are the validation rows', by the model whose residuals were summed."""
    rows, loss, count = problem.validation_rows, LOSSES[cells.loss], len(cells.level)
    if len(rows) < 2:
        return fit
    U, own = cells.coordinates(cells.features, rows.X), cells.problem(rows, start_scores)
    operands = [partition.operands(U) for partition in cells.partitions]
    trust, tried = cells.features.novelty(rows.X)[0][:, None], []
    prior = [(0.3, 0.3 * loss.reach**3), (0.0, 0.2 * loss.reach**3), (0.0, 0.2)]
    for alpha in _ALPHAS:
        pairs = zip(operands, totals.sums, strict=True)
        local = np.mean([leave_out(*some, *own, sums, alpha) for some, sums in pairs], axis=0)
        parts = [local[:, :count] * cells.unit, local[:, count:] * cells.unit]
        parts = [trust * part for part in (*parts, cells.level - fit.left_out)]
        weights, scores = stack(loss, fit.left_out, parts, rows.y, problem.importance, prior)
        tried.append((problem.importance @ loss.deviance(scores, rows.y), alpha, weights, scores))
    _, alpha, weights, scores = min(tried, key=lambda trial: trial[0])
    if not clearly_better(loss, scores, fit.left_out, rows.y, problem.importance):
        return fit
    mix = np.kron(weights[:2], np.eye(count)) / len(cells.partitions)
    coef = tuple(solve_cells(sums, alpha, mix) for sums in totals.sums)
    local_models = LocalModels(cells, coef, float(weights[2]))
    fitted = fit.fitted + local_models(rows.X, fit.fitted)
    return replace(fit, fitted=fitted, left_out=scores, local=local_models)
