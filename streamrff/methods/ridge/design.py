"""A ridge model's design: its features, its solver, and the precision and sizes of its pass."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from streamrff.core.blocks import Pilot
from streamrff.core.kernels import Linear
from streamrff.core.maps.fourier import ColumnMap, FourierMap
from streamrff.core.maps.lattice import LatticeMap, lattice_features, lattice_terms
from streamrff.core.records import record
from streamrff.core.scaling import Scaling, fit_scaling
from streamrff.core.statistics.sample import RowSample
from streamrff.core.statistics.scatter import (
    FLOAT32_ERROR,
    NormalEquations,
    most_features,
    require_gram_fits,
)
from streamrff.core.statistics.statistic import PlanError, format_bytes
from streamrff.methods.ridge.classes import ClassCoding
from streamrff.methods.ridge.lattice import DENSE_MODES
from streamrff.methods.ridge.products import GramColumns
from streamrff.methods.ridge.sums import RidgeSums
from streamrff.methods.ridge.toeplitz import LatticeEquations, LatticeSums
from streamrff.methods.ridge.tuning.features import (
    Request,
    Tuning,
    choose_features,
    given_bandwidth,
)
from streamrff.methods.ridge.tuning.holdout import SMALL_ROWS
from streamrff.methods.ridge.tuning.lattice import lattice_bounds, tune_lattice
from streamrff.methods.ridge.tuning.moves import MOST_COORDINATES

# Rows kept for validation and calibration, which measure an error to about 3%; fewer if wide.
_SAMPLE_ROWS, _SAMPLE_VALUES, _FEWEST_SAMPLE_ROWS = 2048, 2**21, 128
# For a Gram matrix of up to this many multiplications, float32 would save a second or two.
_CHEAP_GRAM = 2.5e11
# n_features="auto" stops here. Twice as many take a minute to solve for, which only this many
# rows justify.
_MOST_AUTO_FEATURES, _MANY_ROWS = 4096, 200_000
# CG's preconditioner is measured on this many rows for each of its columns.
_ROWS_PER_COLUMN = 8
_FEWEST_COLUMNS, _MOST_COLUMNS = 128, 4096
# float32 products stay usable this far below the penalty at which a float32 Gram matrix fails.
_PRODUCT_HEADROOM = 30.0
# The kernel error that a grid aims for, and bounds on its size by its number of columns.
_LATTICE_TOLERANCE = 1e-9
_MOST_MODES, _MODES_PER_ROW = (2**17, 2**18, 2**17), 32
# A grid whose kernel error is larger than this is reported.
COARSE = 0.1


@record("ridge-design")
class RidgeDesign:
    features: FourierMap | LatticeMap
    tuning: Tuning
    solver: str  # "direct", "cg" or "grid"
    precision: str  # the one that the pilot called for
    columns: ColumnMap  # the features of the linear model that it is compared with
    n_targets: int
    coding: ClassCoding | None
    seed: int
    scaling: Scaling  # the units that the kernel is in
    sample_rows: int = _SAMPLE_ROWS
    rate: float | None = None  # CG: a row's chance, over its weight, to be in the preconditioner
    shift: np.ndarray | None = None  # CG, if the Gram matrix is too large: the features' mean,
    chosen: np.ndarray | None = None  # and the columns that precondition

    def statistic(self, precision: str) -> RidgeSums:
        features, d = self.features, self.features.n_columns
        equations: NormalEquations | LatticeEquations | GramColumns
        if isinstance(features, LatticeMap):
            equations = LatticeEquations(features, self.n_targets)
        elif self.shift is not None and self.chosen is not None:
            equations = GramColumns(features, self.shift, self.chosen)
        else:
            equations = NormalEquations(features, precision, self.n_targets)
        linear = None
        if d <= max(128, min(features.n_features // 2, 1024)):  # else it would slow the pass
            linear = NormalEquations(
                self.columns, precision if d > 64 else "float64", self.n_targets
            )
        width = d + (self.n_targets if self.coding is None else 1)
        size = int(np.clip(_SAMPLE_VALUES // width, _FEWEST_SAMPLE_ROWS, self.sample_rows))
        return RidgeSums(
            equations, linear, RowSample(size, self.seed, width), self.coding, self.rate
        )


@dataclass(frozen=True)
class Solver:
    """The user's settings for the solve."""

    name: str
    tolerance: float | None
    memory: int  # bytes that the solve may count on


def design_ridge(
    pilot: Pilot,
    Y: np.ndarray,
    request: Request,
    solver: Solver,
    coding: ClassCoding | None,
    seed: int,
) -> RidgeDesign:
    name = "grid" if request.sampling == "grid" else _choose_solver(pilot, Y, request, solver)
    unit = fit_scaling(pilot.X, pilot.weight, standardize=True, indicators=pilot.indicators)
    scaling = unit if request.standardize else Scaling(unit.center, np.ones_like(unit.scale))
    shared = ColumnMap.of(unit), Y.shape[1], coding, seed
    if name == "grid":
        grid, tuning = _design_lattice(pilot, Y, scaling, request, solver, seed)
        return RidgeDesign(grid, tuning, name, "float64", *shared, scaling)

    small = pilot.n_rows <= SMALL_ROWS
    room = _most_direct(pilot, solver, solve_copies(True)) - _extra_columns(pilot, Y, request)
    limit = _MOST_AUTO_FEATURES * (2 if pilot.n_rows >= _MANY_ROWS else 1)
    request = replace(
        request, most_features=min(room, limit), needs_alpha=name == "cg" or not small
    )
    features, tuning = choose_features(pilot, Y, scaling, request, seed)
    double = small or _needs_float64(features, pilot, request, tuning, name)
    design = RidgeDesign(
        features, tuning, name, "float64" if double else "float32", *shared, features.scaling
    )
    if name == "direct" and pilot.complete and _SAMPLE_ROWS < pilot.n_rows < features.n_features:
        return replace(design, sample_rows=pilot.n_rows)  # all of them, for the dual solve
    return _with_preconditioner(design, features, pilot, Y) if name == "cg" else design


def widened(design: RidgeDesign, sums: LatticeSums, tolerance: float | None) -> RidgeDesign:
    """The design with a grid that also holds the rows which fell just outside it."""
    grid = design.features
    assert isinstance(grid, LatticeMap)
    center, half = grid.scaling.center, grid.box * grid.scaling.scale
    low, high = np.minimum(center - half, sums.low), np.maximum(center + half, sums.high)
    most = max(grid.n_features, min(4 * grid.n_features, _MOST_MODES[grid.n_columns - 1]))
    wider = lattice_features(
        design.tuning.kernel, design.scaling, low, high, tolerance or _LATTICE_TOLERANCE, most
    )
    return replace(design, features=wider)


def _extra_columns(pilot: Pilot, Y: np.ndarray, request: Request) -> int:
    """The targets and any linear term widen the normal equations."""
    d, terms = pilot.X.shape[1], request.kernel.parts
    linear = any(isinstance(term, Linear) for term in terms)
    return Y.shape[1] + d * (linear or (request.any_shape and d <= MOST_COORDINATES))


def _most_direct(pilot: Pilot, solver: Solver, copies: int) -> int:
    return min(most_features(pilot.memory), int(np.sqrt(solver.memory / (8 * copies))))


def _choose_solver(pilot: Pilot, Y: np.ndarray, request: Request, solver: Solver) -> str:
    size = request.n_features
    if solver.name == "cg" or size is None:
        return "cg" if solver.name == "cg" else "direct"
    copies = solve_copies(request.alpha is None)
    fits = size + _extra_columns(pilot, Y, request) <= _most_direct(pilot, solver, copies)
    if not fits and solver.name == "auto" and pilot.repeatable and size > _MOST_COLUMNS // 4:
        return "cg"
    require_gram_fits(size, pilot.memory, ", and fit with solver='cg' takes more")
    if 8 * copies * size**2 > solver.memory:
        raise PlanError(
            f"The solve for n_features={size:,} needs {format_bytes(8 * copies * size**2)}. "
            f"n_features={_most_direct(pilot, solver, copies) // 2 * 2} would fit, and fit with "
            "solver='cg' takes more."
        )
    return "direct"


def solve_copies(choosing_alpha: bool) -> int:
    """Matrices of the Gram matrix's size that a direct solve holds, the packed one included."""
    return 6 if choosing_alpha else 3


def _needs_float64(
    features: FourierMap, pilot: Pilot, request: Request, tuning: Tuning, solver: str
) -> bool:
    """Stricter than the check in the solve, so that a pass seldom has to be redone."""
    noise, alpha = _float32_noise(features, pilot), request.alpha
    if alpha is not None:
        return alpha * (_PRODUCT_HEADROOM if solver == "cg" else 0.8) < noise
    cheap = pilot.n_rows * features.n_features**2 <= _CHEAP_GRAM
    return tuning.starved or (cheap and (tuning.alpha or 0.0) < 3 * noise)


def _float32_noise(features: FourierMap, pilot: Pilot) -> float:
    """What ``Scatter.noise`` will be after a float32 pass."""
    rows = np.searchsorted(
        np.cumsum(pilot.weight), (np.arange(256) + 0.5) / 256 * pilot.weight.sum()
    )
    Z = features(pilot.X[rows])
    Z -= Z.mean(axis=0)
    norm = np.linalg.norm(Z @ Z.T) / len(Z) * pilot.total_weight
    return FLOAT32_ERROR * float(norm) / np.sqrt(features.n_features)


def _with_preconditioner(
    design: RidgeDesign, features: FourierMap, pilot: Pilot, Y: np.ndarray
) -> RidgeDesign:
    """The Gram matrix of some rows if it fits, else as many of its columns as do."""
    size = features.n_features
    if size + Y.shape[1] <= min(most_features(pilot.memory), 3 * _MOST_COLUMNS):
        return replace(design, rate=max(_ROWS_PER_COLUMN * size, SMALL_ROWS) / pilot.total_weight)
    tiles = GramColumns(features, np.empty(0), np.empty(0)).footprint().scratch
    rank = min(_MOST_COLUMNS, size, (pilot.memory - tiles - 2**25) // (4 * 4 * size))
    if rank < min(size, _FEWEST_COLUMNS):
        needed = tiles + 2**25 + 16 * size * _FEWEST_COLUMNS
        raise PlanError(
            f"n_features={size:,} needs {format_bytes(needed)} of memory for each task even with "
            f"solver='cg', and the plan allows {format_bytes(pilot.memory)}. "
            f"n_features={int(0.45 * size * pilot.memory / needed) * 2} would fit."
        )
    some = pilot.X[:: 1 + len(pilot.X) // 1024], pilot.weight[:: 1 + len(pilot.X) // 1024]
    parts = zip(*(np.array_split(values, 16) for values in some), strict=True)
    shift = sum(weight @ features(X) for X, weight in parts) / some[1].sum()
    chosen = np.sort(np.random.default_rng(design.seed).choice(size, rank, replace=False))
    rate = max(_ROWS_PER_COLUMN * rank, SMALL_ROWS) / pilot.total_weight
    return replace(design, rate=rate, shift=shift, chosen=chosen)


def _design_lattice(
    pilot: Pilot, Y: np.ndarray, scaling: Scaling, request: Request, solver: Solver, seed: int
) -> tuple[LatticeMap, Tuning]:
    d, kernel = pilot.X.shape[1], request.kernel
    terms = lattice_terms(kernel, d)
    if kernel.needs_bandwidth or request.alpha is None:
        tuning = tune_lattice(pilot, Y, scaling, kernel, request.any_shape, seed)
    else:
        tuning = Tuning(kernel, given_bandwidth(terms))
    bytes_per_mode = 24 * 4**d + 16 * 9 * (2**d + Y.shape[1])
    most = min(_MOST_MODES[d - 1], max(DENSE_MODES, (pilot.memory - 2**26) // bytes_per_mode))
    bounds, tolerance = lattice_bounds(pilot), solver.tolerance or _LATTICE_TOLERANCE
    if solver.tolerance is None and pilot.repeatable:  # few rows have no use for a fine grid
        modest = min(most, max(DENSE_MODES, _MODES_PER_ROW * pilot.n_rows))
        with contextlib.suppress(ValueError):
            grid = lattice_features(tuning.kernel, scaling, *bounds, tolerance, modest)
            most = modest if grid.tolerance < COARSE / 2 else most
    grid = lattice_features(tuning.kernel, scaling, *bounds, tolerance, most)
    if solver.name == "direct" and grid.n_features > DENSE_MODES:
        raise ValueError(
            f"This grid has {grid.n_features:,} modes, and solver='direct' takes {DENSE_MODES:,}. "
            "Use solver='auto', which still needs only one pass, or raise tol."
        )
    return grid, tuning
