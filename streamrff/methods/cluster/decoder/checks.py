"""Whether a decoded sketch can be trusted. One that cannot is refused, with the cure."""

import numpy as np

from streamrff.backends.cpu.nearest import cluster_sums
from streamrff.core.scaling import weighted_quantiles
from streamrff.methods.cluster.cluster_count import ClusterChoice
from streamrff.methods.cluster.decoder.recovery import Recovery
from streamrff.methods.cluster.mixture import Mixture
from streamrff.methods.cluster.private.noise_correction import drowning
from streamrff.methods.cluster.sketch_map import RowSketch

FEWEST_PER_UNKNOWN = 2  # times k (d + 2) frequencies: below this, decoding mostly fails
MOST_FREQUENCIES = 16384  # of an automatic sketch
_UNEXPLAINED = 0.2  # share of the one-Gaussian loss; sound fits of real data leave up to 0.1
_ABOVE_NOISE = 4.0
_FLAT = 0.05  # mean 1 - |z|^2 below which a sketch holds little but the mean and covariance
_LOST_VARIANCE = 0.1  # of the squared error within clusters
# Times that error. A far component that is a little wide adds variance, and moves no centre: on the
# adult table, centres were about 3% off up to 1.9 times, and 20% or more worse from 3.
_MOST_LOST, _MOST_ADDED = 0.3, 2.5
_VARIANCE_SLACK = 3e-4  # of the variance: sound decodings of lone far rows miss it by half of that
# Shares of the error of the pilot's rough clusters, which a sound decoding beats: the most that one
# may add, and the most that rows which have spread since may add to that.
_WORSE, _SPREAD = 0.15, 0.1
_OUTLINED = 0.1  # of that error: a decoding this near has found the clusters' outline
# A sound decoding leaves a little weight between tight clusters, and so overstates their error: by
# up to this share of the variance, or of the error itself.
_STRAY_VARIANCE, _MOST_STRAY = 0.005, 0.25
_LEAST_FILL = 1 / 50  # of a column's bounds: a smaller deviation is about the finest wavelength
_SAME_VARIANCE = 1.1  # rows whose variance differs by more are not like the pilot's
# Rows this far beyond the pilot's, with no more than this share of the weight, are stray outliers.
_STRAY_REACH, _STRAY_SHARE = 4.0, 2e-4
_UNSEEN = 0.003  # of the variance: a squared shift of the mean that a pilot's noise cannot explain
_HOPELESS = 4.0  # times the noise at which a private sketch's clusters are a fifth worse
# A micro-cluster this far from its anchor, in squared radii, is of other rows than the pilot's.
# Those may hide this share of the error. With under this share of the weight, they are a long tail.
_DISPLACED, _HIDDEN, _TAIL_WEIGHT = 0.5, 0.02, 0.02


def check_size(sketch: RowSketch, n_clusters: int) -> list[str]:
    """Before decoding. Gives what the user must judge of a private sketch."""
    m, r = sketch.map.frequencies.shape
    if m < FEWEST_PER_UNKNOWN * n_clusters * (r + 2):
        raise ValueError(
            f"The sketch is too small: {m:,} frequencies cannot determine {n_clusters} clusters "
            f"in {r} dimensions. Sketch again with n_frequencies={4 * n_clusters * (r + 2)}, or "
            f"with max_clusters={n_clusters} and an automatic size."
        )
    if (excess := drowning(sketch, n_clusters)) <= 1:
        return _bounds_warnings(sketch)
    drowned = (
        f"The noise for privacy drowns the signal: {n_clusters} clusters in {r} columns need about "
        f"{excess:.2g} times as many rows as these {sketch.moments.n_samples:,}, or as large an "
        "epsilon. Sketch more rows at once, or ask for fewer clusters."
    )
    if excess > _HOPELESS:
        raise ValueError(drowned)
    return [drowned]


def scatter(V: np.ndarray, weight: np.ndarray, labels: np.ndarray) -> float:
    """The mean squared distance of points to the mean of their cluster."""
    mass, sums = cluster_sums(V, weight, labels, labels.max() + 1)
    return float(weight @ ((V - sums[labels] / mass[labels, None]) ** 2).sum(axis=1) / mass.sum())


def check_decoding(
    sketch: RowSketch, recovery: Recovery, n_clusters: int, within: float
) -> list[str]:
    """``within`` is the mean squared error of ``n_clusters``, in the sketch's directions."""
    if known := check_size(sketch, n_clusters):
        return known
    moments, mixture = sketch.coordinates, recovery.mixture
    if not np.any(moments.high > moments.low):
        return []
    automatic, power = sketch.map.bandwidth is None, np.abs(sketch.values) ** 2
    reachable = _reachable(sketch, n_clusters)
    _check_strays(sketch, n_clusters)
    _check_unseen_shift(sketch)

    spread = mixture.variances + (mixture.means - moments.mean) ** 2
    lost = float((moments.variance - mixture.weights @ spread).sum())
    lost_rows = abs(lost) > _LOST_VARIANCE * within + _VARIANCE_SLACK * moments.variance.sum()
    lost_rows = lost_rows and not sketch.noised  # whose rows were clipped, and variance is noisy
    beyond = max(-moments.low.min(), moments.high.max()) / (sketch.map.pilot_reach or 1.0)
    if lost_rows and beyond > 2:
        raise ValueError(
            f"The pilot missed some rows, which lie {beyond:.3g} times further out than any it "
            "saw, and the sketch does not locate them. Fit on the rows themselves, shuffle them, "
            "or sketch with like= a sketch that has seen such rows."
        )

    unexplained = recovery.loss > max(
        _UNEXPLAINED * recovery.baseline, _ABOVE_NOISE * recovery.noise
    )
    # A few clusters of finely structured rows need only their outline, which the pilot confirms.
    outlined = reachable is not None and abs(within / reachable - 1) < _OUTLINED
    if not automatic and np.mean(1 - power) < _FLAT:
        problem = "The bandwidth is too wide for the sketch to tell clusters apart."
    elif not automatic and np.mean(power) < _ABOVE_NOISE * recovery.noise + sketch.added_variance:
        problem = "The bandwidth is so narrow that the sketch holds only noise."
    elif unexplained and not outlined:
        problem = (
            f"The fit does not explain the sketch: its residual is "
            f"{np.sqrt(recovery.loss / recovery.noise):.3g} times the noise floor. The sketch may "
            "be too small, or the data may have many more clusters than were asked for."
        )
    elif lost_rows and not -_MOST_ADDED * within <= lost <= _MOST_LOST * within:
        problem = "The fit does not account for the rows' variance, so it has misplaced far rows."
    else:
        return []
    cure = "a larger max_clusters or n_frequencies" if automatic else "bandwidth='auto'"
    raise ValueError(f"{problem} Sketch again with {cure}, or fit on the rows themselves.")


def check_against_pilot(sketch: RowSketch, n_clusters: int, within: float) -> None:
    """A decoding can explain the sketch and still be wrong. The pilot's own k-means shows that."""
    if (reachable := _reachable(sketch, n_clusters)) is None:
        return
    variance = _total_variance(sketch)
    cost = within + max(variance - sketch.coordinates.variance.sum(), 0)
    noise = min(_STRAY_VARIANCE * variance, _MOST_STRAY * reachable) + 1e-12 * variance
    grown = np.clip(variance - _pilot_cost(sketch, 1), 0, _SPREAD * reachable)
    if cost > (1 + _WORSE) * reachable + grown + noise:
        raise ValueError(
            f"These clusters have about {cost / reachable:.3g} times the squared error that "
            "k-means reached on the sketch's pilot. Fit on the rows themselves or, if they have "
            "changed since, sketch them with a new design."
        )


def check_choice(sketch: RowSketch, mixture: Mixture, choice: ClusterChoice, k: int) -> None:
    """Groups much finer than a sketch was made for blur into one, or into a score with no peak."""
    if k == 1:
        W, offsets = sketch.map.frequencies, mixture.means - sketch.coordinates.mean
        parts = mixture.covariances + offsets[:, :, None] * offsets[:, None]
        spread = (W @ np.tensordot(mixture.weights, parts, 1) * W).sum(axis=1)
        gaps = sketch.values - np.exp(1j * W @ sketch.coordinates.mean - spread / 2)
        if np.mean(np.abs(gaps) ** 2) <= _ABOVE_NOISE * (sketch.noise + sketch.added_variance):
            return  # they are one Gaussian
    elif choice.distinct and k == choice.n_clusters[choice.score.argmax()]:
        return
    raise ValueError(
        f"n_clusters='auto' cannot tell from this sketch whether the rows have no distinct groups, "
        f"or many more than the {sketch.map.max_clusters} that it was made for. Fit on the rows "
        f"themselves, sketch again with a larger max_clusters, or give a number: {k} looks best at "
        "this coarseness."
    )


def check_microclusters(sketch: RowSketch) -> float:
    """Rows of a new kind take over some of them. Two kinds in one cannot be told apart.

    Nor can the rows of a long tail, which is not refused. Gives the mean squared error so hidden.
    """
    assert sketch.map.micro is not None and sketch.micro is not None
    places, filled, gaussians = sketch.map.micro, sketch.micro.counts > 0, sketch.micro.gaussians()
    moves = ((places.place(gaussians.means) - places.anchors[filled]) ** 2).sum(axis=1)
    displaced = moves > _DISPLACED * np.maximum(places.radii[filled], np.median(places.radii))
    variances, weights = gaussians.variances, gaussians.weights
    usual = weighted_quantiles(variances, np.where(displaced, 1e-9, 1.0), [0.5])[0]
    hidden = (weights * displaced) @ np.maximum(variances - usual, 0).sum(axis=1)
    is_tail = weights[displaced].sum() <= _TAIL_WEIGHT
    if not is_tail and hidden > _HIDDEN * (weights @ variances.sum(axis=1)):
        raise ValueError(
            f"{weights[displaced].sum():.1%} of the weight is in rows unlike those that the "
            "sketch's design was made from, and its directions do not tell them apart. Fit on the "
            "rows themselves, or sketch again like= a sketch that has seen such rows."
        )
    return float(hidden)


def _reachable(sketch: RowSketch, n_clusters: int) -> float | None:
    """The mean squared error of k-means on the pilot, if the rows are like the pilot's."""
    cost, variance = _pilot_cost(sketch, n_clusters), _total_variance(sketch)
    alike = cost and 1 / _SAME_VARIANCE < variance / _pilot_cost(sketch, 1) < _SAME_VARIANCE
    return cost if alike else None


def _pilot_cost(sketch: RowSketch, n_clusters: int) -> float:
    """0 where the pilot could not tell."""
    if (costs := sketch.map.pilot_costs) is None or n_clusters > len(costs):
        return 0.0
    return max(float(costs[n_clusters - 1]), 1e-12 * float(costs[0]))


def _check_strays(sketch: RowSketch, n_clusters: int) -> None:
    """The moments alone show these rows, whatever the decoder made of them."""
    cost, moments = _pilot_cost(sketch, n_clusters), sketch.coordinates
    furthest = max(-moments.low.min(), moments.high.max())
    excess = _total_variance(sketch) - _SAME_VARIANCE * _pilot_cost(sketch, 1)
    most = _STRAY_SHARE * furthest**2 * len(moments.low)
    far = furthest > _STRAY_REACH * sketch.map.pilot_reach
    if far and 0 < _LOST_VARIANCE * cost < excess < most:
        raise ValueError(
            f"The pilot missed a few rows, which lie {furthest / sketch.map.pilot_reach:.3g} times "
            "further out than any it saw. The sketch locates them poorly, so they would draw "
            "centres from the other clusters. Fit on the rows themselves, or remove such rows."
        )


def _check_unseen_shift(sketch: RowSketch) -> None:
    """A new group of wide rows moves their mean from the pilot's, which is the origin."""
    if not (sketch.map.is_projected and _pilot_cost(sketch, 1)):
        return
    mean = sketch.map.metric.scaling(sketch.moments.mean)
    if mean @ mean - np.sum(sketch.map.project(mean) ** 2) > _UNSEEN * _total_variance(sketch):
        raise ValueError(
            f"The rows have moved outside the {len(sketch.coordinates.mean)} directions of the "
            "sketch's design, so it cannot locate their clusters. Fit on the rows themselves, or "
            "sketch again with a design made from rows of every kind."
        )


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
