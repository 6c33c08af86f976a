"""k-means from one pass over the data, or from a sketch of it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin, TransformerMixin

from streamrff.inputs.memory import is_instance
from streamrff.methods.cluster.centers import LloydStep
from streamrff.methods.cluster.method import KMeans
from streamrff.models.applying import apply, measure
from streamrff.models.base import fitted, result
from streamrff.models.sketching import SketchModel
from streamrff.store import Path


class CompressiveKMeans(ClusterMixin, TransformerMixin, SketchModel):
    """k-means that reads the data once, or decodes a ``Sketch`` without reading it.

    Parameters
    ----------
    n_clusters : int or "auto"
        "auto" chooses between 1 and ``max_clusters``, and keeps its evidence in
        ``cluster_choice_``.
    max_clusters : int or "auto"
        The most clusters that ``sketch_`` is made for. By default ``n_clusters``, or 30.
    n_frequencies : int or "auto"
        The sketch's size. By default about 4 k (d + 2).
    bandwidth : "auto", float or one float per column
        "auto" mixes many scales. A number gives the sketch of one Gaussian kernel.
    sampling : "auto", "iid" or "orthogonal"
    standardize : bool
        Measure distances in standard deviations. Centres stay in the data's units.
    metric : "euclidean" or "cosine"
        With "cosine", centres have length one and distances are 1 - cos.
    refine : int
        Exact Lloyd steps to take afterwards. Each reads the data again.
    missing : "raise", "drop" or "impute"
    sample_dims : str or list of str
        For xarray data, the dimensions that run over rows.
    random_state : int, generator or None

    Attributes
    ----------
    cluster_centers_, weights_ : ndarray
        The centres, heaviest first, and each one's share of the rows' weight.
    n_clusters_ : int
    inertia_ : float
        The weighted sum of squared distances: an estimate, unless ``refine`` measured it.
    labels_ : ndarray
        Only after ``fit`` on data in memory. Otherwise use ``predict``.
    sketch_ : Sketch
    residual_, noise_floor_ : float
        How far the recovered density is from the sketch, and how far the true one would be.
    cluster_choice_ : dict or None
        With "auto": the arrays "n_clusters", "inertia" and "score". The top score was chosen.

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

    cluster_centers_ = result(
        lambda s: s.solution.centers.metric.restore(s.solution.centers.points)
    )
    weights_ = result(lambda state: state.solution.weights)
    n_clusters_ = result(lambda state: len(state.solution.weights))
    inertia_ = result(lambda state: state.solution.inertia * state.solution.centers.cost_unit)

    @fitted
    def cluster_choice_(self) -> dict[str, np.ndarray] | None:
        found = self._solved().solution
        choice, unit = found.choice, found.centers.cost_unit
        return choice and {**vars(choice), "inertia": choice.inertia * unit}

    @fitted
    def labels_(self) -> np.ndarray:
        if (labels := self._current().labels) is None:
            raise AttributeError(
                "labels_ is kept only after fit on data in memory, as it would take a second "
                "pass. Use predict(X)."
            )
        return labels

    def __init__(
        self,
        n_clusters: int | str = 8,
        *,
        max_clusters: int | str = "auto",
        n_frequencies: int | str = "auto",
        bandwidth: Any = "auto",
        sampling: str = "auto",
        standardize: bool = False,
        metric: str = "euclidean",
        refine: int = 0,
        missing: str = "raise",
        sample_dims: str | Sequence[str] | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.max_clusters = max_clusters
        self.n_frequencies = n_frequencies
        self.bandwidth = bandwidth
        self.sampling = sampling
        self.standardize = standardize
        self.metric = metric
        self.refine = refine
        self.missing = missing
        self.sample_dims = sample_dims
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        like: Any = None,
        checkpoint: Path | None = None,
    ) -> Self:
        super().fit(X, y, sample_weight, like=like, checkpoint=checkpoint)
        if _in_memory(X):
            # The fit went through, so any gap that "raise" would refuse is in a row of no weight.
            state = self._solved()
            lenient = state.reading_gaps("drop") if state.settings.missing == "raise" else state
            labels = apply(lenient, X, state.solution.centers.labels, "cluster", gap=-1)
            self._state = dataclasses.replace(state, labels=np.asarray(labels))
        return self

    fit.__doc__ = SketchModel.fit.__doc__

    def predict(self, X: Any) -> Any:
        """Each row's nearest centre, or -1 for a row that ``missing="drop"`` leaves out."""
        state = self._solved()
        return apply(state, X, state.solution.centers.labels, "cluster", gap=-1)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None, **options: Any) -> Any:
        """``fit``, then ``predict``, which reads X again."""
        return self.fit(X, y, sample_weight, **options).predict(X)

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

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        return np.array([f"compressivekmeans{i}" for i in range(self.n_clusters_)], object)


def _in_memory(X: Any) -> bool:
    if isinstance(X, list | tuple):
        return np.ndim(X[0]) == 1 if not isinstance(X[0], tuple) else np.ndim(X[0][0]) == 0
    array = isinstance(X, np.ndarray) and not isinstance(X, np.memmap)
    return array or is_instance(X, "pandas", "DataFrame")
