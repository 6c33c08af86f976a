"""From the cells' sums to local models, which count as far as they validate."""

from dataclasses import replace

import numpy as np

from streamrff.backends.cpu.cells import add_predictions, leave_out, solve_cells
from streamrff.core.records import record
from streamrff.methods.ridge.cells.sums import CellDesign, CellTotals
from streamrff.methods.ridge.equations import Fit, Problem
from streamrff.methods.ridge.losses import LOSSES
from streamrff.methods.ridge.stacking import clearly_better, stack

# The penalties tried, in rows: clean data wants the first, and noisy data the last.
_ALPHAS = (0.02, 0.3, 4.0)


@record
class LocalModels:
    """What the cells add to the global scores. It fades with them, beyond the data."""

    cells: CellDesign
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
    fit: Fit, cells: CellDesign, totals: CellTotals, problem: Problem, start_scores: np.ndarray
) -> Fit:
    """``start_scores`` are the validation rows', by the model whose residuals were summed."""
    rows, loss, count = problem.validation_rows, LOSSES[cells.loss], len(cells.level)
    if len(rows) < 2:
        return fit
    U, own = cells.coordinates(cells.features, rows.X), cells.problem(rows, start_scores)
    trust, spread = cells.features.novelty(rows.X)[0][:, None], loss.reach**3
    bandwidths = [partition.bandwidth for partition in cells.partitions]
    scales = sorted(set(bandwidths))

    def weigh(parts: list[np.ndarray]) -> tuple[float, np.ndarray, np.ndarray]:
        """Of each scale's two parts, and of the global scores' own variation."""
        prior = [(0.3, 0.3 * spread), (0.0, 0.2 * spread)] * (len(parts) // 2) + [(0.0, 0.2)]
        parts = [trust * part for part in (*parts, cells.level - fit.left_out)]
        weights, scores = stack(loss, fit.left_out, parts, rows.y, problem.importance, prior)
        return problem.importance @ loss.deviance(scores, rows.y), weights, scores

    alphas, parts = [], []
    for scale in scales:
        pairs = zip(cells.partitions, totals.sums, strict=True)
        alike = [(one.operands(U), sums) for one, sums in pairs if one.bandwidth == scale]
        tried = {}
        for alpha in _ALPHAS:
            local = np.mean([leave_out(*some, *own, sums, alpha) for some, sums in alike], axis=0)
            tried[alpha] = [local[:, :count] * cells.unit, local[:, count:] * cells.unit]
        errors = [weigh(tried[alpha])[0] for alpha in _ALPHAS]
        alphas.append(_ALPHAS[np.argmin(errors)])
        parts += tried[alphas[-1]]
    _, weights, scores = weigh(parts)
    if not clearly_better(loss, scores, fit.left_out, rows.y, problem.importance):
        return fit
    coef = []
    for bandwidth, sums in zip(bandwidths, totals.sums, strict=True):
        i = scales.index(bandwidth)
        mix = np.kron(weights[2 * i : 2 * i + 2], np.eye(count)) / bandwidths.count(bandwidth)
        coef.append(solve_cells(sums, alphas[i], mix))
    local_models = LocalModels(cells, tuple(coef), float(weights[-1]))
    fitted = fit.fitted + local_models(rows.X, fit.fitted)
    return replace(fit, fitted=fitted, left_out=scores, local=local_models)
