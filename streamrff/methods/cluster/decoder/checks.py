"""Whether a decoded sketch can be trusted, and the cure when it cannot."""

import numpy as np

from streamrff.methods.cluster.decoder.recovery import Recovery
from streamrff.methods.cluster.private.allowances import drowning_warnings
from streamrff.methods.cluster.sketch_map import RowSketch

FEWEST_PER_UNKNOWN = 2  # times k (d + 2) frequencies: below this, decoding mostly fails
MOST_FREQUENCIES = 16384  # of an automatic sketch
_UNEXPLAINED = 0.2  # share of the one-Gaussian loss; sound fits of real data leave up to 0.1
_ABOVE_NOISE = 4.0
_FLAT = 0.05  # mean 1 - |z|^2 below which a sketch holds little but the mean and covariance
_LOST_VARIANCE = 0.1  # of the squared error within clusters
_WORSE = 1.05  # than the pilot's rough clusters, which a sound decoding beats
# A sound decoding leaves a little weight between tight clusters, and so overstates their error: by
# up to this share of the variance, or of the error itself.
_STRAY_VARIANCE, _MOST_STRAY = 0.005, 0.25
_LEAST_FILL = 1 / 50  # of a column's bounds: a smaller deviation is about the finest wavelength
_SAME_VARIANCE = 1.1  # rows whose variance differs by more are not like the pilot's
# Rows this far beyond the pilot's, with no more than this share of the weight, are stray outliers.
_STRAY_REACH, _STRAY_SHARE = 4.0, 2e-4


def sampled_warnings(sketch: RowSketch, n_clusters: int) -> list[str]:
    """For a fit that had a sample too. Its result is sound, but ``sketch_`` will not decode."""
    m, r = sketch.map.frequencies.shape
    if m >= min(FEWEST_PER_UNKNOWN * n_clusters * (r + 2), MOST_FREQUENCIES):
        return []
    return [f"{_size_warnings(sketch, n_clusters)[0]} This fit rests on its sample of rows."]


def _size_warnings(sketch: RowSketch, n_clusters: int) -> list[str]:
    m, r = sketch.map.frequencies.shape
    if m < FEWEST_PER_UNKNOWN * n_clusters * (r + 2):
        return [
            f"The sketch is too small: {m:,} frequencies cannot determine {n_clusters} clusters "
            f"in {r} dimensions. Sketch again with n_frequencies={4 * n_clusters * (r + 2)}, or "
            f"with max_clusters={n_clusters} and an automatic size."
        ]
    if n_clusters > sketch.map.max_clusters:
        return [
            f"The sketch may be too small or too coarse for {n_clusters} clusters: it was made "
            f"for {sketch.map.max_clusters}. Sketch again with max_clusters={n_clusters}."
        ]
    return []


def decoding_warnings(
    sketch: RowSketch, recovery: Recovery, n_clusters: int, within: float
) -> list[str]:
    """For a fit from the sketch alone. ``within`` is its mean squared error."""
    if too_small := _size_warnings(sketch, n_clusters):
        return too_small
    if hidden := drowning_warnings(sketch, n_clusters) or _bounds_warnings(sketch):
        return hidden
    moments, mixture = sketch.coordinates, recovery.mixture
    if not np.any(moments.high > moments.low):
        return []
    automatic = sketch.map.bandwidth is None
    power = np.abs(sketch.values) ** 2

    spread = mixture.variances + (mixture.means - moments.mean) ** 2
    lost = abs(float((mixture.weights @ spread - moments.variance).sum()))
    lost_rows = lost > _LOST_VARIANCE * within + 1e-3 * moments.variance.sum()
    lost_rows = lost_rows and not sketch.noised  # whose rows were clipped, and variance is noisy
    beyond = max(-moments.low.min(), moments.high.max()) / (sketch.map.pilot_reach or 1.0)
    if lost_rows and beyond > 2:
        return _stray_warnings(sketch, n_clusters) or [
            f"The pilot missed some rows, which lie {beyond:.3g} times further out than any it "
            "saw, and the sketch does not locate them. Fit on the rows themselves, shuffle them, "
            "or sketch with like= a sketch that has seen such rows."
        ]

    unexplained = recovery.loss > max(
        _UNEXPLAINED * recovery.baseline, _ABOVE_NOISE * recovery.noise
    )
    if not automatic and np.mean(1 - power) < _FLAT:
        problem = "The bandwidth is too wide for the sketch to tell clusters apart."
    elif not automatic and np.mean(power) < _ABOVE_NOISE * recovery.noise + sketch.added_variance:
        problem = "The bandwidth is so narrow that the sketch holds only noise."
    elif unexplained:
        problem = (
            f"The fit does not explain the sketch: its residual is "
            f"{np.sqrt(recovery.loss / recovery.noise):.3g} times the noise floor. The sketch may "
            "be too small, or the data may have many more clusters than were asked for."
        )
    elif lost_rows and lost > 3 * _LOST_VARIANCE * within:
        problem = "The fit does not account for the rows' variance, so it has misplaced far rows."
    else:
        return []
    cure = "a larger max_clusters or n_frequencies" if automatic else "bandwidth='auto'"
    return [f"{problem} Sketch again with {cure}, or fit on the rows themselves."]


def pilot_warnings(sketch: RowSketch, n_clusters: int, seen: float, unseen: float) -> list[str]:
    """A decoding can explain the sketch and still be wrong. The pilot's own k-means shows that.

    Its mean squared error is ``seen`` in the sketch's directions, and ``unseen`` in the others.
    """
    costs, moments = sketch.map.pilot_costs, sketch.coordinates
    if costs is None or n_clusters > len(costs) or not costs[0]:
        return []
    if strays := _stray_warnings(sketch, n_clusters):
        return strays
    reachable, variance = float(costs[n_clusters - 1]), _total_variance(sketch)
    alike = 1 / _SAME_VARIANCE < variance / costs[0] < _SAME_VARIANCE
    noise = min(_STRAY_VARIANCE * variance, _MOST_STRAY * reachable) + 1e-12 * variance
    if not alike or seen + unseen <= _WORSE * reachable + noise:
        return []
    cause = "The decoder has not resolved their shapes"
    if unseen > seen:
        cause = f"They differ in more than the sketch's {len(moments.low)} directions"
    return [
        f"These clusters have about {(seen + unseen) / max(reachable, 1e-12 * variance):.3g} times "
        f"the squared error that k-means reached on the sketch's pilot. {cause}, unless the rows "
        "have changed since. Fit on the rows themselves."
    ]


def _stray_warnings(sketch: RowSketch, n_clusters: int) -> list[str]:
    """The moments alone show these rows, whatever the decoder made of them."""
    costs, moments = sketch.map.pilot_costs, sketch.coordinates
    if costs is None or n_clusters > len(costs) or not costs[0]:
        return []
    furthest = max(-moments.low.min(), moments.high.max())
    excess = _total_variance(sketch) - _SAME_VARIANCE * costs[0]
    most = _STRAY_SHARE * furthest**2 * len(moments.low)
    far = furthest > _STRAY_REACH * sketch.map.pilot_reach
    if not (far and _LOST_VARIANCE * costs[n_clusters - 1] < excess < most):
        return []
    return [
        f"The pilot missed a few rows, which lie {furthest / sketch.map.pilot_reach:.3g} times "
        "further out than any it saw. The sketch locates them poorly, so they may draw centres "
        "from the other clusters. Fit on the rows themselves, or remove such rows."
    ]


def _bounds_warnings(sketch: RowSketch) -> list[str]:
    if (box := sketch.map.box) is None or sketch.map.bandwidth is not None:
        return []
    shares = np.sqrt(sketch.moments.variance) / (box.high - box.low)
    if not len(narrow := np.flatnonzero((shares > 0) & (shares < _LEAST_FILL) & ~box.indicators)):
        return []
    return [
        f"The design's bounds are over {1 / _LEAST_FILL:.0f} standard deviations wide in the "
        f"encoded columns {narrow.tolist()[:12]}, so the sketch cannot resolve clusters there. If "
        "those columns matter, make a design with tighter bounds."
    ]


def _total_variance(sketch: RowSketch) -> float:
    return float(np.sum(sketch.moments.variance / sketch.map.metric.scaling.scale**2))
