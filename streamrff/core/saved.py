"""The saved form of what the methods share. These names are the format: see docs/format.md."""

from streamrff.core import audit, blocks, columns, encoding, kernels, scaling, table, targets
from streamrff.core.maps import fourier, hadamard, indicators, lattice, linear, phases, terms, wide
from streamrff.core.schema import Schemas
from streamrff.core.statistics import moments, sample, scatter, summary

SCHEMAS = Schemas()
add, fingerprint = SCHEMAS.add, SCHEMAS.fingerprint

add("block", blocks.Block, "X y weight position")
add("text-column", table.Text, "codes values", untyped=False)
add("table", table.Table, "columns", unreadable={}, exact={}, offsets={}, zones={})
add(
    "column-rule",
    columns.Rule,
    "name kind categories",
    is_coded=False,
    zone=None,
    is_zone_guessed=False,
    common=(),
    salt=0,
    hashes={},
)
add(
    "target",
    targets.Target,
    "kind count flat names whole",
    cells=None,
    n_cells=0,
    labels=(),
    repeats=(),
)
add(
    "encoding",
    encoding.Encoding,
    "n_inputs fill rules input_names cells land target",
    options={},
    flagged=(),
)
add("gaps", encoding.Gaps, "no_target dropped imputed")
add("tally", audit.Tally, "stretches examples")
add("audit", audit.Audit, "n_rows tallies", targets=None, classes={})
add("baseline", audit.Baseline, "n_rows low high shares classes empty", is_redrawn=False)

add("gaussian-kernel", kernels.Gaussian, bandwidth="auto", columns=None, variance=1.0)
add("laplacian-kernel", kernels.Laplacian, bandwidth="auto", columns=None, variance=1.0)
add("matern-kernel", kernels.Matern, bandwidth="auto", nu=1.5, columns=None, variance=1.0)
add("linear-kernel", kernels.Linear, columns=None, variance=1.0)
add("kernel-sum", kernels.Sum, "terms")

add("scaling", scaling.Scaling, "center scale warp")
add("fourier-map", fourier.FourierMap, "scaling frequencies amplitudes linear linear_reach")
add("hadamard-map", hadamard.HadamardMap, "scaling amplitudes linear linear_reach diagonals radii")
add(
    "wide-map",
    wide.WideMap,
    "scaling amplitudes signs bandwidths axes along stretch gains",
    linear=None,
    linear_reach=None,
)
add("lattice-map", lattice.LatticeMap, "scaling amplitudes box tolerance")
add("linear-map", linear.LinearMap, "scaling")
add("on-indicators", indicators.OnIndicators, "inner n_inputs columns codes")
add("phase-term", terms.ColumnTerm, "column kind knots n_places:n_levels pinned flag", n_rare=0)
add("phase-tables", phases.Tables, "phases effects embedding")
add(
    "fade",
    phases.ExtrapolationGuard,
    "term shares distances trust inflation",
    is_seasonal=False,
    trend=0.0,
    secant=0.25,
)
add("hidden-layer", phases.Layer, "hidden bias direct")
add("phase-map", phases.PhaseMap, "n_inputs terms blocks fades:guards", layers=())

add("moments", moments.Moments, "n_samples weight weight_squared mean squares low high")
add("sample", sample.Sample, "size kept keys n_seen")
add("scatter", scatter.Scatter, "weight mean packed n_features noise")
add("summary", summary.Summary, "moments gaps values", audit=None)
add("several", summary.JointValue, "parts")
