"""From a pilot to the frequencies of a sketch."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from streamrff.core.blocks import Pilot
from streamrff.core.kernels import Gaussian
from streamrff.core.records import record
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.core.samplers import draw_features
from streamrff.core.scaling import Scaling, fit_scaling, robust_moments, weighted_quantiles
from streamrff.methods.cluster.coarsening import coarsened
from streamrff.methods.cluster.coreset import CoresetPlan
from streamrff.methods.cluster.decoder.checks import FEWEST_PER_UNKNOWN, MOST_FREQUENCIES
from streamrff.methods.cluster.decoder.fit import top_frequency
from streamrff.methods.cluster.geometry import Geometry, unit_rows, weighted
from streamrff.methods.cluster.kmeans import Clustering, kmeans
from streamrff.methods.cluster.microclusters import MicroClusters
from streamrff.methods.cluster.mixture import MOST_FULL_COLUMNS
from streamrff.methods.cluster.partition import Partition, WeightedPoints
from streamrff.methods.cluster.private.mechanism import Budget
from streamrff.methods.cluster.sketch_map import UNRESOLVED, SketchMap

# Times k (d + 2). Decoding starts to succeed at 2, and is reliable from 3.
_FREQUENCIES_PER_UNKNOWN = 4
_FEWEST_FREQUENCIES = 384
_MOST_FREQUENCY_VALUES = 2**22  # of a single-scale sketch of wide rows: 32 MB
# Wider rows are sketched in the span of the pilot's centres, where the means differ.
_WIDEST, _NARROWEST_SPAN = 48, 16
_TOP = 1.7  # over a cluster's spread: its phasor keeps a quarter of its size
# The pilot can judge a decoding if it has this many rows a cluster, up to this many clusters.
_FEWEST_JUDGED, _MOST_JUDGED = 30, 512
# In so few columns the frequencies lie on a spiral, with the steps of the golden or plastic ratio.
_SPIRAL_STEPS = {2: [0.6180339887], 3: [0.7548776662, 0.5698402910]}
_USUAL_SPAN = 5.0  # of a band, as the logarithm of its ends' ratio; a wider one gets more
_GUARD = 100.0  # the lowest frequency resolves rows this many times beyond the pilot's furthest
# A compact sketch has this share of the usual frequencies, and is designed on this many rows.
_COMPACT_SHARE, _COMPACT_ROWS = 0.625, 2048
# k-means of four micro-clusters a cluster is within 1% of that of the rows, on word embeddings.
_FEWEST_MICRO, _MICRO_PER_CLUSTER, _ROWS_PER_MICRO = 128, 4, 16


@dataclass(frozen=True)
class SketchSettings:
    max_clusters: int
    n_frequencies: int | None = None
    bandwidth: float | tuple[float, ...] | None = None
    sampling: str = "auto"
    standardize: bool = False
    cosine: bool = False
    covariances: bool = False  # a mixture's full covariances are to be decoded too
    compact: bool = False  # the quickest sketch that still decodes, as it is only a by-product


class _Band(NamedTuple):
    size: float  # in frequencies
    start: float
    stop: float
    power: int = 0  # the radius to this power is uniform; for 0, its logarithm


@record
class SketchDesign:
    map: SketchMap
    coreset: CoresetPlan | None = None  # never in a sketch
    budget: Budget | None = None  # for whoever sketches with a public design and gives none

    @property
    def identity(self) -> Any:
        return self.map, self.coreset


def frequencies_for(n_clusters: int, n_directions: int, covariances: bool = False) -> int:
    """The automatic size of a sketch, in whole vector registers."""
    wanted = _FREQUENCIES_PER_UNKNOWN * n_clusters * (n_directions + 2)
    if covariances and n_directions <= MOST_FULL_COLUMNS:
        wanted += n_clusters * n_directions**2
    return int(np.clip(-(-wanted // 64) * 64, _FEWEST_FREQUENCIES, MOST_FREQUENCIES))


def clusters_for(n_frequencies: int, n_columns: int) -> int:
    """The most clusters that a sketch of a given size is likely to decode."""
    return int(np.clip(n_frequencies // (2 * (min(n_columns, _WIDEST) + 2)), 1, 100))


def can_decode(n_clusters: int, n_columns: int) -> bool:
    """Whether the largest automatic sketch has enough frequencies."""
    return FEWEST_PER_UNKNOWN * n_clusters * (min(n_columns, _WIDEST) + 2) <= MOST_FREQUENCIES


def design_sketch(pilot: Pilot, settings: SketchSettings, rng: np.random.Generator) -> SketchMap:
    """Cluster the pilot roughly, and choose frequencies for the lengths that this shows."""
    _require_room(settings, pilot)
    if settings.compact and pilot.X.shape[1] > _WIDEST:
        some = slice(None, None, max(1, len(pilot.X) // _COMPACT_ROWS))
        pilot = replace(pilot, X=pilot.X[some], weight=pilot.weight[some])
    X = unit_rows(pilot.X) if settings.cosine else pilot.X
    scaling = fit_scaling(
        X, pilot.weight, standardize=settings.standardize, indicators=pilot.indicators
    )
    scaling = scaling if settings.standardize else weighted(scaling, pilot.column_weights)
    U = scaling(X)
    # Work near 1, so that squares neither overflow nor vanish.
    size = float(np.abs(U).max()) or 1.0
    points, k = (
        WeightedPoints.of(U / size, pilot.weight / pilot.weight.sum()),
        settings.max_clusters,
    )
    # Drawn first, so that the settings and the seed fix these frequencies, whatever the rows.
    given = settings.bandwidth and _single_scale(settings.bandwidth, settings, scaling, rng)
    rough = kmeans(points, min(k + k // 4 + 1, len(points)), rng, rough=True)
    basis = None if settings.bandwidth else _basis(points, rough, settings, rng)
    V, centers = (X if basis is None else X @ basis for X in (points.X, rough.centers.points))
    if settings.bandwidth is None:
        usual = frequencies_for(k, V.shape[1], settings.covariances)
        usual = round(_COMPACT_SHARE * usual) if settings.compact and V.shape[1] > 8 else usual
        bands = _bands(V, points.weight, centers, rough.labels, usual)
        wanted = min(64 * round(sum(band.size for band in bands) / 64), MOST_FREQUENCIES)
        m, iid = settings.n_frequencies or wanted, settings.sampling == "iid"
        W = _draw(bands, m, V.shape[1], iid, rng)
    else:
        W = np.asarray(given) * size

    top = top_frequency(W)
    unit, reach = size / top, top * float(np.abs(V).max())
    metric = Geometry(Scaling(scaling.center, scaling.scale * unit), settings.cosine)
    costs = _reachable_costs(points, rough) * top**2
    sketch_map = SketchMap(
        metric, unit, basis, W / top, k, settings.standardize, settings.bandwidth, reach, costs
    )
    if settings.bandwidth is not None:
        return sketch_map
    micro = _microclusters(
        sketch_map, points.X * top, points.weight, rough.centers.points * top, rng
    )
    return replace(sketch_map, micro=micro)


def _microclusters(
    sketch_map: SketchMap,
    U: np.ndarray,
    weight: np.ndarray,
    centers: np.ndarray,
    rng: np.random.Generator,
) -> MicroClusters | None:
    """Only if the frequencies miss something. They are cut from the clusters of ``centers``."""
    if sketch_map.is_projected:
        places = MicroClusters(sketch_map.basis, np.ones(1), np.empty(0), np.empty(0))
    else:
        spread = robust_moments(U, weight)[1]
        if not np.any((spread > 0) & (spread < UNRESOLVED)):
            return None
        places = MicroClusters(None, np.where(spread > 0, spread, 1), np.empty(0), np.empty(0))
    wanted = max(_FEWEST_MICRO, _MICRO_PER_CLUSTER * sketch_map.max_clusters)
    if (count := min(wanted, len(U) // _ROWS_PER_MICRO)) < len(centers):
        return None
    points = WeightedPoints.of(places.place(U), weight)
    run = kmeans(points, count, rng, start=places.place(centers), rough=True)
    few, offsets = np.bincount(run.labels, minlength=count) < FEWEST_ROWS, run.offsets(points)
    costs = np.bincount(run.labels, weight * (offsets**2).sum(axis=1), count)
    radii = np.where(few, run.cost, costs / np.maximum(run.mass, 1e-300))
    return replace(places, anchors=coarsened(run.centers.points, few, offsets), radii=radii)


def _reachable_costs(points: WeightedPoints, rough: Clustering) -> np.ndarray:
    """For 1, 2, ... clusters, by merging the rough ones. It allows for their fit to the pilot."""
    n_rows, k = 1 / float(points.weight @ points.weight), len(rough.centers)
    if not _FEWEST_JUDGED * k <= n_rows or k > _MOST_JUDGED:
        return np.empty(0)
    means = Partition(WeightedPoints.of(rough.centers.points, rough.mass), rough.centers.points)
    means.add(np.flatnonzero(rough.mass))
    within = float(points.weight @ (rough.offsets(points) ** 2).sum(axis=1))
    costs = np.cumsum([within, *(means.merge() for _ in range(k - 1))])[::-1]
    return costs * (1 + 2 * np.arange(1, k + 1) / n_rows)


def _require_room(settings: SketchSettings, pilot: Pilot) -> None:
    d = pilot.X.shape[1] if settings.bandwidth is not None else min(pilot.X.shape[1], _WIDEST)
    each = 1200 + 24 * d  # bytes for each frequency: its copies, and a tile of its phases
    if (m := settings.n_frequencies or 0) * each > pilot.memory:
        raise ValueError(
            f"n_frequencies={m:,} needs {m * each / 1e9:,.1f} GB in each task, which may use "
            f"{pilot.memory / 1e9:,.1f} GB. Use at most {pilot.memory // each:,}, or 'auto'."
        )


def _single_scale(
    bandwidth: float | tuple[float, ...],
    settings: SketchSettings,
    scaling: Scaling,
    rng: np.random.Generator,
) -> np.ndarray:
    d = len(scaling.center)
    automatic = min(frequencies_for(settings.max_clusters, d), _MOST_FREQUENCY_VALUES // d)
    m = settings.n_frequencies or max(automatic, 64)
    kernel = Gaussian(bandwidth)
    return draw_features(kernel, scaling, 2 * m, settings.sampling, rng).frequencies


def _basis(
    points: WeightedPoints, rough: Clustering, settings: SketchSettings, rng: np.random.Generator
) -> np.ndarray | None:
    """Directions to sketch in, where the columns themselves would not serve."""
    d = points.X.shape[1]
    if d <= MOST_FULL_COLUMNS:
        return None
    offsets = rough.offsets(points)
    lengths = np.linalg.norm(offsets, axis=1)
    offsets *= (np.sqrt(points.weight) / np.where(lengths > 0, lengths, 1))[:, None]
    if d <= _WIDEST:
        # The decoder's components are diagonal here, so turn to the clusters' own axes, if any.
        scatter = offsets.T @ offsets + 1e-12 * np.eye(d)
        gain = np.log(np.diag(scatter)).sum() - np.linalg.slogdet(scatter)[1]
        return np.linalg.eigh(scatter)[1] if gain > 0.05 * d else None

    k = settings.max_clusters
    rank = int(np.clip(k if settings.compact else 2 * k, _NARROWEST_SPAN, _WIDEST))
    # The fourth root gives light clusters a say. Spare directions go to the widest spread within
    # clusters, along which the rough centres are least sure.
    between = rough.centers.points * rough.mass[:, None] ** 0.25
    span = np.linalg.svd(between, full_matrices=False)[2][:rank].T
    spare = rng.standard_normal((d, rank - span.shape[1]))
    for _ in range(3 if spare.size else 0):
        spare = np.linalg.qr(offsets.T @ (offsets @ spare))[0]
    return np.linalg.qr(np.hstack([span, spare]))[0]


def _bands(
    V: np.ndarray, weight: np.ndarray, centers: np.ndarray, labels: np.ndarray, m: int
) -> list[_Band]:
    """Radii for every length from a cluster's spread to beyond the furthest row.

    The sizes sum to ``m``, or to more where those lengths are unusually far apart. Lengths are
    per direction, as a phasor of radius r turns by r |x| / sqrt(d) along x.
    """
    distance, spread = (np.sqrt((part**2).mean(axis=1)) for part in (V, V - centers[labels]))
    furthest = float(distance.max()) or 1.0
    bulk = float(weighted_quantiles(distance, weight, [0.9])[0]) or furthest
    # Where most rows repeat, the clusters have no spread: resolve a small part of the whole.
    within = float(weighted_quantiles(spread, weight, [0.5])[0])
    high = _TOP / (within if within > 1e-7 * bulk else bulk / 10)
    low = min(0.7 / bulk, high / 4)
    tail = min(0.3 / furthest, low / 2)
    # The search for clusters happens at the scale of the gaps between them.
    gaps = np.sort(cdist(centers, centers), axis=1)[:, :2].max(axis=1) / math.sqrt(V.shape[1])
    between = float(np.clip(5 / (np.quantile(gaps, 0.7) or bulk), 4 * low, high))
    for_far_rows = 8 * (V.shape[1] + 2) * max(math.log(low / tail) - _USUAL_SPAN, 0)
    # In few columns the frequencies can cover their whole ball. Clusters that lie in a regular
    # pattern show at only a few places in it.
    even = m / 4 if V.shape[1] in _SPIRAL_STEPS else 0
    return [
        _Band(m / 16, tail / _GUARD, tail),
        _Band(m / 8 + for_far_rows, tail, low),
        _Band(m * 9 / 16 * max(math.log(high / low) / _USUAL_SPAN, 1) - even / 2, low, high),
        _Band(m / 4 - even / 2, low, between, 1),
        *([_Band(even, low, high, V.shape[1])] if even else []),
    ]


def _draw(bands: list[_Band], m: int, d: int, iid: bool, rng: np.random.Generator) -> np.ndarray:
    """Uniform directions, with radii from the bands in proportion to their sizes."""
    levels = rng.random(m) if iid else rng.permutation((np.arange(m) + rng.random(m)) / m)
    levels *= sum(band.size for band in bands)
    radii, below = np.empty(m), 0.0
    for size, start, stop, power in bands:
        t = np.clip((levels - below) / size, 0, 1)
        ratio = start / stop
        drawn = stop * ((t + (1 - t) * ratio**power) ** (1 / power) if power else ratio ** (1 - t))
        radii, below = np.where(levels >= below, drawn, radii), below + size

    if d in _SPIRAL_STEPS and not iid:
        return _spiral(np.argsort(np.argsort(levels)), d, rng) * radii[:, None]
    normals = rng.standard_normal((math.ceil(m / d), d, d))
    directions = (normals if iid else np.linalg.qr(normals)[0]).reshape(-1, d)[:m]
    return directions * (radii / np.linalg.norm(directions, axis=1))[:, None]


def _spiral(ranks: np.ndarray, d: int, rng: np.random.Generator) -> np.ndarray:
    """Directions in two or three columns, such that any run of ranks is spread evenly.

    They lie in half of the sphere, as w and -w say the same.
    """
    turn, *height = ((np.outer(ranks, _SPIRAL_STEPS[d]) + rng.random(d - 1)) % 1).T
    if not height:
        return np.column_stack([np.cos(np.pi * turn), np.sin(np.pi * turn)])
    ring = np.sqrt(1 - height[0] ** 2)
    return np.column_stack(
        [ring * np.cos(2 * np.pi * turn), ring * np.sin(2 * np.pi * turn), *height]
    )
