"""k-means from one pass over the data, or from a sketch of it."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin, TransformerMixin

from streamrff.engine.blas import OneBlasThread
from streamrff.inputs.memory import is_instance
from streamrff.methods.cluster.centers import Centers, LloydStep
from streamrff.methods.cluster.design import SketchDesign, SketchSettings
from streamrff.methods.cluster.kmeans import refine_kmeans, solve_kmeans
from streamrff.models.sketch import Sketch
from streamrff.models.sketching import SketchModel, check_count, check_geometry, count_or_none
from streamrff.models.state import Solving
from streamrff.store import Path

_DEFAULT_MOST = 30  # clusters that n_clusters="auto" considers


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
    """

    _centers: Centers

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
        if isinstance(X, Sketch):
            self._check_mergeable()
        super().fit(X, y, sample_weight, like=like, checkpoint=checkpoint)
        if _in_memory(X):
            # The fit went through, so any gap that "raise" would refuse is in a row of no weight.
            lenient = copy.copy(self).set_params(missing=self.missing.replace("raise", "drop"))
            self.labels_ = np.asarray(lenient.predict(X))
        return self

    fit.__doc__ = SketchModel.fit.__doc__

    def predict(self, X: Any) -> Any:
        """Each row's nearest centre, or -1 for a row that ``missing="drop"`` leaves out."""
        self._require_solution()
        return self._apply(X, self._centers.labels, "cluster", gap=-1)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None, **options: Any) -> Any:
        return self.fit(X, y, sample_weight, **options).predict(X)

    def transform(self, X: Any) -> Any:
        """Each row's distance to each centre."""
        self._require_solution()
        columns = range(len(self._centers.points))
        distances = functools.partial(self._centers.distances)
        return self._apply(X, distances, "distance", columns=columns, dim="cluster")

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the weighted sum of squared distances to the nearest centres, in one pass."""
        self._require_solution()
        totals, _ = self._reduce(X, None, sample_weight, LloydStep(self._centers))
        return -float(totals.costs.sum()) * self._centers.cost_unit

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        return np.array([f"compressivekmeans{i}" for i in range(self.n_clusters_)], object)

    def _check_settings(self) -> None:
        super()._check_settings()
        check_count("n_clusters", self.n_clusters, auto=True)
        check_count("max_clusters", self.max_clusters, auto=True)
        check_count("refine", self.refine, least=0)
        check_geometry(self.metric, self.standardize)
        k, most = count_or_none(self.n_clusters), count_or_none(self.max_clusters)
        if k and most and k > most:
            raise ValueError(f"n_clusters={k} exceeds max_clusters={most}. Raise max_clusters.")

    def _check_sketch(self, sketch: Sketch) -> None:
        if self.standardize and not sketch.standardize:
            raise ValueError("standardize=True needs a sketch that was made with standardize=True.")
        if self.metric == "cosine" != sketch.metric:
            raise ValueError("metric='cosine' needs a sketch that was made with metric='cosine'.")

    def _check_mergeable(self) -> None:
        if self.refine:
            raise ValueError(
                f"refine={self.refine} reads the rows again, which a sketch, partial_fit or merge "
                "cannot do. Use refine=0, or call fit with all the rows."
            )

    def _planned_passes(self, design: SketchDesign) -> int:
        return 1 + self.refine

    def _settings(self, n_columns: int) -> SketchSettings:
        k = count_or_none(self.max_clusters) or count_or_none(self.n_clusters) or _DEFAULT_MOST
        return SketchSettings(k, standardize=bool(self.standardize), cosine=self.metric == "cosine")

    def _solve(self, solving: Solving) -> dict[str, Any]:
        k = count_or_none(self.n_clusters)
        rows, coreset, rng = self._evidence(solving, "n_clusters", k or 1)
        most = count_or_none(self.max_clusters) or rows.map.max_clusters
        with OneBlasThread():  # the products are small, so more threads only wait
            solution = solve_kmeans(rows, coreset, k, most, rng)
        if self.refine and solving.repeatable:
            solution = refine_kmeans(solution, self.refine, solving.run_pass)
        centers, choice = solution.centers, solution.choice
        evidence = choice and {**vars(choice), "inertia": choice.inertia * centers.cost_unit}
        return {
            "cluster_centers_": centers.metric.restore(centers.points),
            "weights_": solution.weights,
            "n_clusters_": len(solution.weights),
            "inertia_": solution.inertia * centers.cost_unit,
            "cluster_choice_": evidence,
            "_centers": centers,
            **self._report(solution.recovery, solution.warnings),
        }

    def _forget_solution(self) -> None:
        super()._forget_solution()
        self.__dict__.pop("labels_", None)

    def __getattr__(self, name: str) -> Any:
        if name == "labels_" and self.__sklearn_is_fitted__():
            raise AttributeError(
                "labels_ is kept only after fit on data in memory, as it would take a second "
                "pass. Use predict(X)."
            )
        return super().__getattr__(name)


def _in_memory(X: Any) -> bool:
    if isinstance(X, list | tuple):
        return np.ndim(X[0]) == 1 if not isinstance(X[0], tuple) else np.ndim(X[0][0]) == 0
    array = isinstance(X, np.ndarray) and not isinstance(X, np.memmap)
    return array or is_instance(X, "pandas", "DataFrame")
