"""From a pilot to the frequencies of a sketch, and to the plan of the sample beside it."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from streamrff.backends.cpu.nearest import cluster_sums
from streamrff.core.blocks import Pilot
from streamrff.core.kernels import Gaussian
from streamrff.core.records import record
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.core.samplers import draw_features
from streamrff.core.scaling import Scaling, fit_scaling, robust_moments, weighted_quantiles
from streamrff.methods.cluster.cell_moments import CellMap
from streamrff.methods.cluster.cells import weighted
from streamrff.methods.cluster.centers import Centers
from streamrff.methods.cluster.coarsening import coarsened, coarsened_centers
from streamrff.methods.cluster.coreset import CoresetPlan
from streamrff.methods.cluster.decoder.checks import FEWEST_PER_UNKNOWN, MOST_FREQUENCIES
from streamrff.methods.cluster.decoder.fit import top_frequency
from streamrff.methods.cluster.lloyd import Clustering, Points, assign, centroids, lloyd
from streamrff.methods.cluster.mixture import MOST_FULL_COLUMNS, Shape
from streamrff.methods.cluster.private.mechanism import Budget
from streamrff.methods.cluster.sketch_map import (
    UNRESOLVED,
    Geometry,
    RowSketch,
    SketchMap,
    unit_rows,
)
from streamrff.methods.cluster.swaps import add_centers, seed_centers, ward_path

# Times k (d + 2). Decoding starts to succeed at 2, and is reliable from 3.
_FREQUENCIES_PER_UNKNOWN = 4
_FEWEST_FREQUENCIES = 384
_MOST_FREQUENCY_VALUES = 2**22  # of a single-scale sketch of wide rows: 32 MB
# Wider rows are sketched in the span of the pilot's centres, where the means differ.
_WIDEST, _NARROWEST_SPAN = 48, 16
_TOP = 1.7  # over a cluster's spread: its phasor keeps a quarter of its size
_THINNEST = 6.0  # a thin axis gets frequencies up to about this many times the top one
# The pilot can judge a decoding if it has this many rows a cluster, up to this many clusters.
_FEWEST_JUDGED, _MOST_JUDGED = 30, 512
_FEW_COLUMNS = 3
_SPIRAL_STEPS = {
    2: [0.6180339887],
    3: [0.7548776662, 0.5698402910],
}  # the golden and plastic ratios
_USUAL_SPAN = 5.0  # of a band, as the logarithm of its ends' ratio; a wider one gets more
_GUARD = 100.0  # the lowest frequency resolves rows this many times beyond the pilot's furthest
_FEWEST_SAMPLED, _SAMPLED_PER_CLUSTER = 24576, 600  # the sample's centres cost about k / rows more
_SAMPLED_BYTES = 2**25
# A compact sketch has this share of the usual frequencies, and is designed on this many rows.
_COMPACT_SHARE, _COMPACT_ROWS = 0.625, 2048
# k-means of four cells a cluster is within 1% of that of the rows, on word embeddings.
_FEWEST_CELLS, _CELLS_PER_CLUSTER, _ROWS_PER_CELL = 128, 4, 16


@dataclass(frozen=True)
class SketchSettings:
    max_clusters: int
    n_frequencies: int | None = None
    bandwidth: float | tuple[float, ...] | None = None
    sampling: str = "auto"
    standardize: bool = False
    cosine: bool = False
    covariance: Shape | None = None  # for a mixture model, whose covariances matter too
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


def frequencies_for(n_clusters: int, n_directions: int, covariance: Shape | None = None) -> int:
    """The automatic size of a sketch, in whole vector registers."""
    wanted = _FREQUENCIES_PER_UNKNOWN * n_clusters * (n_directions + 2)
    if covariance == "full" and n_directions <= MOST_FULL_COLUMNS:
        wanted += n_clusters * n_directions**2
    return int(np.clip(-(-wanted // 64) * 64, _FEWEST_FREQUENCIES, MOST_FREQUENCIES))


def clusters_for(n_frequencies: int, n_columns: int) -> int:
    """The most clusters that a sketch of a given size is likely to decode."""
    return int(np.clip(n_frequencies // (2 * (min(n_columns, _WIDEST) + 2)), 1, 100))


def can_decode(n_clusters: int, n_columns: int) -> bool:
    """Whether the largest automatic sketch has enough frequencies."""
    return FEWEST_PER_UNKNOWN * n_clusters * (min(n_columns, _WIDEST) + 2) <= MOST_FREQUENCIES


def design_sketch(pilot: Pilot, settings: SketchSettings, rng: np.random.Generator) -> SketchDesign:
    """Cluster the pilot roughly, and choose frequencies for the lengths that this shows."""
    _require_room(settings, pilot)
    if settings.compact and pilot.X.shape[1] > _WIDEST:
        some = slice(None, None, max(1, len(pilot.X) // _COMPACT_ROWS))
        pilot = replace(pilot, X=pilot.X[some], weight=pilot.weight[some])
    X = unit_rows(pilot.X) if settings.cosine else pilot.X
    scaling = fit_scaling(
        X, pilot.weight, standardize=settings.standardize, indicators=pilot.indicators
    )
    scaling = scaling if settings.standardize else weighted(scaling, pilot)
    U = scaling(X)
    # Work near 1, so that squares neither overflow nor vanish.
    size = float(np.abs(U).max()) or 1.0
    points = Points(U / size, pilot.weight / pilot.weight.sum())
    k = settings.max_clusters
    # Drawn first, so that the settings and the seed fix these frequencies, whatever the rows.
    given = settings.bandwidth and _single_scale(settings.bandwidth, settings, scaling, rng)
    count = min(k + k // 4 + 1, len(points))
    rough = lloyd(points, seed_centers(points, count, rng), tolerance=1e-2)

    if settings.bandwidth is None:
        basis = _basis(points, rough, settings, rng)
        V = points.X if basis is None else points.X @ basis
        centers = rough.centers if basis is None else rough.centers @ basis
        offsets = Points(V - centers[rough.labels], points.weight)
        usual = frequencies_for(k, V.shape[1], settings.covariance)
        usual = round(_COMPACT_SHARE * usual) if settings.compact and V.shape[1] > 8 else usual
        bands = _bands(V, centers, offsets, usual)
        wanted = min(64 * round(sum(band.size for band in bands) / 64), MOST_FREQUENCIES)
        W = _draw(
            bands, settings.n_frequencies or wanted, V.shape[1], settings.sampling == "iid", rng
        )
        if settings.covariance is not None and V.shape[1] <= MOST_FULL_COLUMNS:
            W = _across_thin_axes(W, offsets, rough.labels, rng)
    else:
        basis, V, W = None, points.X, np.asarray(given) * size

    top = top_frequency(W)
    unit = size / top
    metric = Geometry(Scaling(scaling.center, scaling.scale * unit), settings.cosine)
    reach = top * float(np.abs(V).max())
    costs = _reachable_costs(points, rough) * top**2
    sketch_map = SketchMap(
        metric, unit, basis, W / top, k, settings.standardize, settings.bandwidth, reach, costs
    )
    plan = _coreset_plan(pilot, points, rough, metric, top, k, rng)
    if settings.bandwidth is None:
        cells = _cell_map(sketch_map, Points(points.X * top, points.weight), rough.labels, rng)
        sketch_map = replace(sketch_map, cells=cells)
    return SketchDesign(sketch_map, plan)


def _cell_map(
    sketch_map: SketchMap, points: Points, labels: np.ndarray, rng: np.random.Generator
) -> CellMap | None:
    """Only if the frequencies miss something. Each cluster of ``labels`` has a cell or more."""
    if sketch_map.is_projected:
        cells = CellMap(sketch_map.basis, np.ones(1), np.empty(0), np.empty(0))
    else:
        spread = robust_moments(points.X, points.weight)[1]
        if not np.any((spread > 0) & (spread < UNRESOLVED)):
            return None
        cells = CellMap(None, np.where(spread > 0, spread, 1), np.empty(0), np.empty(0))
    wanted = max(_FEWEST_CELLS, _CELLS_PER_CLUSTER * sketch_map.max_clusters)
    if (count := min(wanted, len(points) // _ROWS_PER_CELL)) <= labels.max():
        return None
    placed = Points(np.ascontiguousarray(cells.place(points.X)), points.weight)
    mass, sums = cluster_sums(placed.X, placed.weight, labels, labels.max() + 1)
    run = assign(placed, sums[mass > 0] / mass[mass > 0, None])
    run = lloyd(placed, add_centers(placed, run, count - len(run.centers), rng), max_steps=3)
    few = np.bincount(run.labels, minlength=count) < FEWEST_ROWS
    anchors = coarsened(run.centers, few, placed.X - run.centers[run.labels])
    mass = np.maximum(run.per_cluster(placed.weight), 1e-300)
    radii = np.where(few, run.cost, run.per_cluster(placed.weight * run.distances) / mass)
    return replace(cells, anchors=anchors, radii=radii)


def _reachable_costs(points: Points, rough: Clustering) -> np.ndarray:
    """For 1, 2, ... clusters, by merging the rough ones. It allows for their fit to the pilot."""
    n_rows, k = 1 / float(points.weight @ points.weight), len(rough.centers)
    if not _FEWEST_JUDGED * k <= n_rows or k > _MOST_JUDGED:
        return np.empty(0)
    means, mass = centroids(points, rough), rough.per_cluster(points.weight)
    within = float(points.weight @ ((points.X - means[rough.labels]) ** 2).sum(axis=1))
    costs = np.cumsum([within, *ward_path(means, mass, 1)[1]])[::-1]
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
    points: Points, rough: Clustering, settings: SketchSettings, rng: np.random.Generator
) -> np.ndarray | None:
    """Directions to sketch in, where the columns themselves would not serve."""
    d = points.X.shape[1]
    if d <= MOST_FULL_COLUMNS:
        return None
    offsets = points.X - rough.centers[rough.labels]
    lengths = np.linalg.norm(offsets, axis=1)
    offsets *= (np.sqrt(points.weight) / np.where(lengths > 0, lengths, 1))[:, None]
    if d <= _WIDEST:
        # The decoder's components are diagonal here, so turn to the clusters' own axes, if any.
        scatter = offsets.T @ offsets + 1e-12 * np.eye(d)
        gain = np.log(np.diag(scatter)).sum() - np.linalg.slogdet(scatter)[1]
        return np.linalg.eigh(scatter)[1] if gain > 0.05 * d else None

    k = settings.max_clusters
    rank = int(np.clip(k if settings.compact else 2 * k, _NARROWEST_SPAN, _WIDEST))
    mass = rough.per_cluster(points.weight)
    # The fourth root gives light clusters a say. Spare directions go to the widest spread within
    # clusters, along which the rough centres are least sure.
    between = rough.centers * mass[:, None] ** 0.25
    span = np.linalg.svd(between, full_matrices=False)[2][:rank].T
    spare = rng.standard_normal((d, rank - span.shape[1]))
    for _ in range(3 if spare.size else 0):
        spare = np.linalg.qr(offsets.T @ (offsets @ spare))[0]
    return np.linalg.qr(np.hstack([span, spare]))[0]


def _bands(V: np.ndarray, centers: np.ndarray, offsets: Points, m: int) -> list[_Band]:
    """Radii for every length from a cluster's spread to beyond the furthest row.

    The sizes sum to ``m``, or to more where those lengths are unusually far apart. Lengths are
    per direction, as a phasor of radius r turns by r |x| / sqrt(d) along x.
    """
    distance, spread = (np.sqrt((part**2).mean(axis=1)) for part in (V, offsets.X))
    weight = offsets.weight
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
    even = m / 4 if 1 < V.shape[1] <= _FEW_COLUMNS else 0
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

    if 1 < d <= _FEW_COLUMNS and not iid:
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


def _across_thin_axes(
    W: np.ndarray, offsets: Points, labels: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Give some frequencies the shape of one cluster each, so that its thin axes are resolved."""
    d, lengths = W.shape[1], np.linalg.norm(W, axis=1)
    clusters = np.flatnonzero(np.bincount(labels) > 4 * d)
    chosen = rng.permutation(np.flatnonzero(lengths > np.median(lengths)))[: len(W) // 6]
    W = W.copy()
    for cluster, rows in zip(clusters, np.array_split(chosen, len(clusters) or 1), strict=False):
        X, weight = offsets.X[labels == cluster], offsets.weight[labels == cluster]
        variances, axes = np.linalg.eigh((X.T * weight) @ X / weight.sum())
        spread = np.sqrt(np.maximum(variances, 0) + (_THINNEST * lengths.max()) ** -2)
        radii = _TOP * rng.uniform(0.4, 1, len(rows)) / lengths[rows]
        W[rows] = (W[rows] * radii[:, None] / spread) @ axes.T
    return W


def _coreset_plan(
    pilot: Pilot,
    points: Points,
    rough: Clustering,
    metric: Geometry,
    top: float,
    n_clusters: int,
    rng: np.random.Generator,
) -> CoresetPlan:
    mass = rough.per_cluster(points.weight)
    rarity = 1 / (len(mass) * np.maximum(mass, 1 / max(len(points), 1000)))
    # The mean cost, unless a few wild rows make up most of it.
    usual = float(weighted_quantiles(rough.distances, points.weight, [0.9])[0])
    typical = max(min(rough.cost, usual) * top**2, 1e-3)
    size = sample_size(n_clusters, points.X.shape[1], pilot.memory // 16)
    few = np.bincount(rough.labels, minlength=len(mass)) < FEWEST_ROWS
    anchors = coarsened_centers(Centers(metric, rough.centers * top), few, pilot.X)
    return CoresetPlan(anchors, rarity, typical, size, int(rng.integers(2**62)))


def blind_plan(sketch: RowSketch, seed: int) -> CoresetPlan:
    """A plan with no pilot behind it: its one anchor is the mean of a sketch's rows."""
    metric, moments = sketch.map.metric, sketch.moments
    if (box := sketch.map.box) is not None and not moments.n_samples:
        moments = replace(moments, weight=1.0, mean=box.center, squares=box.radius**2 / 3)
    typical = max(float(np.sum(moments.variance / metric.scaling.scale**2)), 1e-3)
    size = sample_size(sketch.map.max_clusters, len(moments.mean), _SAMPLED_BYTES)
    return CoresetPlan(
        Centers(metric, metric.scaling(moments.mean)[None]), np.zeros(1), typical, size, seed
    )


def sample_size(n_clusters: int, n_columns: int, memory: int) -> int:
    """Wide rows get a smaller sample, but memory permitting still enough for each cluster."""
    row = 8 * (n_columns + 5)
    usual = min(max(_FEWEST_SAMPLED, _SAMPLED_PER_CLUSTER * n_clusters), _SAMPLED_BYTES // row)
    wanted = max(usual, _SAMPLED_PER_CLUSTER // 4 * n_clusters)
    return max(min(wanted, min(memory, 4 * _SAMPLED_BYTES) // row), 16 * n_clusters)
