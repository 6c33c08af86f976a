"""Whether two sets of rows come from one distribution."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamrff.core.blocks import Block
from streamrff.core.checks import check_count
from streamrff.core.statistics.runs import design_effects
from streamrff.core.statistics.summary import Summarise, Summary
from streamrff.engine.pilot import draw_pilot
from streamrff.engine.reduce import summed, with_aligned
from streamrff.engine.rows import Rows, is_stream
from streamrff.methods.cluster.private.noise_correction import mean_noise
from streamrff.methods.drift.changes import linear_mmd
from streamrff.methods.drift.groups import Groups
from streamrff.methods.drift.method import Drift
from streamrff.methods.drift.profile import ColumnProfiles, profile_of_summary
from streamrff.methods.drift.two_sample import sketch_pvalue, squared_mmd, two_sample_pvalue
from streamrff.models.base import Model
from streamrff.models.drift_report import DriftReport
from streamrff.models.fit import gather, rows_for
from streamrff.models.prediction import named_errors
from streamrff.models.reports import drift_html
from streamrff.models.settings import Settings, make_settings
from streamrff.models.setup import choose_setups, no_rows_error
from streamrff.models.sketch import Sketch
from streamrff.models.sketcher import Sketcher
from streamrff.models.state import Setup, State
from streamrff.models.stream import gather_any

# A method with no target, to read rows for a model that has one.
_READING = Drift("auto", 1, True)


@dataclass(frozen=True)
class MMDTest:
    """The result of ``mmd_test``.

    Attributes
    ----------
    statistic : float
        The unbiased squared MMD, averaged over the bandwidths. It may be negative.
    pvalue : float
        At least 1 / (n_resamples + 1).
    bandwidths, statistics : tuples
        The kernels tried, and the squared MMD at each.
    n_samples : pair of int
    columns : DataFrame
        A row for each input column, the most changed first. "pvalue" is corrected for their
        number. Where it is 0.05 or less, "change" is "level", "spread", "shape", "gaps" or
        "categories". "size" is the largest change in the share of rows below a value, in some
        categories, or with gaps. "detail" has the figures before and after.

    Examples
    --------
    >>> import numpy as np, streamrff as sr
    >>> sr.mmd_test(np.eye(9), np.eye(9)[:7], n_resamples=9).n_samples
    (9, 7)
    """

    statistic: float
    pvalue: float
    bandwidths: tuple[Any, ...]
    statistics: tuple[float, ...]
    n_samples: tuple[int, int]
    columns: Any = field(default=None, kw_only=True, compare=False, repr=False)

    @property
    def distance(self) -> float:
        """The size of the difference. With many rows, even a tiny one is significant."""
        return math.sqrt(max(self.statistic, 0.0))

    def _repr_html_(self) -> str:
        return drift_html(self)


def mmd_test(
    X: Any,
    Y: Any,
    *,
    bandwidth: Any = "auto",
    n_frequencies: int = 1024,
    standardize: bool = True,
    n_resamples: int = 9999,
    sample_weight: tuple[Any, Any] = (None, None),
    missing: str = "raise",
    sample_dims: str | Sequence[str] | None = None,
    random_state: Any = None,
) -> MMDTest:
    """Test whether the rows of X and of Y come from one distribution, in one pass over each.

    Parameters
    ----------
    X, Y : anything that ``fit`` takes
        Independent rows in any order, or a time series in its own. X may be a fitted model, in
        place of its rows. It knows only each column's moments and categories, so the kernel is
        then linear, and the p-value is the smallest of the columns'. Either may be a ``Sketch``,
        and the kernel is then its own. Two must be ``like=`` each other.
    bandwidth : "auto", a number or one for each column
        "auto" tries four Gaussian kernels, and the p-value allows for that.
    n_frequencies, n_resamples : int
    standardize : bool
    sample_weight : pair
        X's weights and Y's, or None for either.
    missing, sample_dims, random_state
        As for every estimator.

    Examples
    --------
    >>> import numpy as np, streamrff as sr
    >>> X = np.random.default_rng(0).normal(size=(500, 2))
    >>> sr.mmd_test(X[:250], X[250:] + 1, random_state=0).pvalue < 0.01
    True

    References
    ----------
    Gretton et al. (2012), A kernel two-sample test.
    Holm (1979), A simple sequentially rejective multiple test procedure.
    """
    parameters = {
        "bandwidth": bandwidth,
        "n_frequencies": n_frequencies,
        "standardize": standardize,
    }
    parameters |= {"missing": missing, "sample_dims": sample_dims, "random_state": random_state}
    return compare(X, Y, parameters, n_resamples, sample_weight)[0]


def compare(
    X: Any,
    Y: Any,
    given: dict[str, Any],
    n_resamples: int = 9999,
    sample_weight: tuple[Any, Any] = (None, None),
) -> tuple[MMDTest, DriftReport]:
    """``given`` holds some of the settings of ``mmd_test``."""
    check_count("n_resamples", n_resamples)
    if not isinstance(sample_weight, tuple | list) or len(sample_weight) != 2:
        raise ValueError("sample_weight must be a pair: the weights of X and of Y, or None.")
    defaults: Any = mmd_test.__kwdefaults__
    model = make_settings("mmd_test", Drift, defaults | given, {})
    if isinstance(Y, Model) or (isinstance(X, Model) and sample_weight[0] is not None):
        raise TypeError("A model can only stand for X, and has its own weights.")
    if isinstance(X, Sketch) or isinstance(Y, Sketch):
        like = X if isinstance(X, Sketch) else Y
        sides = zip((X, Y), sample_weight, strict=True)
        return _of_sketches(*(_sketched(*side, like, model) for side in sides))
    if isinstance(X, Model):
        return _against_model(X._solved(), Y, sample_weight[1])
    data = (X, None, sample_weight[0]), (Y, None, sample_weight[1])

    if is_stream(X) or is_stream(Y):  # batches come once, so X alone sets the scales
        [(first, _)] = gather_any([model], data[0], [None])
        setup = _unbounded(first.setup)
        [(second, _)] = gather_any([model], data[1], [setup])
    else:
        rows = rows_for([model], *data[0], None)
        others = rows_for([model], *data[1], None, rows.grid)
        setup = _pooled_setup(model, rows, others)
        first, second = (gather([model], part, [setup])[0][0] for part in (rows, others))

    groups, bandwidths = (_groups(first, "X"), _groups(second, "Y")), setup.design.bandwidths
    squares = squared_mmd(*groups, len(bandwidths))
    rng = np.random.default_rng([setup.seed, 2])
    pvalue = two_sample_pvalue(*groups, len(bandwidths), n_resamples, rng)
    counts = first.summary.moments.n_samples, second.summary.moments.n_samples
    profiles = setup.design.profiles
    sums = (state.summary.values["columns"] for state in (first, second))
    before, after = (profiles.profile(one).discounted(design_effects(one.runs)) for one in sums)
    report = DriftReport(profiles, setup.grid, (before, after))
    figures = float(squares.mean()), pvalue, bandwidths, tuple(squares.tolist()), counts
    return MMDTest(*figures, columns=report.frame()), report


def _sketched(side: Any, weight: Any, like: Sketch, model: Settings) -> Sketch:
    """Rows get no noise for privacy, as only the result leaves here."""
    if isinstance(side, Model) or (isinstance(side, Sketch) and weight is not None):
        raise TypeError("A sketch has its own weights, and is compared with a sketch or with rows.")
    if isinstance(side, Sketch):
        return side
    sketcher = Sketcher(missing=model.missing, sample_dims=model.sample_dims)
    return sketcher.fit(side, sample_weight=weight, like=like).sketch_


def _of_sketches(first: Sketch, second: Sketch) -> tuple[MMDTest, DriftReport]:
    second._filled()
    setup, pair = first._setup, (first._filled(), first._matching(second))
    encoding, sides, noise = setup.encoding, [], []
    for rows in pair:
        moments = rows.moments
        effects = 1 + (0 if rows.memory is None else rows.memory / moments.weight_squared)
        noise.append(rows.noise * np.max(effects))
        effects += 2 * mean_noise(rows) / np.maximum(moments.variance, 1e-300) / rows.noise
        summary = Summary(moments, encoding.no_gaps(), {})
        profiles, profile = profile_of_summary(encoding, summary, None, effects)
        sides.append(profile)
    report = DriftReport(profiles, setup.grid, (sides[0], sides[1]))
    values, added = np.array([r.values for r in pair]), sum(r.added_variance for r in pair)
    pvalue = 2 * min(0.5, sketch_pvalue(values, np.array(noise), added), *report.changes.pvalue)
    square, width = first.mmd(second, debias=True) ** 2, pair[0].map.bandwidth or "auto"
    figures = square, float(pvalue), (width,), (square,), (first.n_samples, second.n_samples)
    return MMDTest(*figures, columns=report.frame()), report


def _against_model(state: State, Y: Any, weight: Any) -> tuple[MMDTest, DriftReport]:
    setup, summary = state.setup, state.summary
    if hasattr(setup.design, "map") and not state.n_passes:
        raise ValueError("This model was fitted to a sketch. Compare model.sketch_ with a new one.")
    profiles, before = profile_of_summary(
        setup.encoding, summary, state.settings.method.pseudo_samples(summary)
    )
    # Gaps are a change like any other, whatever the model would do with them.
    summarise = Summarise(profiles.encoding, "drop", {"columns": profiles})
    reader, total = dataclasses.replace(state.settings, method=_READING), summarise.zero()
    n_read = 0
    for batch in Y if is_stream(Y) else [Y]:
        X = batch[0] if is_stream(Y) and isinstance(batch, tuple) else batch
        rows = rows_for([reader], X, None, weight, setup)
        rows = dataclasses.replace(rows.select(setup.encoding.kinds), offset=n_read)
        n_read = (n_read + rows.n_positions) % 2**62
        with named_errors(state):
            total += summed(rows, summarise, name="drift")
    sums, gaps = total.values["columns"], summary.gaps
    # The order of the model's rows is not known, but is presumably like that of these.
    effects = design_effects(sums.runs)
    before, after = before.discounted(effects), profiles.profile(sums).discounted(effects)
    if not after.counts.any():
        raise no_rows_error(weighted=weight is not None, name="Y")
    has_no_land = setup.encoding.cells is None
    left_out = gaps.no_target + gaps.dropped * has_no_land
    unseen = left_out / (left_out + summary.moments.n_samples)
    report = DriftReport(profiles, setup.grid, (before, after), unseen)
    counts = summary.moments.n_samples, total.moments.n_samples + total.gaps.dropped * has_no_land
    square = linear_mmd(before, after, report.is_text)
    figures = square, float(report.changes.pvalue.min()), (math.inf,), (square,), counts
    return MMDTest(*figures, columns=report.frame()), report


def _pooled_setup(model: Settings, rows: Rows, others: Rows) -> Setup:
    """X's encoding, with frequencies from the pilots of both."""
    (setup,), drawn, _ = with_aligned(rows, lambda r, _: choose_setups([model], r, [None]))
    encoding = setup.encoding
    if encoding.rules is None and others.X.row_shape != rows.X.row_shape:
        raise ValueError(
            f"X has {rows.X.row_shape[0]} columns but Y has {others.X.row_shape[0]}. "
            "Give both the same columns."
        )
    other = with_aligned(others.select(encoding.kinds), lambda r, _: draw_pilot(r, setup.seed))
    if drawn is None or not len(other.block):
        raise no_rows_error(weighted=others.has_weights, name="Y")
    blocks: list[Block] = [encoding.encode(part.block, "drop")[0] for part in (drawn, other)]
    blocks = [block for block in blocks if len(block)]
    design = setup.design
    if blocks:
        X = np.vstack([block.X for block in blocks]).astype(np.float64)
        weight = np.concatenate([block.weights / block.weights.mean() for block in blocks])
        design = model.method.pooled(
            X, weight, encoding.indicators, np.random.default_rng(setup.seed)
        )
    profiles = ColumnProfiles.of(encoding, [drawn.block, other.block])
    return _unbounded(setup.with_design(dataclasses.replace(design, profiles=profiles)))


def _unbounded(setup: Setup) -> Setup:
    """The samples may well differ in range, which is no cause for the audit to warn."""
    baseline: Any = setup.baseline
    low, high = baseline.low - np.inf, baseline.high + np.inf
    return dataclasses.replace(setup, baseline=dataclasses.replace(baseline, low=low, high=high))


def _groups(state: State, name: str) -> Groups:
    groups = state.summary.values["groups"].independent(len(state.design.bandwidths))
    if len(groups.weights) < 2:
        raise ValueError(f"{name} has too few rows for a test: {state.summary.moments.n_samples}.")
    return groups
