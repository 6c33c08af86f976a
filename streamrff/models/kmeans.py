"""k-means from one pass over the data, or from a sketch of it."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamrff.methods.cluster.centers import LloydStep
from streamrff.methods.cluster.kmeans_method import KMeans
from streamrff.methods.cluster.solution import apportioned
from streamrff.models.base import result
from streamrff.models.clusterer import Clusterer
from streamrff.models.export import Exportable
from streamrff.models.prediction import RowsFunction, apply, measure, on_columns
from streamrff.models.settings import as_seed
from streamrff.models.sketch import Sketch
from streamrff.models.sketcher import SketchModel, rows_like
from streamrff.models.state import State
from streamrff.models.transformer import Transformer


class CompressiveKMeans(Transformer, SketchModel, Clusterer, Exportable):
    """k-means that reads the data once, or decodes a ``Sketch`` without reading it.

    Parameters
    ----------
    n_clusters : int or "auto"
        "auto" finds the number of distinct groups, and keeps its evidence in ``cluster_choice_``.
        It refuses a ``max_clusters`` that is below that number.
    max_clusters : int or "auto"
        The most clusters that ``sketch_`` is made for. By default ``n_clusters``; or 30, with
        "auto" or where no sketch could decode ``n_clusters``.
    n_frequencies : int or "auto"
        The sketch's size. By default about 4 k (d + 2).
    bandwidth : "auto", float or one float per column
        "auto" mixes many scales. A number gives the sketch of one Gaussian kernel.
    sampling : "auto", "iid" or "orthogonal"
    standardize : bool
        Measure distances in standard deviations. Centres stay in the data's units.
    column_weights : "coslat", a DataArray, a mapping by name, or one number for each column
        Factors on the columns, applied after ``standardize``. "coslat" is sqrt(cos(latitude)).
    metric : "euclidean" or "cosine"
        With "cosine", centres have length one and distances are 1 - cos.
    refine : int
        Exact Lloyd steps to take afterwards. Each reads the data again.
    keep_sketch : bool or "auto"
        Whether a fit to rows also makes ``sketch_``, which may take longer than the rest. "auto"
        does if one of the sketch's settings is given.
    init : matrix, DataFrame or None
        Centres to start from, in the data's units. Clusters then keep their order.
    balance : float or None
        No cluster gets more than this many times the mean weight of the fitted rows. It reads them
        again, usually twice.
    missing : "raise", "drop" or "impute"
    sample_dims : str or list of str
        For xarray data, the dimensions that run over rows.
    random_state : int, generator or None
    device : "cpu", "cuda" or None
        Where passes, large solves and predictions run. None is the key ``streamrff.device``, else
        "cpu". It is not saved.

    Attributes
    ----------
    cluster_centers_, weights_ : ndarray
        The centres, heaviest first, and each one's share of the rows' weight.
    cluster_sizes_ : ndarray
        The rows that the pass gave to each centre, before it moved to their mean.
    n_clusters_ : int
    inertia_ : float
        The weighted sum of squared distances: a close estimate. ``score`` measures it.
    labels_ : ndarray
        Only after ``fit`` on data in memory. Otherwise use ``predict``.
    sketch_ : Sketch
    residual_, noise_floor_ : float
        How far the recovered density is from the sketch, and how far the true one would be.
    cluster_choice_ : dict or None
        With "auto": the arrays "n_clusters", "inertia" and "score". The top score was chosen,
        unless the score has no peak.

    Examples
    --------
    >>> import numpy as np, streamrff as sr
    >>> X = np.random.default_rng(0).normal(size=(500, 2))
    >>> X[:100] += 10
    >>> np.bincount(sr.CompressiveKMeans(2, random_state=0).fit(X).labels_).tolist()
    [400, 100]

    References
    ----------
    Gribonval, Blanchard, Keriven and Traonmilin (2021), Statistical learning guarantees for
    compressive clustering and compressive mixture modeling.
    """

    _method = KMeans
    _reported = "n_clusters_", "weights_", "cluster_sizes_", "inertia_"

    cluster_centers_ = result(
        lambda s: s.solution.centers.metric.restore(s.solution.centers.points)
    )
    weights_ = result(lambda state: state.solution.weights)
    n_clusters_ = _n_outputs = result(lambda state: len(state.solution.weights))
    inertia_ = result(lambda state: state.solution.inertia * state.solution.centers.cost_unit)

    @property
    def cluster_sizes_(self) -> np.ndarray:
        state = self._solved()
        shares = state.solution.weights if state.solution.sizes is None else state.solution.sizes
        return apportioned(shares, state.summary.moments.n_samples)

    @property
    def cluster_choice_(self) -> dict[str, np.ndarray] | None:
        found = self._solved().solution
        choice, unit = found.choice, found.centers.cost_unit
        if choice is None:
            return None
        return {
            "n_clusters": choice.n_clusters,
            "inertia": choice.inertia * unit,
            "score": choice.score,
        }

    def __init__(
        self,
        n_clusters: int | str = 8,
        *,
        max_clusters: int | str = "auto",
        n_frequencies: int | str = "auto",
        bandwidth: Any = "auto",
        sampling: str = "auto",
        standardize: bool = False,
        column_weights: Any = None,
        metric: str = "euclidean",
        refine: int = 0,
        keep_sketch: bool | str = "auto",
        init: Any = None,
        balance: float | None = None,
        missing: str = "raise",
        sample_dims: str | Sequence[str] | None = None,
        random_state: Any = None,
        device: str | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.max_clusters = max_clusters
        self.n_frequencies = n_frequencies
        self.bandwidth = bandwidth
        self.sampling = sampling
        self.standardize = standardize
        self.column_weights = column_weights
        self.metric = metric
        self.refine = refine
        self.keep_sketch = keep_sketch
        self.init = init
        self.balance = balance
        self.missing = missing
        self.sample_dims = sample_dims
        self.random_state = random_state
        self.device = device

    def exemplars(self, X: Any, n: int = 5, *, keep: str | Sequence[str] | None = None) -> Any:
        """The ``n`` rows of X nearest to each centre, among that cluster's own, in one pass.

        Parameters
        ----------
        X : anything that ``fit`` takes
        n : int
        keep : name, list of names or None
            Columns of a table, or coordinates of xarray data, that identify a row.

        Returns
        -------
        DataFrame or ndarray
            With ``keep``, the columns "cluster", "distance" and those kept, nearest first.
            Without, row numbers in the order of reading, of shape (clusters, n), and -1 where a
            cluster has fewer rows.
        """
        from streamrff.models.curation import chosen_rows

        return chosen_rows(self._solved(), X, n, keep, None)

    def sample_rows(
        self,
        X: Any,
        n: int = 100,
        *,
        keep: str | Sequence[str] | None = None,
        random_state: Any = None,
    ) -> Any:
        """Like ``exemplars``, but ``n`` rows of each cluster at random, or all that it has.

        Without a ``random_state`` the model's seed is used, so the same call gives the same rows.
        """
        from streamrff.models.curation import chosen_rows

        state = self._solved()
        seed = state.setup.seed if random_state is None else as_seed(random_state)
        return chosen_rows(state, X, n, keep, seed + 5)

    def near_duplicates(
        self, X: Any, distance: float = 0.05, *, keep: str | Sequence[str] | None = None
    ) -> Any:
        """The rows of X that lie within ``distance`` of an earlier one, as a DataFrame.

        Parameters
        ----------
        X : anything that ``fit`` takes
            It is read once, into the temporary folder.
        distance : float
            In the model's metric: Euclidean, or 1 - cos.
        keep : name, list of names or None
            As for ``exemplars``. Without it, rows are known by their numbers, in the column "row".

        Returns
        -------
        DataFrame
            The kept column; "duplicate_of", its value in the first row within the distance; and
            "distance". Each further kept column x comes with "duplicate_of_x".
        """
        from streamrff.models.curation import duplicate_frame

        return duplicate_frame(self._solved(), X, distance, keep)

    def shares(self, X: Any, sample_weight: Any = None) -> np.ndarray:
        """Each cluster's share of the weight of X: rows, in one pass, or a ``Sketch`` alone."""
        state = self._solved()
        centers = state.solution.centers
        if isinstance(X, Sketch):
            rows, weight = rows_like(X, state, sample_weight)
            return np.bincount(centers.labels(rows), weight, len(centers))
        mass = measure(state, (X, None, sample_weight), LloydStep(centers))[0].mass
        return mass / mass.sum()

    def patterns(self) -> Any:
        """The centres, in the data's units.

        After a fit on xarray data they are maps on its grid, and after one on a table a DataFrame.
        """
        state = self._solved()
        centers = state.solution.centers
        return on_columns(state, centers.metric.restore(centers.points), "cluster")

    def transform(self, X: Any) -> Any:
        """Each row's distance to each centre."""
        state = self._solved()
        columns = range(len(state.solution.centers.points))
        distances = functools.partial(state.solution.centers.distances)
        return apply(state, X, distances, "distance", columns=columns, dim="cluster")

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the weighted sum of squared distances to the nearest centres, in one pass."""
        state = self._solved()
        totals, _ = measure(state, (X, None, sample_weight), LloydStep(state.solution.centers))
        return -float(totals.costs.sum()) * state.solution.centers.cost_unit

    def _assignments(self, X: Any) -> Any:
        """Each row's nearest centre and its distance, or two NaNs for a row that is left out."""
        state = self._solved()
        return apply(state, X, state.solution.centers.assignments, "assignment")

    def _known_labels(self, state: State, n_rows: int) -> np.ndarray | None:
        """Where the centres settled on all the rows, the fit has searched for their labels."""
        labels, centers = getattr(state.design, "labels", None), state.solution.centers
        if (
            labels is None
            or len(labels) != n_rows
            or labels.min() < 0
            or centers.offsets is not None
        ):
            return None
        order = np.argsort(-(state.summary.values["strata"].totals.mass), kind="stable")
        if not np.array_equal(state.design.centers.points[order], centers.points):
            return None
        return np.argsort(order)[labels]

    def _exported(self, state: State) -> tuple[str, tuple[Any, ...]]:
        return "clusters", (state.solution.centers,)

    @staticmethod
    def _labeller(state: State) -> RowsFunction:
        return state.solution.centers.labels
