"""From the pilot to a ridge design: the features, which solver, and in what precision."""

from dataclasses import replace

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.checks import count_or_none
from streamrff.core.kernels import Linear
from streamrff.core.maps.lattice import lattice_terms
from streamrff.core.maps.linear import LinearMap
from streamrff.core.maps.protocol import FeatureMap
from streamrff.core.samplers import as_kernel
from streamrff.core.scaling import Scaling, fit_scaling
from streamrff.core.statistics.scatter import FLOAT32_ERROR, most_features, require_gram_fits
from streamrff.core.statistics.statistic import PlanError, format_bytes
from streamrff.methods.method import Extent
from streamrff.methods.ridge.design import RidgeDesign, Solver
from streamrff.methods.ridge.settings import RidgeSettings
from streamrff.methods.ridge.solvers import cg
from streamrff.methods.ridge.solvers.direct import Direct, solve_copies
from streamrff.methods.ridge.solvers.lattice import FALLBACK_FEATURES, SAMPLE_ROWS, Lattice
from streamrff.methods.ridge.solvers.newton import Newton, start_rows
from streamrff.methods.ridge.solvers.toeplitz_system import DENSE_MODES
from streamrff.methods.ridge.tuning.features import (
    Request,
    Tuning,
    choose_features,
    given_bandwidth,
)
from streamrff.methods.ridge.tuning.holdout import SMALL_ROWS
from streamrff.methods.ridge.tuning.lattice import tune_lattice
from streamrff.methods.ridge.tuning.moves import MOST_COORDINATES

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
    solver, loss, repeatable = settings.solver, settings.kernel_loss.name, extent.repeatable
    if settings.sampling == "grid" or solver == "direct":
        return 0
    size, n_rows = count_or_none(settings.n_features), extent.n_rows
    n_rows = 2**40 if n_rows is None else n_rows
    sizes = [size] if size else [2**k for k in range(6, 14)]
    used = [s for s in sizes if _takes_newton(solver, loss, s, n_rows, 1, repeatable)]
    iterative = solver == "cg" or (solver == "auto" and (size or 0) > cg.MOST_COLUMNS)
    own = cg.start_rows(size or sizes[-1], n_rows) if iterative and repeatable else 0
    return max([own, *(start_rows(s, n_rows, loss) for s in used)])


def _takes_newton(
    solver: str, loss: str, size: int, n_rows: int, n_targets: int, repeatable: bool
) -> bool:
    faster = n_rows >= max(_NEWTON_ROWS * size, _NEWTON_WORK / size**2)
    faster &= size >= _NEWTON_FEATURES * n_targets
    return solver == "newton" or loss != "squared" or (solver == "auto" and repeatable and faster)


def design_ridge(settings: RidgeSettings, pilot: Pilot, seed: int) -> RidgeDesign:
    """With a given or a tuned kernel."""
    (pilot, coding), loss = settings.coded(pilot), settings.kernel_loss.name
    Y = pilot.y
    alpha = settings.alphas(None if coding else Y.shape[1])
    kernel = as_kernel(settings.kernel, settings.bandwidth, settings.nu, pilot.names)
    request = Request(
        kernel=kernel,
        any_shape=settings.kernel == "auto" and kernel.needs_bandwidth,
        n_features=count_or_none(settings.n_features),
        sampling=settings.sampling,
        alpha=None if alpha is None or settings.kernel_loss.is_log else float(alpha.min()),
        standardize=bool(settings.standardize),
        intercept=bool(settings.fit_intercept),
        solver=settings.solver,
        tolerance=settings.tol,
    )
    if loss != "squared":
        request = replace(request, solver="newton")
    unit = fit_scaling(pilot.X, pilot.weight, standardize=True, indicators=pilot.indicators)
    scaling = unit if request.standardize else Scaling(unit.center, np.ones_like(unit.scale))
    choose = _on_a_lattice if request.sampling == "grid" else _at_random
    features, tuning, solver, precision = choose(pilot, Y, scaling, request, seed)
    d, size = pilot.X.shape[1], features.n_features
    if isinstance(solver, Direct) and _takes_newton(
        request.solver, loss, size, pilot.n_rows, Y.shape[1], pilot.repeatable
    ):
        solver = Newton.unstarted(size, Y.shape[1], pilot.n_rows, loss)
    # With fewer rows than features, all are kept, for the dual solve.
    dual = isinstance(solver, Direct) and pilot.complete and _SAMPLE_ROWS < pilot.n_rows < size
    room = _SAMPLE_VALUES // (d + (1 if coding else Y.shape[1]))
    sample_rows = int(np.clip(room, _FEWEST_SAMPLE_ROWS, pilot.n_rows if dual else _SAMPLE_ROWS))
    if request.sampling == "grid" and coding is None:
        sample_rows = max(sample_rows, min(room, SAMPLE_ROWS))
    compares = d <= max(128, min(size // 2, 1024))
    return RidgeDesign(
        *(features, tuning, solver, precision, LinearMap(unit), compares),
        *(Y.shape[1], coding, seed, sample_rows),
    )


def _at_random(
    pilot: Pilot, Y: np.ndarray, scaling: Scaling, request: Request, seed: int
) -> tuple[FeatureMap, Tuning, Solver, str]:
    iterative, small = _needs_cg(pilot, Y, request), pilot.n_rows <= SMALL_ROWS
    room = _most_direct(pilot, solve_copies(True)) - _extra_columns(pilot, Y, request)
    limit = _MOST_AUTO_FEATURES * (2 if pilot.n_rows >= _MANY_ROWS else 1)
    request = replace(request, most_features=min(room, limit), needs_alpha=iterative or not small)
    features, tuning = choose_features(pilot, Y, scaling, request, seed)
    double = small or _needs_float64(features, pilot, request, tuning, iterative)
    solver = cg.ConjugateGradients.of(features, pilot, Y.shape[1], seed) if iterative else Direct()
    return features, tuning, solver, "float64" if double else "float32"


def _on_a_lattice(
    pilot: Pilot, Y: np.ndarray, scaling: Scaling, request: Request, seed: int
) -> tuple[FeatureMap, Tuning, Solver, str]:
    kernel, solver = request.kernel, Lattice(scaling)
    terms = lattice_terms(kernel, pilot.X.shape[1])
    if kernel.needs_bandwidth or request.alpha is None:
        tuning = tune_lattice(pilot, Y, scaling, kernel, request.any_shape, seed)
    else:
        tuning = Tuning(kernel, given_bandwidth(terms))
    features = solver.features(tuning.kernel, pilot, Y.shape[1], request.tolerance)
    if request.solver == "direct" and features.n_features > DENSE_MODES:
        raise ValueError(
            f"This grid has {features.n_features:,} modes, and solver='direct' takes "
            f"{DENSE_MODES:,}. Use solver='auto', which still needs only one pass, or raise tol."
        )
    # Its Gram matrix is a small part of a task's memory, as most fits have no row outside.
    size = min(request.n_features or FALLBACK_FEATURES, max(64, most_features(pilot.memory // 8)))
    return features, tuning, solver.with_fallback(tuning.kernel, size, seed), "float64"


def _extra_columns(pilot: Pilot, Y: np.ndarray, request: Request) -> int:
    """The targets and any linear term widen the normal equations."""
    d, terms = pilot.X.shape[1], request.kernel.parts
    linear = any(isinstance(term, Linear) for term in terms)
    return Y.shape[1] + d * (linear or (request.any_shape and d <= MOST_COORDINATES))


def _most_direct(pilot: Pilot, copies: int) -> int:
    return min(most_features(pilot.memory), int(np.sqrt(pilot.solve_memory / (8 * copies))))


def _needs_cg(pilot: Pilot, Y: np.ndarray, request: Request) -> bool:
    size, copies = request.n_features, solve_copies(request.alpha is None)
    if request.solver == "cg" or size is None:
        return request.solver == "cg"
    fits = size + _extra_columns(pilot, Y, request) <= _most_direct(pilot, copies)
    if not fits and request.solver == "auto" and pilot.repeatable and size > cg.MOST_COLUMNS // 4:
        return True
    require_gram_fits(size, pilot.memory, ", and fit with solver='cg' takes more")
    if 8 * copies * size**2 > pilot.solve_memory:
        raise PlanError(
            f"The solve for n_features={size:,} needs {format_bytes(8 * copies * size**2)}. "
            f"n_features={_most_direct(pilot, copies) // 2 * 2} would fit, and fit with "
            "solver='cg' takes more."
        )
    return False


def _needs_float64(
    features: FeatureMap, pilot: Pilot, request: Request, tuning: Tuning, iterative: bool
) -> bool:
    """Stricter than the check in the solve, so that a pass seldom has to be redone."""
    noise, alpha = _float32_noise(features, pilot), request.alpha
    if alpha is not None:
        return alpha * (_PRODUCT_HEADROOM if iterative else 0.8) < noise
    cheap = pilot.n_rows * features.n_features**2 <= _CHEAP_GRAM
    return tuning.float32_limited or (cheap and (tuning.alpha or 0.0) < 3 * noise)


def _float32_noise(features: FeatureMap, pilot: Pilot) -> float:
    """What ``Scatter.noise`` will be after a float32 pass."""
    rows = np.searchsorted(
        np.cumsum(pilot.weight), (np.arange(256) + 0.5) / 256 * pilot.weight.sum()
    )
    Z = features(pilot.X[rows])
    Z -= Z.mean(axis=0)
    norm = np.linalg.norm(Z @ Z.T) / len(Z) * pilot.total_weight
    return FLOAT32_ERROR * float(norm) / np.sqrt(features.n_features)
