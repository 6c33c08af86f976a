"""The saved form of ridge models. These names are the format: see docs/format.md."""

from streamrff.core.saved import add
from streamrff.methods.ridge import (
    calibration,
    classes,
    design,
    outputs,
    products,
    sums,
    validation,
)
from streamrff.methods.ridge.solvers import cg, direct, lattice, toeplitz
from streamrff.methods.ridge.tuning import features, search

add("tuning-step", search.Step, "name error kept")
add(
    "ridge-tuning",
    features.Tuning,
    "kernel bandwidth steps bandwidths errors warped learnt_metric learnt_frequencies alpha "
    "float32_limited unseen_below is_bounded",
)
add("class-coding", classes.ClassCoding, "labels factors otherwise")
add("direct-solver", direct.Direct)
add("cg-solver", cg.ConjugateGradients, "rate shift chosen")
add("lattice-solver", lattice.Lattice, "scaling")
add(
    "ridge-design",
    design.RidgeDesign,
    "features tuning solver precision columns compares n_targets coding seed sample_rows",
)

add("gram-columns", products.Columns, "weight columns diagonal")
add("lattice-sums", toeplitz.LatticeSums, "weight phasors mean squares cross n_outside low high")
add(
    "ridge-totals",
    sums.RidgeTotals,
    "equations linear sample weight weight_squared classes targets",
)

add("calibration", calibration.Calibration, "slopes")
add(
    "ridge-solution",
    validation.Solution,
    "coef intercept alpha degrees_of_freedom alphas errors score linear_score fitted_error "
    "left_out_error noise calibration float32_limited",
)
add("ridge-predictor", outputs.Predictor, "features basis unit intercept flat bounds")
add("ridge-fit", outputs.RidgeFit, "solution predictor")
