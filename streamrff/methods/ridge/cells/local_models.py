"""From the cells' sums to local models, which count as far as they validate."""

from dataclasses import replace
from functools import cache

import numpy as np

from streamrff.backends.cpu.cells import add_predictions, leave_out, solve_cells
from streamrff.core.records import record
from streamrff.core.threads import parallel_map
from streamrff.methods.ridge.cells.sums import CellDesign, CellTotals
from streamrff.methods.ridge.problem import Fit, Problem
from streamrff.methods.ridge.scorecards import weighted_mean
from streamrff.methods.ridge.stacking import clearly_better, stack

# The penalties tried, in rows: clean data wants the first, and noisy data the last.
_ALPHAS = (0.02, 0.3, 4.0)
# Under half of a model's rows bring in cells only if they gain this many standard errors.
_MINORITY_ERRORS = 3.0
# For classes and counts a few rare rows make most of a gain, so it must be this many.
_LINK_ERRORS = 2.5
# Cells change a count's mean by at most this, in its logarithm: their fit is only its tangent.
_MOST_LOG = 0.7
# New rows have no say at so many times the usual error, unless they have this share of the weight.
_FAR, _NEARLY_ALL = 3.0, 0.9


@record
class LocalModels:
    """What the cells add to the global scores. It fades with them, beyond the data."""

    cells: CellDesign
    coef: tuple[np.ndarray, ...]  # for each partition: (cells, targets, LANES)
    shrink: float  # the share of the global scores' variation that is taken off
    bound: float = np.inf
    shift: float = 0.0  # which keeps the total of counts

    def __call__(self, X: np.ndarray, scores: np.ndarray) -> np.ndarray:
        cells, local = self.cells, np.zeros(scores.shape, np.float32)
        U = cells.coordinates(cells.features, X)
        for partition, coef in zip(cells.partitions, self.coef, strict=True):
            add_predictions(*partition.operands(U), coef, local)
        trust = cells.features.extrapolation(X)[0][:, None]
        added = local * cells.unit - self.shrink * (scores - cells.level)
        return trust * (added.clip(-self.bound, self.bound) + self.shift)


def add_local_models(
    fit: Fit, cells: CellDesign, totals: CellTotals, problem: Problem, start_scores: np.ndarray
) -> Fit:
    """``start_scores`` are the validation rows', by the model whose residuals were summed."""
    rows, loss, count = problem.validation_rows, cells.loss, len(cells.level)
    if len(rows) < 2 and not problem.chosen("cells", None):
        return fit
    totals = totals.without_small_cells()
    U, own = cells.coordinates(cells.features, rows.X), cells.problem(rows, start_scores)
    trust, spread = cells.features.extrapolation(rows.X)[0][:, None], loss.reach**3
    bandwidths = [partition.bandwidth for partition in cells.partitions]
    scales = sorted(set(bandwidths))

    @cache
    def left_out(scale: float, alpha: float) -> list[np.ndarray]:
        """The two parts that the cells of one scale give."""

        def by_partition(index: int) -> np.ndarray:
            operands = cells.partitions[index].operands(U)
            weight = own[0] * (totals.counts[index][operands[1]] > 0)
            return leave_out(*operands, weight, own[1], totals.sums[index], alpha)

        chosen = [index for index, bandwidth in enumerate(bandwidths) if bandwidth == scale]
        local = np.mean(parallel_map(by_partition, chosen, memory=4 * U.nbytes), axis=0)
        return [trust * local[:, :count] * cells.unit, trust * local[:, count:] * cells.unit]

    def weigh(parts: list[np.ndarray]) -> tuple[float, np.ndarray, np.ndarray]:
        """Of each scale's two parts, and of the global scores' own variation."""
        prior = [(0.3, 0.3 * spread), (0.0, 0.2 * spread)] * (len(parts) // 2) + [(0.0, 0.2)]
        parts = [*parts, variation]
        weights, scores = stack(loss, fit.left_out, parts, rows.y, problem.importance, prior)
        return problem.importance @ loss.deviance(scores, rows.y), weights, scores

    variation, choices = trust * (cells.level - fit.left_out), {}
    if len(rows) > 1 and not _are_dominated(problem, loss.expected(fit.left_out)):
        parallel_map(lambda a: [left_out(scale, a) for scale in scales], _ALPHAS, memory=U.nbytes)
        best = [min(_ALPHAS, key=lambda a: weigh(left_out(scale, a))[0]) for scale in scales]
        _, weights, scores = weigh([p for ends in map(left_out, scales, best) for p in ends])
        n_errors = (_LINK_ERRORS,) if loss.has_link else ()
        n_errors = n_errors if problem.share >= 0.5 else (_MINORITY_ERRORS,)
        in_use = bool(problem.chosen("cells", None))
        if in_use or clearly_better(
            loss, scores, fit.left_out, rows.y, problem.importance, *n_errors
        ):
            choices["cells"] = np.r_[best, weights]
    if (pooled := problem.pooled("cells", choices.get("cells"))) is None:
        return fit
    alphas, weights = np.split(pooled, [len(scales)])
    parts = [*(p for ends in map(left_out, scales, alphas) for p in ends), variation]
    bound = _MOST_LOG if loss.is_log else np.inf
    scores = fit.left_out + (np.stack(parts, axis=-1) @ weights).clip(-bound, bound)

    def solved(index: int) -> np.ndarray:
        i = scales.index(bandwidth := bandwidths[index])
        mix = np.kron(weights[2 * i : 2 * i + 2], np.eye(count)) / bandwidths.count(bandwidth)
        return solve_cells(totals.sums[index], alphas[i], mix)

    coef = parallel_map(solved, range(len(bandwidths)), memory=2**20)
    local_models = LocalModels(cells, tuple(coef), float(weights[-1]), bound)
    fitted = fit.fitted + local_models(rows.X, fit.fitted)
    if loss.is_log:  # the step balanced the total, which the cells must keep
        if len(rows) > 1:
            before, after = (problem.importance @ loss.expected(s) for s in (fit.fitted, fitted))
            choices["balance"] = np.log(before / after)
        balance = problem.pooled("balance", choices.get("balance"))
        shift = 0.0 if balance is None else float(balance[0])
        local_models, fitted, scores = (
            replace(local_models, shift=shift),
            fitted + shift,
            scores + shift,
        )
    choices = fit.choices | choices
    return replace(fit, fitted=fitted, left_out=scores, local=local_models, choices=choices)


def _are_dominated(problem: Problem, answers: np.ndarray) -> bool:
    """Whether earlier rows keep the answers far from the new ones, which would then choose weights
    that take the model their own way, beyond their share.
    """
    errors = [card.scores.get("left_out_error") for _, card in problem.earlier]
    usual = weighted_mean([share for share, _ in problem.earlier], errors)
    if usual is None or problem.share > _NEARLY_ALL:
        return False
    own = np.average(np.square(problem.validation_rows.y - answers), 0, problem.importance)
    return bool(own.sum() > _FAR * np.sum(usual))
