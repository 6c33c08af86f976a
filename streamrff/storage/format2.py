"""The reader of format 2, whose models held rows unless they were saved with ``rows=False``.

What it did not keep is worked out here from what it did. Loading then takes the rows out.
"""

from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from streamrff.backends.cpu.cells import solve_cells
from streamrff.core.records import record
from streamrff.core.saved import add
from streamrff.core.schema import Fields
from streamrff.core.statistics.moments import ColumnMoments
from streamrff.core.statistics.summary import Summary
from streamrff.methods.ridge.cells.local_models import LocalModels
from streamrff.methods.ridge.cells.sums import CellTotals
from streamrff.methods.ridge.design import RidgeDesign
from streamrff.methods.ridge.losses import LOSSES
from streamrff.methods.ridge.outputs import RidgeFit
from streamrff.methods.ridge.penalty import gcv_error
from streamrff.methods.ridge.scorecards import ValidationCurve
from streamrff.methods.ridge.solvers.lattice import FALLBACK_FEATURES, Lattice
from streamrff.methods.ridge.sums import RidgeTotals
from streamrff.methods.ridge.validation import validation_rows

# The penalties that its cells chose among.
_CELL_ALPHAS = (0.02, 0.3, 4.0)


@record
class Withheld:
    """Stands among a summary's values for the sums that ``rows=False`` left out."""

    importances: np.ndarray | None = None


add("withheld", Withheld, "importances")


def upgrade(name: str, fields: Fields) -> tuple[str, Fields]:
    match name:
        case "withheld-sample":
            fields["keys"] = None
        case "summary" if "cells" in fields["values"]:
            values = fields["values"].items()
            fields["values"] = {"strata" if key == "cells" else key: v for key, v in values}
        case "cluster-totals" if "counts" not in fields:  # only their proportions are used
            fields["counts"] = np.ceil(fields["mass"]).astype(np.int64)
        case "newton-start" | "local-cells":
            fields["loss"] = LOSSES[fields["loss"]]
        case "local-totals":
            fields = _with_counts(fields)
        case "ridge-totals" if fields["classes"] is None and fields["targets"] is None:
            fields = _with_targets(fields)
        case "ridge-design":
            fields = _with_fallback(fields)
            if fields.get("learning"):  # it named the kernel that the features started from
                fields["tuning"] = replace(fields["tuning"], kernel=None, bandwidth=None)
        case "checkpoint":  # the steps of conjugate gradients are taken anew
            fields["passes"] = list(takewhile(_is_no_step, fields["passes"]))
        case "model":
            values = fields["summary"].values
            fields["has_rows"] = "withheld" not in values
            if fields["has_rows"] and "ridge" in values:
                parts = fields["setup"].design, values["ridge"]
                fit = _with_left_out(fields["solution"], *parts)
                fields["solution"] = _with_choices(fit, *parts)
                design = _with_subsampled_updates(parts[0], fields["n_read"])
                fields["setup"] = replace(fields["setup"], design=design)
    return name, fields


def _is_no_step(progress: Any) -> bool:
    values = progress.value.values if isinstance(progress.value, Summary) else {}
    return not isinstance(values.get("value"), np.ndarray)


def _with_counts(cells: Fields) -> Fields:
    """A row's features have length 1, so a cell's trace is its rows, at their mean weight."""
    counts = (np.rint(sums[:, 0].sum(axis=1)).astype(np.int64) for sums in cells["sums"])
    return cells | {"counts": tuple(counts)}


def _with_targets(totals: Fields) -> Fields:
    """The first files lack the targets' moments, so the sample's stand for them."""
    if totals["sample"].kept is None:
        return totals
    rows = totals["sample"].rows()
    moments = ColumnMoments(rows.y.shape[1])
    return totals | {"targets": moments.update(moments.zero(), replace(rows, X=rows.y))}


def _with_fallback(design: Fields) -> Fields:
    """A grid that was asked for had no features for the rows outside it."""
    if not isinstance(solver := design["solver"], Lattice) or solver.fallback is not None:
        return design
    solver = solver.with_fallback(design["tuning"].kernel, FALLBACK_FEATURES, design["seed"])
    return design | {"solver": solver}


def _with_subsampled_updates(design: RidgeDesign, n_read: int) -> RidgeDesign:
    """Newton's squared loss now sums every row of an update, so these cannot be summed alike."""
    solver = design.solver
    was_subsampled = not solver.is_exact and solver.loss.is_quadratic and design.learning is None
    return replace(design, moved_at=n_read) if was_subsampled else design


def _validation_curve(found: Any, design: RidgeDesign, totals: RidgeTotals) -> ValidationCurve:
    """A kernel's file has only GCV's errors. If its alpha is not their best, it was overruled."""
    errors, none = found.errors, np.zeros_like(found.errors)
    levels = none + np.log(found.alphas[:, None] * totals.weight / totals.weight_squared)
    best = np.abs(found.alphas[:, None] - found.alpha[: errors.shape[1]]).argmin(axis=0)
    level, error = (values[best, np.arange(len(best))] for values in (levels, errors))
    if design.learning is not None:
        return ValidationCurve(levels, errors, np.maximum(errors - error, 0), none + 1, none)
    overruled = none + (error > errors.min(axis=0))
    excess = overruled * np.abs(levels - level) * errors.min(axis=0) / 100
    return ValidationCurve(levels, none, excess, overruled, none)


def _cell_choices(local: LocalModels, totals: CellTotals) -> np.ndarray:
    """The penalties and the weights that turn these sums into those models, by least squares."""
    bandwidths, count = [one.bandwidth for one in local.cells.partitions], len(local.cells.level)
    alphas, weights = [], list[float]()
    for scale in sorted(set(bandwidths)):
        first, tried = bandwidths.index(scale), []
        sums, coef = totals.sums[first][:64], local.coef[first][:64].ravel().astype(np.float64)
        for alpha in _CELL_ALPHAS:
            parts = [solve_cells(sums, alpha, np.kron(one, np.eye(count))) for one in np.eye(2)]
            A = np.reshape(parts, (2, -1)).T / bandwidths.count(scale)
            own = np.linalg.lstsq(A, coef)[0]
            tried.append((np.linalg.norm(A @ own - coef), alpha, own))
        _, alpha, own = min(tried, key=lambda trial: trial[0])
        alphas.append(alpha)
        weights.extend(own)
    return np.r_[alphas, weights, local.shrink]


def _with_left_out(fit: RidgeFit, design: RidgeDesign, totals: RidgeTotals) -> RidgeFit:
    """The first files kept only the mean squares of the validation rows' errors."""
    found = fit.solution
    if found.left_out is not None or totals.classes is not None:
        return fit
    rows = validation_rows(design, totals, 1.0)[0]
    growth = np.sqrt(found.left_out_error / np.maximum(found.fitted_error, 1e-300))
    answers = rows.y - growth * (rows.y - fit.predictor(rows.X).reshape(rows.y.shape))
    return replace(fit, solution=replace(found, left_out=answers))


def _with_choices(fit: RidgeFit, design: RidgeDesign, totals: RidgeTotals) -> RidgeFit:
    """Those that the validation rows made, for their scorecard."""
    found, choices, gcv = fit.solution, {}, None
    if found.alphas is not None and found.errors is not None:
        choices["penalties"] = np.array(_validation_curve(found, design, totals))
    if found.calibration is not None:
        choices["calibration"] = np.log(found.calibration.slopes)
    if isinstance(found.local, LocalModels):
        choices["cells"] = _cell_choices(found.local, totals.equations.cells)
    elif design.learning is None and design.solver.loss.is_quadratic and design.coding is None:
        error = gcv_error(found.fitted_error, found.degrees_of_freedom, 1.0, totals.effective_rows)
        gcv = np.array([error, error, 0 * error])
    return replace(fit, solution=replace(found, choices=choices, gcv=gcv))
