"""Clusters of any shape, from one pass over the data."""

from collections.abc import Sequence
from typing import Any

from streamrff.methods.cluster import saved  # noqa: F401
from streamrff.methods.cluster.spectral import Spectral
from streamrff.models.base import result
from streamrff.models.clusterer import Clusterer
from streamrff.models.prediction import RowsFunction
from streamrff.models.state import State


class SpectralClustering(Clusterer):
    """Clusters that are connected rather than round, in one pass, with no kernel to tune.

    The rows fall into hundreds of small cells. The pass measures how many lie on the border between
    each two, and the clusters are a normalised cut of that graph. A new row joins its cell's.

    Parameters
    ----------
    n_clusters : int
    n_cells : int or "auto"
        More cells follow finer shapes. By default 512, or 32 a cluster; fewer for few rows.
    standardize : bool
        Measure distances in standard deviations.
    metric : "euclidean" or "cosine"
    missing : "raise", "drop" or "impute"
    sample_dims : str or list of str
        For xarray data, the dimensions that run over rows.
    random_state : int, generator or None
    device : "cpu", "cuda" or None
        Where passes, large solves and predictions run. None is the key ``streamrff.device``, else
        "cpu". It is not saved.

    Attributes
    ----------
    weights_, cluster_sizes_ : ndarray
        Each cluster's share of the rows' weight, heaviest first, and its number of rows.
    cell_centers_, cell_labels_ : ndarray
        Each cell's centre in the data's units, and its cluster.
    eigenvalues_ : ndarray
        The graph Laplacian's least ``n_clusters`` + 1. If the last is far above the others, the
        clusters are distinct.
    labels_ : ndarray
        Only after ``fit`` on data in memory. Otherwise use ``predict``.

    Examples
    --------
    >>> import numpy as np, streamrff as sr
    >>> angle = np.random.default_rng(0).uniform(0, 2 * np.pi, 3000)
    >>> X = np.c_[np.cos(angle), np.sin(angle)]
    >>> X[:2000] *= 2
    >>> sr.SpectralClustering(2, random_state=0).fit(X).cluster_sizes_.tolist()
    [2000, 1000]

    References
    ----------
    Yan, Huang and Jordan (2009), Fast approximate spectral clustering. Zelnik-Manor and Perona
    (2004), Self-tuning spectral clustering.
    """

    _method = Spectral
    _reported = "weights_", "cluster_sizes_"

    weights_ = result(lambda state: state.solution.weights)
    cluster_sizes_ = result(lambda state: state.solution.sizes)
    cell_centers_ = result(lambda s: s.solution.centers.metric.restore(s.solution.centers.points))
    cell_labels_ = result(lambda state: state.solution.clusters)
    eigenvalues_ = result(lambda state: state.solution.eigenvalues)

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        n_cells: int | str = "auto",
        standardize: bool = False,
        metric: str = "euclidean",
        missing: str = "raise",
        sample_dims: str | Sequence[str] | None = None,
        random_state: Any = None,
        device: str | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.n_cells = n_cells
        self.standardize = standardize
        self.metric = metric
        self.missing = missing
        self.sample_dims = sample_dims
        self.random_state = random_state
        self.device = device

    @staticmethod
    def _labeller(state: State) -> RowsFunction:
        return state.solution.labels
