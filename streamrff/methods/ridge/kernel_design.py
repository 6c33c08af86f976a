"""From the pilot to the design of a kernel's model: its features, its solver, and its precision."""

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.checks import count_or_none
from streamrff.core.kernels import Linear
from streamrff.core.maps.lattice import lattice_terms
from streamrff.core.maps.linear import LinearMap
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.scaling import Scaling, fit_scaling
from streamrff.core.statistics.scatter import FLOAT32_ERROR, most_features, require_gram_fits
from streamrff.core.statistics.statistic import PlanError, format_bytes
from streamrff.methods.method import Extent
from streamrff.methods.ridge.design import SMALL_ROWS, RidgeDesign, Solver
from streamrff.methods.ridge.settings import RidgeSettings
from streamrff.methods.ridge.solvers import cg
from streamrff.methods.ridge.solvers.direct import Direct, solve_copies
from streamrff.methods.ridge.solvers.lattice import FALLBACK_FEATURES, SAMPLE_ROWS, Lattice
from streamrff.methods.ridge.solvers.newton import Newton, start_rows
from streamrff.methods.ridge.solvers.toeplitz_system import DENSE_MODES
from streamrff.methods.ridge.tuning.features import WIDE, choose_features
from streamrff.methods.ridge.tuning.lattice import tune_lattice
from streamrff.methods.ridge.tuning.search import Tuning

# Rows kept for validation and calibration, which measure an error to about 3%; fewer if wide.
_SAMPLE_ROWS, _SAMPLE_VALUES, _FEWEST_SAMPLE_ROWS = 2048, 2**21, 128
# For a Gram matrix of up to this many multiplications, float32 would save a second or two.
_CHEAP_GRAM = 2.5e11
# n_features="auto" stops here. Twice as many take a minute to solve for, which only this many
# rows justify.
_MOST_AUTO_FEATURES, _MANY_ROWS = 4096, 200_000
# float32 products stay usable this far below the penalty at which a float32 Gram matrix fails.
_PRODUCT_HEADROOM = 30.0
# Newton's step is twice as fast as the direct solve from this many rows for each feature, if there
# are this many features for each target; and worth having from this many multiplications.
_NEWTON_ROWS, _NEWTON_FEATURES, _NEWTON_WORK = 300, 32, 5e11


def solver_sample_rows(settings: RidgeSettings, extent: Extent) -> int:
    """The rows that the solver may start from."""
    if settings.sampling == "grid" or settings.solver == "direct":
        return 0
    size, n_rows = count_or_none(settings.n_features), extent.n_rows
    n_rows = 2**40 if n_rows is None else n_rows
    sizes = [size] if size else [2**power for power in range(6, 14)]
    used = [s for s in sizes if _takes_newton(settings, s, n_rows, 1, extent.repeatable)]
    iterates = settings.solver == "cg" or (
        settings.solver == "auto" and (size or 0) > cg.MOST_COLUMNS
    )
    own = cg.start_rows(sizes[-1], n_rows) if iterates and extent.repeatable else 0
    return max([own, *(start_rows(s, n_rows, settings.kernel_loss) for s in used)])


def design_ridge(settings: RidgeSettings, pilot: Pilot, seed: int) -> RidgeDesign:
    pilot, coding = settings.coded(pilot)
    d, n_targets, n_rows = pilot.X.shape[1], pilot.y.shape[1], pilot.n_rows
    settings.alphas(n_targets)
    unit = fit_scaling(pilot.X, pilot.weight, standardize=True, indicators=pilot.indicators)
    scaling = unit if settings.standardize else Scaling(unit.center, np.ones_like(unit.scale))
    choose = _on_a_lattice if settings.sampling == "grid" else _at_random
    features, tuning, solver, precision = choose(settings, pilot, scaling, seed)
    size, most_rows = features.n_features, _SAMPLE_ROWS
    if isinstance(solver, Direct) and pilot.complete and n_rows < size:
        most_rows = max(most_rows, n_rows)  # all are kept, for the dual solve
    elif isinstance(solver, Lattice) and coding is None:
        most_rows = SAMPLE_ROWS
    room = _SAMPLE_VALUES // (d + (1 if coding else n_targets))
    return RidgeDesign(
        *(features, tuning, solver, precision, LinearMap(unit)),
        compares=d <= max(128, min(size // 2, 1024)),
        n_targets=n_targets,
        coding=coding,
        seed=seed,
        sample_rows=int(np.clip(room, _FEWEST_SAMPLE_ROWS, most_rows)),
    )


def _at_random(
    settings: RidgeSettings, pilot: Pilot, scaling: Scaling, seed: int
) -> tuple[FeatureMap, Tuning, Solver, str]:
    iterates, is_small = _needs_cg(settings, pilot), pilot.n_rows <= SMALL_ROWS
    most = _MOST_AUTO_FEATURES * (2 if pilot.n_rows >= _MANY_ROWS else 1)
    most = min(most, _most_direct(settings, pilot, solve_copies(True)))
    features, tuning = choose_features(
        settings, pilot, scaling, most, iterates or not is_small, seed
    )
    sizes = features.n_features, pilot.n_rows, pilot.y.shape[1]
    solver: Solver = Direct()
    if iterates:
        solver = cg.ConjugateGradients.of(features, pilot, seed)
    elif _takes_newton(settings, *sizes, pilot.repeatable):
        solver = Newton.unstarted(*sizes, settings.kernel_loss)
    if settings.precision != "auto":
        return features, tuning, solver, settings.precision
    is_double = is_small or _needs_float64(features, pilot, settings.penalty, tuning, iterates)
    return features, tuning, solver, "float64" if is_double else "float32"


def _on_a_lattice(
    settings: RidgeSettings, pilot: Pilot, scaling: Scaling, seed: int
) -> tuple[FeatureMap, Tuning, Solver, str]:
    kernel, solver = settings.kernel_for(pilot), Lattice(scaling)
    lattice_terms(kernel, pilot.X.shape[1])  # refuses what no grid can hold
    if kernel.needs_bandwidth or settings.penalty is None:
        tuning = tune_lattice(pilot, scaling, kernel, settings.kernel == "auto", seed)
    else:
        tuning = Tuning.given(kernel)
    features = solver.features(tuning.kernel, pilot, settings.tol)
    if settings.solver == "direct" and features.n_features > DENSE_MODES:
        raise ValueError(
            f"This grid has {features.n_features:,} modes, and solver='direct' takes "
            f"{DENSE_MODES:,}. Use solver='auto', which still needs only one pass, or raise tol."
        )
    # Its Gram matrix is a small part of a task's memory, as most fits have no row outside.
    size = count_or_none(settings.n_features) or FALLBACK_FEATURES
    size = min(size, max(64, most_features(pilot.memory // 8)))
    return features, tuning, solver.with_fallback(tuning.kernel, size, seed), "float64"


def _takes_newton(
    settings: RidgeSettings, size: int, n_rows: int, n_targets: int, repeatable: bool
) -> bool:
    if settings.solver == "newton" or not settings.kernel_loss.is_quadratic:
        return True
    is_faster = n_rows >= max(_NEWTON_ROWS * size, _NEWTON_WORK / size**2)
    is_faster &= size >= _NEWTON_FEATURES * n_targets
    return settings.solver == "auto" and repeatable and is_faster


def _most_direct(settings: RidgeSettings, pilot: Pilot, copies: int) -> int:
    """The features that fit in memory, beside the targets and any linear term."""
    d, kernel = pilot.X.shape[1], settings.kernel_for(pilot)
    has_trend = settings.kernel == "auto" and kernel.needs_bandwidth and d <= WIDE
    has_trend |= any(isinstance(term, Linear) for term in kernel.parts)
    most = min(most_features(pilot.memory), int(np.sqrt(pilot.solve_memory / (8 * copies))))
    return most - pilot.y.shape[1] - d * has_trend


def _needs_cg(settings: RidgeSettings, pilot: Pilot) -> bool:
    size, copies = count_or_none(settings.n_features), solve_copies(settings.penalty is None)
    if settings.solver == "cg" or size is None:
        return settings.solver == "cg"
    most = _most_direct(settings, pilot, copies)
    is_free = settings.solver == "auto" and settings.kernel_loss.is_quadratic and pilot.repeatable
    if is_free and size > max(most, cg.MOST_COLUMNS // 4):
        return True
    require_gram_fits(size, pilot.memory, ", and fit with solver='cg' takes more")
    if 8 * copies * size**2 > pilot.solve_memory:
        raise PlanError(
            f"The solve for n_features={size:,} needs {format_bytes(8 * copies * size**2)}. "
            f"n_features={most // 2 * 2} would fit, and fit with solver='cg' takes more."
        )
    return False


def _needs_float64(
    features: FeatureMap, pilot: Pilot, alpha: float | None, tuning: Tuning, iterates: bool
) -> bool:
    """Stricter than the check in the solve, so that a pass seldom has to be redone."""
    quantiles = (np.arange(256) + 0.5) / 256 * pilot.weight.sum()
    Z = features(pilot.X[np.searchsorted(np.cumsum(pilot.weight), quantiles)])
    Z -= Z.mean(axis=0)
    # What ``Scatter.noise`` will be after a float32 pass.
    norm = float(np.linalg.norm(Z @ Z.T)) / len(Z) * pilot.total_weight
    noise = FLOAT32_ERROR * norm / np.sqrt(features.n_features)
    if alpha is not None:
        return alpha * (_PRODUCT_HEADROOM if iterates else 0.8) < noise
    is_cheap = pilot.n_rows * features.n_features**2 <= _CHEAP_GRAM
    return tuning.float32_limited or (is_cheap and (tuning.alpha or 0.0) < 3 * noise)
