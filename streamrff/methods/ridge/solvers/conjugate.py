"""Ridge by preconditioned conjugate gradients: each product with the Gram matrix is one pass."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.notices import NotConvergedWarning
from streamrff.core.statistics.scatter import Scatter
from streamrff.methods.ridge.equations import Equations, Fit, Problem, whitener
from streamrff.methods.ridge.products import Columns, GramColumns, ResidualProducts

MOST_PASSES = 300
# Stop when the last fifth of the passes (two at least) cut the objective by less than this share.
TOLERANCE = 2e-4
# A large sample's Hessian tells how far the objective can still fall. Stop at this share of it: the
# second where a pass costs this many features of rows, as the last digits then take minutes.
_SAMPLED_TOLERANCES, _COSTLY = (2e-5, 1e-3), 1e10
# Solves with that Hessian stop when two steps add this share to their gain, or after so many.
_INNER_TOLERANCE, _MOST_INNER_STEPS = 0.02, 100
# The models that leave the validation rows out only give a score, and stop this much sooner.
_SCORING_SLACK = 25.0
# The validation rows are left out together, so they must be a small part of the rows.
_MOST_LEFT_OUT = 0.1


@dataclass(frozen=True)
class Preconditioner:
    """An approximate inverse of Z'WZ + alpha I for features centred on ``shift``, and a start."""

    apply: Callable[[np.ndarray], np.ndarray]  # to each row
    alpha: float
    shift: np.ndarray
    start: np.ndarray | None = None  # (targets, features)


def sample_preconditioner(
    scatter: Scatter, alpha: float, thinning: float, intercept: bool
) -> Preconditioner:
    """From the normal equations of one row in ``thinning``, reweighted to stand for them all."""
    equations = Equations.of(scatter) if intercept else Equations.of(scatter).about_zero()
    # The sample misses some directions, and a larger penalty keeps those from being overstated.
    R, used = whitener(equations.gram, max(alpha * np.sqrt(thinning), equations.noise))
    start = equations.cross.T @ R.T @ R
    return Preconditioner(lambda rows: rows @ R.T @ R, used, equations.z_mean, start)


def column_preconditioner(statistic: GramColumns, value: Columns, alpha: float) -> Preconditioner:
    """Nystroem's approximation from some columns, plus the diagonal of what they leave out."""
    chosen, penalty = statistic.chosen, alpha / value.weight
    corner = value.columns[:, chosen].astype(np.float64)
    floor = 3e-6 * np.linalg.norm(corner) / np.sqrt(len(corner))  # float32's rounding
    R, used = whitener((corner + corner.T) / 2, max(penalty, floor))
    factor = np.empty_like(value.columns)  # rows of a partial Cholesky factor
    for start in range(0, factor.shape[1], 2048):
        factor[:, start : start + 2048] = R @ value.columns[:, start : start + 2048]
    factor[:, chosen] = 0
    rest = np.maximum(value.diagonal - np.einsum("ij,ij->j", factor, factor), 0) + used

    def apply(rows: np.ndarray) -> np.ndarray:
        unit = np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
        head = (rows / unit)[:, chosen] @ R.T
        out = (rows / unit - _times(head, factor)) / rest
        out[:, chosen] = (head - _times(out, factor.T)) @ R
        return out * unit / value.weight

    return Preconditioner(apply, used * value.weight, statistic.shift)


Pass = Callable[[ResidualProducts], np.ndarray]
Linear = Callable[[np.ndarray], np.ndarray]


def _steps(
    slope: np.ndarray, multiply: Linear, precondition: Linear
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The move so far, and each step's fall in the objective. Polak and Ribiere's directions allow
    a preconditioner that is itself an inexact solve.
    """
    move, direction = np.zeros_like(slope), np.zeros_like(slope)
    last, size = slope, np.zeros(len(slope))
    while True:
        scaled, before = precondition(slope), size
        size = _dots(slope, scaled)
        direction = _ratio(size - _dots(last, scaled), before) * direction - scaled
        yield move, size  # before the pass: the fall that the preconditioner foresees
        product, descent = multiply(direction), -_dots(slope, direction)
        step = _ratio(descent, _dots(direction, product))
        move, last, slope = move + step * direction, slope, slope + step * product
        yield move, step[:, 0] * descent


def _solve_roughly(
    slope: np.ndarray, multiply: Linear, precondition: Linear, enough: Callable[..., np.ndarray]
) -> np.ndarray:
    """The move that about cancels ``slope``. ``enough`` gives the least fall worth two steps."""
    falls = [np.zeros(len(slope))]
    steps = itertools.islice(_steps(slope, multiply, precondition), 1, 2 * _MOST_INNER_STEPS, 2)
    for move, fall in steps:  # noqa: B007
        falls.append(falls[-1] + fall)
        window = max(2, len(falls) // 5)
        if len(falls) > window and (falls[-1] - falls[-1 - window] <= enough(falls[-1])).all():
            break
    return move


def solve_cg(
    products: ResidualProducts,
    run_pass: Pass,
    run_sample: Pass | None,
    preconditioner: Preconditioner,
    problem: Problem,
    weight: float,
    tolerance: float | None = None,
) -> tuple[Fit, np.ndarray]:
    """The fit, and the validation rows that tested it. ``products.center`` is near the mean target.

    Each target has a twin that leaves those rows out. The twins ride on the same passes, with
    those rows' part of each product taken off here. ``run_sample`` estimates a pass from rows in
    memory. Their solution is then the start, and their Hessian the preconditioner.
    """
    assert problem.alpha is not None and products.center is not None
    center, shift, n_targets = products.center, preconditioner.shift, len(products.center)
    light = np.cumsum(problem.validation_rows.weights) <= _MOST_LEFT_OUT * weight
    tested = np.flatnonzero(light)
    validation_rows, twins = problem.validation_rows[tested], slice(n_targets, None)
    alpha = np.tile(problem.alpha, 2)[:, None] * np.append(np.ones(len(shift)), 0.0)

    def gradient(
        run: Pass, x: np.ndarray, targets: np.ndarray | None = None
    ) -> tuple[np.ndarray, ...]:
        """Half the objective's gradient at rows [coef, level at the shift], and the objective."""
        coef, offset = x[:, :-1], x[:, -1] - x[:, :-1] @ shift
        statistic = replace(products, coef=coef, offset=offset, center=targets)
        sums = np.array(run(statistic))
        if run is run_pass and validation_rows.weights.any():
            own = replace(statistic, coef=coef[twins], offset=offset[twins], coding=None)
            sums[twins] -= own.update(own.zero(), validation_rows)
        sums[:, :-2] -= sums[:, -2:-1] * shift
        sums[:, -2] *= problem.intercept
        return sums[:, :-1] + alpha * x, sums[:, -1] + _dots(alpha * x, x)

    def times(run: Pass) -> Linear:
        return lambda direction: gradient(run, direction)[0]

    def roughly(rows: np.ndarray) -> np.ndarray:
        return np.hstack([preconditioner.apply(rows[:, :-1]), rows[:, -1:] / weight])

    def precondition(rows: np.ndarray) -> np.ndarray:
        if run_sample is None:
            return roughly(rows)
        return -_solve_roughly(rows, times(run_sample), roughly, lambda f: _INNER_TOLERANCE * f)

    x = np.zeros_like(alpha)
    if preconditioner.start is not None:
        x[:, :-1] = np.tile(preconditioner.start, (2, 1))
    if run_sample is not None:
        slope, own = gradient(run_sample, x, center)
        x += _solve_roughly(slope, times(run_sample), roughly, lambda f: 2e-3 * np.abs(own - f))
    slope, objective = gradient(run_pass, x, center)
    history, resolution = [objective], 1e3 * np.finfo(products.precision).eps ** 2
    sampled = _SAMPLED_TOLERANCES[bool(problem.rows * len(shift) >= _COSTLY)]
    tolerance = tolerance or (TOLERANCE if run_sample is None else sampled)
    limit = tolerance * np.repeat([1.0, _SCORING_SLACK], n_targets)
    notes: tuple[Warning, ...] = ()
    steps = _steps(slope, times(run_pass), precondition)
    for count in range(1, MOST_PASSES):
        move, foreseen = next(steps)
        scale = np.maximum(history[-1], resolution * history[0])
        if run_sample is not None and (foreseen <= limit * scale).all():
            break
        move, fall = next(steps)
        history.append(history[-1] - fall)
        window = max(2, count // 5)
        scale = np.maximum(history[-1], resolution * history[0])
        if count >= window and (history[-1 - window] - history[-1] <= limit * scale).all():
            break
    else:
        notes = (
            NotConvergedWarning(
                f"Conjugate gradients had not converged after {MOST_PASSES} passes. Raise alpha "
                f"(now {problem.alpha.min():.3g}) or the memory limit, or use fewer features."
            ),
        )

    x += move
    coef = np.ascontiguousarray(x[:, :-1].T)
    intercept = x[:, -1] - shift @ coef + np.tile(center, 2)
    predicted = products.features.project(validation_rows.X, coef) + intercept
    probe = np.random.default_rng(0).choice([-1.0, 1.0], (4, len(shift)))
    unused = preconditioner.alpha * _dots(probe, preconditioner.apply(probe)).mean()
    fit = Fit(
        coef[:, :n_targets].copy(),
        intercept[:n_targets],
        problem.alpha,
        np.full(n_targets, np.clip(len(shift) - unused, 0, problem.rows)),
        predicted[:, :n_targets],
        predicted[:, twins],
        np.zeros_like(validation_rows.y),
        notes=notes,
    )
    return fit, tested


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """rows @ matrix in float64, without a float64 copy of the whole matrix."""
    step = max(1, 2**20 // matrix.shape[1])
    total = np.zeros((len(rows), matrix.shape[1]))
    for start in range(0, len(matrix), step):
        total += rows[:, start : start + step] @ matrix[start : start + step]
    return total


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first, second)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """As a column, and 0 for a system that is already solved."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)[:, None]
