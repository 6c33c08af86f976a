"""The saved form of ridge models. These names are the format: see docs/format.md."""

from streamrff.core.saved import add
from streamrff.methods.ridge import (
    calibration,
    classes,
    design,
    detection,
    effects,
    fallbacks,
    intervals,
    losses,
    outputs,
    problem,
    scorecards,
    sums,
)
from streamrff.methods.ridge.cells import local_models, partition
from streamrff.methods.ridge.cells import sums as cell_sums
from streamrff.methods.ridge.revision import offsets
from streamrff.methods.ridge.solvers import (
    cg,
    direct,
    lattice,
    newton,
    newton_sums,
    preconditioners,
    toeplitz,
)
from streamrff.methods.ridge.tuning import search

add("tuning-step", search.Step, "name error kept")
add(
    "ridge-tuning",
    search.Tuning,
    "kernel bandwidth steps bandwidths errors warped learnt_metric learnt_frequencies alpha "
    "float32_limited unseen_below is_bounded",
)
add("squared-loss", losses.Squared)
add("logistic-loss", losses.Logistic)
add("poisson-loss", losses.Poisson, power=1.0)
add("tweedie-loss", losses.Tweedie, "power")
add("huber-loss", losses.Huber, "width gain level")
add("quantile-loss", losses.Quantile, "width gain level quantiles")
add("class-coding", classes.ClassCoding, "labels factors otherwise")
add("direct-solver", direct.Direct)
add("cg-solver", cg.ConjugateGradients, "rate shift chosen", rows=None, expects_rows=False)
add(
    "newton-start",
    newton_sums.WarmStart,
    "coef intercept probes mass n_rows loss classes alpha is_prior base",
    is_noisy=False,
)
add("newton-solver", newton.Newton, "start n_rows cells boost", balance=0.0)
add("lattice-solver", lattice.Lattice, "scaling", fallback=None)
add("outside-grid", lattice.Outside, "lattice features coef", support=None, level=None)
add(
    "ridge-design",
    design.RidgeDesign,
    "features tuning solver precision columns compares n_targets coding seed sample_rows",
    learning=None,
    validation=None,
    moved_at=0,
    pilot=None,
    backtest=None,
    fallbacks=(),
    extrapolation=None,
)

add(
    "learning",
    design.TrainingReport,
    "n_rows fitted_share stopped_early held_error",
    presets=(),
    shares=(),
)
add("effect-term", effects.EffectTerm, "columns keys values evidence mean penalty")
add("random-effects", effects.RandomEffects, "terms unknown salt", final=None)
add("backtest", design.Backtest, "rows card")
add("fallback", fallbacks.Fallback, "gate design is_reported")
add("later-rows", fallbacks.LaterTimes, "clock end")
add("unknown-entities", fallbacks.NewEntities, "entities known")
add("clock", detection.Clock, "columns days")
add("entity-key", detection.Entities, "columns salt")
add("local-coordinates", partition.Coordinates, "tables center")
add("local-partition", partition.Partition, "nodes children centers turns bandwidth")
add(
    "local-cells",
    cell_sums.CellDesign,
    "features coordinates partitions loss level unit mean_weight",
)
add("local-totals", cell_sums.CellTotals, "sums", counts=None)
add("local-models", local_models.LocalModels, "cells coef shrink", bound=float("inf"), shift=0.0)

add("offset", offsets.Offset, "column edges values")
add("offsets", offsets.Offsets, "terms inner")

add("gram-columns", preconditioners.Columns, "weight columns diagonal")
add(
    "newton-totals",
    newton_sums.NewtonTotals,
    "hessian gradient sums unseen fill cells",
    expected=0.0,
)
add(
    "lattice-sums",
    toeplitz.LatticeSums,
    "weight phasors mean squares cross n_outside low high",
    outside=None,
)
add(
    "ridge-totals",
    sums.RidgeTotals,
    "equations linear sample weight weight_squared classes targets",
    past=None,
)
add("ridge-past", scorecards.ValidatedRows, "n_rows weight cards")
add(
    "scorecard",
    scorecards.Scorecard,
    "weight n_rows scores choices gcv spread pseudo_samples is_given",
    anchors=None,
)
add(
    "error-spread",
    intervals.ErrorQuantiles,
    "scales centers levels quantiles n_rows",
    least_positive=0.0,
    is_whole=False,
    totals=None,
)
add("noise-scale", intervals.NoiseScale, "bases coef log_range")
add("noise-basis", intervals.Basis, "column knots is_code")

add("calibration", calibration.Calibration, "slopes")
add(
    "ridge-solution",
    problem.Solution,
    "coef intercept alpha degrees_of_freedom alphas errors score linear_score fitted_error "
    "left_out_error noise calibration float32_limited",
    local=None,
    left_out=None,
    tested=None,
    figures=None,
    spread=None,
    choices=None,
    gcv=None,
)
add(
    "ridge-predictor",
    outputs.Predictor,
    "features basis unit intercept flat bounds",
    base=None,
    local=None,
    is_log=False,
    is_sorted=False,
    fallbacks=(),
    extrapolation=None,
)
add("ridge-fit", outputs.RidgeFit, "solution predictor", fallbacks=())
