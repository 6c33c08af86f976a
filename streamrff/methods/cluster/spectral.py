"""Spectral clustering of cells: k-means makes hundreds, and the pass measures how they touch."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from streamrff.backends.cpu.links import add_links
from streamrff.core.blas import OneBlasThread
from streamrff.core.blocks import Block, Pilot
from streamrff.core.checks import check_count, count_or_none
from streamrff.core.records import record
from streamrff.core.redaction import FEWEST_ROWS
from streamrff.core.statistics.statistic import Footprint, Statistic
from streamrff.methods.cluster.centers import Centers, ClusterTotals
from streamrff.methods.cluster.cluster_sums import sampled_points
from streamrff.methods.cluster.coarsening import coarsened_centers, rounded
from streamrff.methods.cluster.geometry import Geometry, check_geometry, check_lender
from streamrff.methods.cluster.kmeans import kmeans
from streamrff.methods.cluster.partition import WeightedPoints
from streamrff.methods.method import Extent, Method, SolveContext, Statistics
from streamrff.methods.sample import LargeSample

# The automatic cells: this many for each cluster, within these bounds, and rows permitting.
_CELLS_PER_CLUSTER, _FEWEST_CELLS, _MOST_CELLS, _FEWEST_ROWS = 32, 512, 4096, 3
_ROWS_PER_CELL = 48  # to place them on: they need only cover the rows
_MOST_GIVEN_CELLS = 16384  # the solve takes their square in memory, and their cube in time
_NEIGHBORS = 12
# A cell's size is the distance to this neighbour. A link falls by e^-this across one.
_SIZE_NEIGHBOR, _SHARPNESS = 3, 4.0
# Of all the weight. Links of this strength along a spanning tree join the graph up, so that a few
# stray rows are not a cluster.
_TREE_LINK = 1e-5
# Reweighting stops after this many rounds, or once the cut is within this factor of the best.
_REWEIGHTINGS, _NEAR_BOUND, _LEAST_DIFFERENCE = 4, 1.5, 0.01
_UNCOVERED = 4.0  # times the cost on the sample: such rows lie where there are no cells
_STRAYS = 0.02  # of the weight: more than the cells that a few outliers happen to be nearest to
_THIN_BITS = 4  # that are saved of what is measured on a cell of few rows


@record
class SpectralDesign:
    cells: Centers
    neighbors: np.ndarray  # of each cell
    sharpness: np.ndarray  # of the link to each
    standardize: bool
    cost: float  # the sample's mean squared distance to its cells, plus a cell's usual square

    @property
    def identity(self) -> Any:
        return self.cells, self.neighbors, self.sharpness


@record
class Links:
    totals: ClusterTotals
    strengths: np.ndarray  # from each cell to each of its neighbours

    def __add__(self, other: "Links") -> "Links":
        return Links(self.totals + other.totals, self.strengths + other.strengths)


@record
class SpectralSolution:
    centers: Centers  # of the cells that have rows
    clusters: np.ndarray  # of each
    weights: np.ndarray
    sizes: np.ndarray
    eigenvalues: np.ndarray

    def labels(self, X: np.ndarray) -> np.ndarray:
        return self.clusters[self.centers.labels(X)]


@dataclass(frozen=True)
class LinkSums(Statistic[Links]):
    design: SpectralDesign

    def zero(self) -> Links:
        design = self.design
        return Links(
            ClusterTotals.zero(*design.cells.points.shape), np.zeros(design.neighbors.shape)
        )

    def update(self, value: Links, block: Block) -> Links:
        design, cells, sums = self.design, self.design.cells, value.totals.sums
        weight = np.require(block.weights, np.float64, ["C", "W"])
        labels, distances = cells.nearest(block.X, None, weight, (sums, sums))
        graph = cells.points, design.neighbors, design.sharpness
        add_links(cells.metric(block.X), weight, labels, *graph, value.strengths)
        return Links(value.totals.counted(labels, weight, distances), value.strengths)

    def footprint(self) -> Footprint:
        cells, links = self.design.cells, self.design.sharpness
        seconds = 1e-9 * _NEIGHBORS * (8 + cells.points.shape[1])
        return cells.footprint() + Footprint(links.nbytes, 0, seconds)


@dataclass(frozen=True)
class Spectral(Method):
    n_clusters: int
    n_cells: int | str
    standardize: bool
    metric: str

    def __post_init__(self) -> None:
        check_count("n_clusters", self.n_clusters)
        check_count("n_cells", self.n_cells, least=self.n_clusters, auto=True)
        check_geometry(self.metric, self.standardize)
        if self._n_cells > _MOST_GIVEN_CELLS:
            raise ValueError(
                f"There can be at most {_MOST_GIVEN_CELLS:,} cells, and these settings "
                f"need {self._n_cells:,}. Lower n_cells or n_clusters, or use CompressiveKMeans."
            )

    @property
    def _n_cells(self) -> int:
        usual = np.clip(_CELLS_PER_CLUSTER * self.n_clusters, _FEWEST_CELLS, _MOST_CELLS)
        return count_or_none(self.n_cells) or max(int(usual), 2 * int(self.n_clusters))

    def design(self, pilot: Pilot, rng: np.random.Generator) -> SpectralDesign:
        """With cells at the origin, for ``start`` to replace."""
        standardize, cosine = bool(self.standardize), self.metric == "cosine"
        metric = Geometry.of(pilot, standardize=standardize, cosine=cosine)
        cells = Centers(metric, np.zeros((self._n_cells, pilot.X.shape[1])))
        links = np.zeros((len(cells), _NEIGHBORS))
        return SpectralDesign(cells, links.astype(np.int64), links, standardize, 0.0)

    def sample_rows(self, extent: Extent, n_columns: int) -> int:
        return _ROWS_PER_CELL * self._n_cells

    def start(self, design: SpectralDesign, sample: LargeSample) -> SpectralDesign:
        count, rng = len(design.cells), np.random.default_rng([sample.seed, 2])
        wanted, metric = _ROWS_PER_CELL * count, design.cells.metric
        points = sampled_points(sample, wanted, metric, standardize=design.standardize)[0]
        points = points.distinct()[0] if len(points) < wanted else points
        if isinstance(self.n_cells, str):
            count = min(count, max(len(points) // _FEWEST_ROWS, 4 * int(self.n_clusters)))
        with OneBlasThread():
            run = kmeans(points, count, rng, rough=True, workers=sample.workers)
            sizes = np.bincount(run.labels, minlength=count)
            cells = Centers(points.metric, run.centers.points[sizes > 0])
            cells = coarsened_centers(cells, sizes[sizes > 0] < FEWEST_ROWS, points.X)
        gaps = cdist(cells.points, cells.points, "sqeuclidean")
        np.fill_diagonal(gaps, -1)
        neighbors = np.ascontiguousarray(np.argsort(gaps, kind="stable")[:, 1 : _NEIGHBORS + 1])
        near = np.take_along_axis(gaps, neighbors[:, :_SIZE_NEIGHBOR], axis=1)
        sizes = np.sqrt(near.max(axis=1, initial=1e-300))
        sharpness = _SHARPNESS / sizes[:, None] / sizes[neighbors]
        cost = float(run.cost / run.mass.sum() + np.median(sizes) ** 2)
        return replace(design, cells=cells, neighbors=neighbors, sharpness=sharpness, cost=cost)

    def borrow(self, design: SpectralDesign) -> SpectralDesign:
        check_lender(self.metric, self.standardize, design.cells.metric, design.standardize)
        return design

    def statistics(self, design: SpectralDesign, extent: Extent) -> Statistics:
        return {"links": LinkSums(design)}

    def solve(self, context: SolveContext) -> SpectralSolution:
        design, links, k = context.design, context.summary.values["links"], int(self.n_clusters)
        if (n_samples := context.summary.moments.n_samples) < k:
            raise ValueError(
                f"n_samples={n_samples} should be >= n_clusters={k}. Lower n_clusters."
            )
        totals, used = links.totals, np.flatnonzero(links.totals.mass > 0)
        _require_covered(design, totals)
        with OneBlasThread():
            affinity = _affinity(design, links, used)
            rng = np.random.default_rng([context.seed, 3])
            clusters, eigenvalues = _normalized_cut(affinity, totals.mass[used], k, rng)
        mass = np.bincount(clusters, totals.mass[used], k)
        order = np.argsort(-mass, kind="stable")
        if empty := int(np.sum(mass == 0)):
            cure = "Lower n_clusters, or fit with more distinct rows."
            problem = f"{empty} of the {k} clusters are empty: the rows fill {len(used)} cells."
            context.notes.append(UserWarning(f"{problem} {cure}"))
        sizes = np.bincount(clusters, totals.counts[used], k).astype(np.int64)
        return SpectralSolution(
            Centers(design.cells.metric, design.cells.points[used]),
            *(np.argsort(order)[clusters], mass[order] / mass.sum(), sizes[order], eigenvalues),
        )

    def redact(self, context: SolveContext, solution: SpectralSolution) -> SpectralSolution:
        """The cut needs no sums of rows. The exact links of a cell's only row would locate it."""
        totals, strengths = (links := context.summary.values["links"]).totals, links.strengths
        few = totals.counts < FEWEST_ROWS
        costs = np.where(few, rounded(totals.costs, _THIN_BITS), totals.costs)
        links = Links(
            replace(totals, sums=np.zeros_like(totals.sums), costs=costs),
            np.where(few[:, None], rounded(strengths, _THIN_BITS), strengths),
        )
        context.summary = replace(context.summary, values={"links": links})
        return solution


def _require_covered(design: SpectralDesign, totals: ClusterTotals) -> None:
    """Rows far from every cell would take the cluster of whichever is least far."""
    points = design.cells.points
    if len(points) == 1 or totals.costs.sum() <= _UNCOVERED * design.cost * totals.mass.sum():
        return
    widths = ((points - points[design.neighbors[:, -1]]) ** 2).sum(axis=1)
    far = totals.costs > _UNCOVERED * np.maximum(widths, design.cost) * totals.mass
    if (share := totals.mass[far].sum() / totals.mass.sum()) > _STRAYS:
        raise ValueError(
            f"About {share:.0%} of the rows lie far from the cells, which were placed on other "
            "rows. Shuffle the rows, or fit a random sample first and pass that model as like=."
        )


def _affinity(design: SpectralDesign, links: Links, used: np.ndarray) -> np.ndarray:
    """Between the cells that have rows, as shares of all the weight."""
    mass, points = links.totals.mass, design.cells.points[used]
    # A link is only as strong as its lighter end, or a stray cell would bridge two clusters.
    lighter = np.minimum(mass[design.neighbors] / np.where(mass > 0, mass, 1)[:, None], 1)
    affinity = np.zeros((len(mass), len(mass)))
    np.put_along_axis(affinity, design.neighbors, links.strengths * lighter / mass.sum(), axis=1)
    affinity = affinity[np.ix_(used, used)]
    gaps = cdist(points, points)
    tree = minimum_spanning_tree(1 + gaps / (gaps.max() or 1.0)).nonzero()
    affinity[tree] += _TREE_LINK
    return affinity + affinity.T


def _normalized_cut(
    affinity: np.ndarray, mass: np.ndarray, n_clusters: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's cluster, and the Laplacian's least eigenvalues.

    Eigenvectors minimise squared differences, so they would sooner bend along a cluster than jump
    at a weak link. Dividing each link by its difference, and solving again, tends to the true cut.
    """
    mass = mass / mass.sum()
    values, places = _embedding(affinity, mass, n_clusters)
    if len(mass) <= n_clusters:
        return np.arange(len(mass)), values
    (a, b), reweighted, best, least = np.nonzero(affinity), affinity.copy(), mass, np.inf
    for left in range(_REWEIGHTINGS, -1, -1):
        labels = kmeans(WeightedPoints.of(places, mass), n_clusters, rng).labels
        cuts = np.bincount(labels[a], affinity[a, b] * (labels[a] != labels[b]), n_clusters)
        if (
            cost := np.sum(cuts / np.maximum(np.bincount(labels, mass, n_clusters), 1e-300))
        ) < least:
            best, least = labels, cost
        # No cut costs less than the sum of the eigenvalues.
        if not left or least <= _NEAR_BOUND * values[:n_clusters].sum() + 1e-12:
            break
        differences = np.linalg.norm(places[a] - places[b], axis=1)
        reweighted[a, b] = affinity[a, b] / np.maximum(differences, _LEAST_DIFFERENCE)
        places = _embedding(reweighted, mass, n_clusters)[1]
    return best, values


def _embedding(affinity: np.ndarray, mass: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The least eigenvalues of L v = lambda M v, and the cells' unit rows in ``count`` vectors."""
    degrees = affinity.sum(axis=1)
    root = 1 / np.sqrt(np.maximum(mass, 1e-4 * degrees))  # keeps the matrix well conditioned
    laplacian = (np.diag(degrees) - affinity) * root * root[:, None]
    values, vectors = eigh(laplacian, subset_by_index=[0, min(len(mass), count + 1) - 1])
    places = np.ascontiguousarray(vectors[:, :count])
    return np.maximum(values, 0), places / np.linalg.norm(places, axis=1, keepdims=True)
