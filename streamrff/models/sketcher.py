"""Making a sketch, and what the estimators that are built on one share."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from streamrff.core.blas import OneBlasThread
from streamrff.core.notices import warn
from streamrff.core.statistics.summary import Summary
from streamrff.engine.placement import spare_threads
from streamrff.engine.workers import DaskWorkers
from streamrff.methods.cluster.decoder import checks
from streamrff.methods.cluster.decoder.recovery import Recovery, recover, recover_from_rows
from streamrff.methods.cluster.kmeans import kmeans
from streamrff.methods.cluster.method import (
    Sketching,
    bare,
    blind_design,
    coreset_of,
    has_sketch,
    noised_in,
    row_sketch,
)
from streamrff.methods.cluster.mixture_estimate import pseudo_rows
from streamrff.methods.cluster.partition import WeightedPoints
from streamrff.methods.cluster.private.mechanism import Budget
from streamrff.methods.cluster.sketch_map import MIXED_PRIVACY
from streamrff.models.base import Model, result
from streamrff.models.fit import solve
from streamrff.models.history import History
from streamrff.models.ledger import content_fingerprint
from streamrff.models.private import private_sketch, refuse_weights
from streamrff.models.redaction import masked, require_sums
from streamrff.models.settings import Settings
from streamrff.models.sketch import Sketch
from streamrff.models.state import Setup, State
from streamrff.models.stream import folded
from streamrff.storage.store import Path

_DISTINCT_ROWS = 100  # two sets of fewer may well be equal by chance
# With more clusters than this, working out ``residual_`` would take longer than the fit did.
_QUICK_CLUSTERS = 30
_SHARE_ROWS = 2**17  # made up, to count shares by


def sketch(
    X: Any,
    *,
    max_clusters: int | str = "auto",
    n_frequencies: int | str = "auto",
    bandwidth: Any = "auto",
    sampling: str = "auto",
    standardize: bool = False,
    metric: str = "euclidean",
    sample_weight: Any = None,
    like: Any = None,
    epsilon: float | None = None,
    delta: float | None = None,
    missing: str = "raise",
    sample_dims: str | Sequence[str] | None = None,
    checkpoint: Path | None = None,
    random_state: Any = None,
    device: str | None = None,
) -> Sketch:
    """Read X once, and keep what is needed to find up to ``max_clusters`` clusters in it.

    Parameters
    ----------
    X, sample_weight, missing, sample_dims, checkpoint, random_state, device
        As for any estimator and its ``fit``.
    max_clusters : int or "auto"
        Sets the size. It is 20, unless ``n_frequencies`` is given instead.
    n_frequencies, bandwidth, sampling, standardize, metric
        As for ``CompressiveKMeans``.
    like : Sketch, fitted clustering model or None
        Share its frequencies and geometry, so that the two can be combined.
    epsilon, delta : float or None
        Make the sketch differentially private, for adding or removing one row. ``delta`` is 1e-6
        unless given. ``like`` must come from ``sketch_design``, to whose bounds rows are clipped.
        If it has a budget, that applies where these are left out.
        No value raises an error: a row with a gap is left out, unless ``missing="impute"``. The
        noise is new each time, whatever ``random_state`` is. A checkpoint is not private.

    Examples
    --------
    >>> import numpy as np, streamrff as sr
    >>> X = np.random.default_rng(0).normal(size=(500, 2))
    >>> X[:100] += 10
    >>> small = sr.sketch(X, max_clusters=2, random_state=0)
    >>> sr.CompressiveKMeans(2, random_state=0).fit(small).weights_.round(1).tolist()
    [0.8, 0.2]

    References
    ----------
    Gribonval, Blanchard, Keriven and Traonmilin (2021), Statistical learning guarantees for
    compressive clustering and compressive mixture modeling.
    """
    sketcher = Sketcher(
        max_clusters=max_clusters,
        n_frequencies=n_frequencies,
        bandwidth=bandwidth,
        sampling=sampling,
        standardize=standardize,
        metric=metric,
        missing=missing,
        sample_dims=sample_dims,
        random_state=random_state,
        device=device,
    )
    if isinstance(X, Sketch):
        raise TypeError("X is a Sketch already. Give rows, or combine sketches with +.")
    if (budget := budget_of(epsilon, delta, like)) is None:
        sketcher.fit(X, sample_weight=sample_weight, like=like, checkpoint=checkpoint)
        return sketcher.sketch_
    return sketcher.privately(X, sample_weight, like, budget, checkpoint)


def budget_of(epsilon: Any, delta: Any, like: Any) -> Budget | None:
    """What is not given is that of ``like``: of a private sketch, or else of its design."""
    if isinstance(like, SketchModel) and has_sketch(like._setup.design):
        like = like.sketch_
    return Budget.given(epsilon, delta, like._budget if isinstance(like, Sketch) else None)


def sketch_of(state: State) -> Sketch:
    if not has_sketch(state.design):
        raise AttributeError("This model has no sketch. Fit it with keep_sketch=True.")
    setup = state.setup.with_design(bare(state.design))
    return Sketch(setup, row_sketch(state.design, state.summary), state.history)


def recovery_of(state: State) -> Recovery:
    """The density behind a solved model's sketch. After a fit to rows, it is found on demand."""

    def find() -> Recovery:
        rows, rng = sketch_of(state)._rows, np.random.default_rng([state.setup.seed, 3])
        with OneBlasThread(), spare_threads():
            if (coreset := coreset_of(masked(state).summary)) is None:
                return recover(rows, rows.map.max_clusters, rng)
            return recover_from_rows(rows, coreset.rows(), len(state.solution.weights), rng)

    return state.solution.recovery or state.memo.get("recovery", find)


def rows_like(sketch: Sketch, model: State, sample_weight: Any) -> tuple[np.ndarray, np.ndarray]:
    """Made-up rows for a model, with the density that a sketch holds, and weights that sum to 1."""
    rows, rng = sketch._filled(), np.random.default_rng([model.setup.seed, 4])
    theirs, own = (setup.encoding for setup in (sketch._setup, model.setup))
    is_cosine = hasattr(model.solution, "centers") and model.solution.centers.metric.cosine
    if sample_weight is not None:
        raise ValueError("sample_weight applies to rows. Give it to streamrff.sketch instead.")
    if (theirs.n_columns, theirs.names) != (
        own.n_columns,
        own.names,
    ) or rows.map.metric.cosine > is_cosine:
        raise ValueError(
            "The sketch has other columns than the model, or another metric. Fit the model with "
            "keep_sketch=True, and sketch like= it."
        )
    k, count = rows.map.max_clusters, min(_SHARE_ROWS, 64 * _SHARE_ROWS // own.n_columns)
    with OneBlasThread(), spare_threads():
        X, weight, V, recovery = pseudo_rows(
            rows, k, rng, DaskWorkers(model.settings.device), count
        )
        if recovery is not None:
            labels = kmeans(WeightedPoints.of(V, weight), k, rng, rough=True).labels
            for doubt in checks.check_decoding(
                rows, recovery, k, checks.scatter(V, weight, labels)
            ):
                warn(doubt)
    return X, weight


class SketchModel(Model):
    """An estimator that fits rows, through a sketch and a sample, or a ``Sketch`` alone."""

    residual_ = result(lambda state: math.sqrt(recovery_of(state).loss))
    noise_floor_ = result(lambda state: math.sqrt(sketch_of(state)._rows.noise))

    @property
    def sketch_(self) -> Sketch:
        """The sketch of all the rows seen, without the sample."""
        return sketch_of(folded(Model._fixed(self, "sketch_")))

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        like: Any = None,
        checkpoint: Path | None = None,
    ) -> Self:
        """Fit to rows in one pass, or to a ``Sketch`` without reading any.

        Rows are an array, a table, xarray data, a path or an iterator of batches. ``like`` is a
        sketch or a fitted model whose frequencies to share. With a ``checkpoint`` path, progress
        is saved there, and the same call resumes from it.
        """
        if not isinstance(X, Sketch):
            return super().fit(X, y, sample_weight, like=like, checkpoint=checkpoint)
        given = {"sample_weight": sample_weight, "like": like, "checkpoint": checkpoint}
        if extra := [name for name, value in given.items() if value is not None]:
            raise ValueError(f"{extra[0]} applies to rows. Give it to streamrff.sketch instead.")
        settings, rows = self._settings(), X._filled()
        if settings.parameters.get("column_weights") is not None:
            raise ValueError("A sketch has its own geometry, so column_weights needs the rows.")
        settings.method.check_mergeable(None)
        setup = dataclasses.replace(X._setup.lent_to(settings), seed=settings.seed)
        summary = Summary(rows.moments, setup.encoding.no_gaps(), {"phasors": rows.phasors})
        state = State.of(settings, setup, summary, rows.moments.n_samples, 0, X._history)
        self._state = solve(state)
        return self

    def partial_fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, like: Any = None
    ) -> Self:
        """Add rows, in constant memory, or a ``Sketch``. Rows are solved for when first needed."""
        if not isinstance(X, Sketch):
            if self._state is not None and self._state.summary and noised_in(self._state.summary):
                raise ValueError(MIXED_PRIVACY)
            return super().partial_fit(X, y, sample_weight, like=like)
        return self.fit(X if self._state is None else self.sketch_ + X, y, sample_weight, like=like)

    def _facts(self) -> dict[str, Any]:
        state, facts = self._solved(), super()._facts()
        if not has_sketch(state.design):
            return facts
        if state.solution.recovery or len(self.weights_) <= _QUICK_CLUSTERS:
            facts["residual"] = self.residual_
        noised = noised_in(state.summary)
        budget = {"epsilon": noised.epsilon, "delta": noised.delta} if noised else {}
        return facts | {"noise_floor": self.noise_floor_} | budget

    def _continued(self) -> State:
        return _as_saved(super()._continued())

    def _fixed(self, purpose: str) -> State:
        return _as_saved(super()._fixed(purpose))

    def _borrowed(self, other: Any, settings: Settings) -> Setup:
        setup = _setup_of(other).lent_to(settings)
        if isinstance(self, Sketcher):
            return setup
        if budget := getattr(setup.design, "budget", None):
            raise ValueError(
                f"That design asks for epsilon={budget.epsilon:g}, and a fit to rows has no noise. "
                "Make a sketch like= the design, and fit that."
            )
        if not isinstance(other, Sketch):
            return setup
        return setup.with_design(blind_design(other._rows, setup.seed))


class Sketcher(SketchModel):
    """The pass of ``sketch``, as an estimator with nothing to solve."""

    _method = Sketching

    def __init__(
        self,
        *,
        max_clusters: int | str = "auto",
        n_frequencies: int | str = "auto",
        bandwidth: Any = "auto",
        sampling: str = "auto",
        standardize: bool = False,
        metric: str = "euclidean",
        missing: str = "raise",
        sample_dims: str | Sequence[str] | None = None,
        random_state: Any = None,
        device: str | None = None,
    ) -> None:
        self.max_clusters = max_clusters
        self.n_frequencies = n_frequencies
        self.bandwidth = bandwidth
        self.sampling = sampling
        self.standardize = standardize
        self.metric = metric
        self.missing = missing
        self.sample_dims = sample_dims
        self.random_state = random_state
        self.device = device

    @property
    def sketch_(self) -> Sketch:
        """Rows that are no files are known by their sums, so a second sketch of them is too."""
        state = folded(self._fixed("sketch_"))
        if state.history.origins and state.summary.moments.n_samples >= _DISTINCT_ROWS:
            digest = content_fingerprint(row_sketch(state.design, state.summary))
            state = dataclasses.replace(
                state, history=History(state.history.entries, origins=(digest,))
            )
        return sketch_of(state)

    def privately(
        self, X: Any, sample_weight: Any, like: Any, budget: Budget, checkpoint: Path | None
    ) -> Sketch:
        """The estimator itself stays unfitted, so that it never holds anything exact."""
        settings = self._settings(0)
        refuse_weights(sample_weight)
        if settings.device != "cpu":
            raise ValueError(
                f"A private sketch cannot use device={settings.device!r}: its guarantee rests on "
                "exact integer sums, which only the processor makes. Pass device='cpu'."
            )
        setup = None if like is None else self._borrowed(like, settings)
        if setup is None or setup.design.map.box is None:
            raise ValueError(
                "epsilon= needs like= a design that saw no data, as frequencies and categories "
                "chosen from rows would reveal them. Make one from public bounds with "
                "streamrff.sketch_design, or the command streamrff design."
            )
        return private_sketch(X, settings, setup, budget, checkpoint)


def _as_saved(state: State) -> State:
    """With the sample that a file would hold, so that a loaded copy takes more rows alike."""
    return state if state.solution is None else masked(state)


def _setup_of(like: Any) -> Setup:
    if not isinstance(like, Sketch | SketchModel):
        raise ValueError(
            f"like= needs a Sketch or a fitted clustering model, not a {type(like).__name__}."
        )
    if isinstance(like, Sketch):
        return like._setup
    require_sums(like._state)
    return Model._fixed(like, "like=").setup
