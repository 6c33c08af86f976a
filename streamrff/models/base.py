"""What all estimators share: fitting, streaming, lazy solving, outputs and saving."""

import contextlib
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from streamrff.core.blocks import Pilot
from streamrff.core.encoding import MISSING, Encoding, WidthError
from streamrff.core.outputs import RowFunction
from streamrff.core.statistics.statistic import Statistic
from streamrff.core.statistics.summary import Summarise, Summary
from streamrff.engine.apply import Output, apply_inverse, apply_rows
from streamrff.engine.reduce import reduce_rows, with_aligned
from streamrff.engine.rows import Rows
from streamrff.inputs.column_weights import resolve_column_weights
from streamrff.models import fitting, streaming
from streamrff.models.auditing import AuditedRows, StreamAudit, report
from streamrff.models.state import SavedModel, Setup, Solving
from streamrff.store import Path, Store

if TYPE_CHECKING:
    from streamrff.models.planning import FitPlan

V = TypeVar("V")
RowsFunction = Callable[[np.ndarray], np.ndarray]


class Model(BaseEstimator):
    """A mergeable statistic of the rows, plus a small solve.

    A subclass stores its arguments, among them ``missing``, ``sample_dims`` and ``random_state``,
    and defines ``_choose``, ``_statistics`` and ``_solve``.
    """

    _target: ClassVar[str | None] = None  # "numbers" or "labels" if the model learns from y

    missing: str
    sample_dims: str | Sequence[str] | None
    random_state: Any

    _setup: Setup
    _summary: Summary
    _held: Any  # a Held, or None
    _audit: StreamAudit
    _n_read: int  # rows given so far, which numbers the next batch
    _passes: int
    _solved: tuple[str, ...]  # the attributes that the solve set, while they are current

    def _check_settings(self) -> None:
        """Refuse bad arguments, before any data is read."""

    def _choose(
        self, pilot: Pilot, rng: np.random.Generator, column_weights: np.ndarray | None
    ) -> Any:
        """The design, a record: the feature map, and whatever else the pass depends on."""
        raise NotImplementedError

    def _statistics(self, design: Any, *, repeatable: bool) -> dict[str, Statistic]:
        """What the pass gathers. A pass that is not ``repeatable`` cannot be redone in float64."""
        raise NotImplementedError

    def _solve(self, solving: Solving) -> dict[str, Any]:
        """The fitted attributes, public and private, by name. Each must be fit for a record."""
        raise NotImplementedError

    def _check_mergeable(self) -> None:
        """Refuse ``partial_fit`` and ``merge`` where the settings need all the data at once."""

    def _planned_passes(self, design: Any) -> int:
        """How often the data is expected to be read, after the pilot."""
        return 1

    def _setup_like(self, other: Any) -> Setup:
        """The setup that ``like=other`` stands for."""
        if type(other) is not type(self):
            raise ValueError(
                f"like= needs a fitted {type(self).__name__}, not a {type(other).__name__}."
            )
        other._require_setup()
        return other._setup

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        like: Any = None,
        checkpoint: Path | None = None,
    ) -> Self:
        """Fit to an array, a table, xarray data, a path, or an iterator of batches.

        For a table or a Dataset, ``y`` and ``sample_weight`` may be names in it. ``like`` is a
        fitted model whose feature map to share, so that the two can be merged. With a
        ``checkpoint`` path, progress is saved there, and the same call resumes from it.
        """
        fitting.fit([self], X, y, sample_weight, likes=[like], checkpoint=checkpoint)
        return self

    def partial_fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, like: Any = None
    ) -> Self:
        """Add rows, in constant memory. Solving waits until a result is asked for."""
        streaming.add_batch(self, X, y, sample_weight, like)
        return self

    def plan(self, X: Any, y: Any = None, sample_weight: Any = None) -> "FitPlan":
        """What ``fit`` would do: its passes, memory and traffic. Reads only the pilot.

        Without ``y``, a supervised model plans for one target of noise.
        """
        from streamrff.models.planning import plan_fit

        return plan_fit([self], X, y, sample_weight)

    def save(self, path: Path, *, storage_options: dict[str, Any] | None = None) -> None:
        """Write a Zarr group that ``streamrff.load`` opens. Replaces only our own files."""
        self._require_solution()
        parameters = {k: self._savable(k, v) for k, v in self.get_params(deep=False).items()}
        solution = {name: vars(self)[name] for name in self._solved}
        saved = SavedModel(
            parameters, self._setup, self._summary, solution, self._passes, self._n_read
        )
        Store(path, storage_options).write(type(self).__name__, saved)

    # The state machine: nothing -> rows held -> setup and summary -> solution.

    def _validate(self) -> None:
        if not isinstance(self.missing, str) or self.missing not in MISSING:
            raise ValueError(f"missing must be 'raise', 'drop' or 'impute'; got {self.missing!r}.")
        self._check_settings()

    def _draw_seed(self) -> int:
        state = self.random_state
        if isinstance(state, np.random.RandomState):
            return int(state.randint(2**31))
        if isinstance(state, numbers.Integral) and int(state) >= 0:
            return int(state)
        if state is None or isinstance(state, np.random.Generator):
            return int(np.random.default_rng(state).integers(2**31))
        raise ValueError(
            f"random_state must be None, a whole number or a generator; got {state!r}."
        )

    def _reset(self) -> None:
        self._forget_solution()
        for name in ("_setup", "_summary", "_held", "_n_read", "_passes", "_audit"):
            self.__dict__.pop(name, None)

    def _absorb(self, setup: Setup, summary: Summary, *, n_read: int, passes: int) -> None:
        self._forget_solution()
        self._setup, self._summary, self._held = setup, replace(summary, audit=None), None
        self._n_read, self._passes = n_read, passes

    def _forget_solution(self) -> None:
        for name in self.__dict__.pop("_solved", ()):
            self.__dict__.pop(name, None)

    def _solve_now(self, solving: Solving) -> None:
        solution = self._solve(solving)
        self._setup, self._summary = solving.setup, replace(solving.summary, audit=None)
        self._passes += solving.passes
        self._adopt({"solved_on_": solving.solved_on, **solution})

    def _adopt(self, solution: dict[str, Any]) -> None:
        encoding = self._setup.encoding
        shared: dict[str, Any] = {
            "n_features_in_": encoding.n_inputs,
            "n_samples_seen_": self._summary.moments.n_samples,
            "n_passes_": self._passes,
        }
        if encoding.input_names is not None:
            shared["feature_names_in_"] = np.array(encoding.input_names, object)
            shared["encoded_names_"] = np.array(encoding.names, object)
        self.__dict__.update(shared | solution, _solved=tuple(shared | solution))

    def _require_setup(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        streaming.flush(self)

    def _require_solution(self) -> None:
        if "_solved" not in vars(self):
            self._require_setup()
            fitting.require_rows(self._summary)
            self._solve_now(Solving(self._setup, self._summary))

    def __getattr__(self, name: str) -> Any:
        fitted = name.endswith("_") and not name.startswith("_")
        if fitted and "_solved" not in vars(self) and self.__sklearn_is_fitted__():
            self._require_solution()
        return object.__getattribute__(self, name)

    def __sklearn_is_fitted__(self) -> bool:
        return "_setup" in vars(self) or bool(vars(self).get("_held"))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags

    # Outputs.

    def _apply(
        self,
        X: Any,
        function: RowsFunction,
        name: str,
        *,
        columns: Sequence[Any] | None = None,
        dim: str = "output",
        gap: Any = None,
    ) -> Any:
        """``function`` of X's encoded rows, as the kind of thing that X is.

        ``name`` labels the result. A second axis has ``columns``, and in xarray is ``dim``.
        Rows left out by missing="drop" give ``gap``, or NaN. Call ``_require_solution`` first.
        """
        rows_function = RowFunction(self._setup.encoding, self.missing, function, gap)
        with self._naming_myself():
            output = Output(name, columns, dim)
            if not isinstance(X, Rows):
                return apply_rows(X, rows_function, output, self._setup.grid)
            audited = AuditedRows.of(rows_function, self._setup.baseline)
            streamed = apply_rows(X, audited, output)
            return replace(streamed, parts=audited.reporting(streamed.parts))

    def _apply_inverse(self, scores: Any, function: RowsFunction, width: int, dim: str) -> Any:
        """``function`` of rows of ``width`` scores gives encoded rows: return them as inputs."""
        setup = self._setup
        rows_function = RowFunction(Encoding(width, np.zeros(width)), "drop", function)
        with self._naming_myself():
            return apply_inverse(scores, rows_function, setup.encoding, setup.grid, dim)

    def _reduce(
        self, X: Any, y: Any, sample_weight: Any, statistic: Statistic[V]
    ) -> tuple[V, float]:
        """A statistic of other data's encoded rows, and their weight, for a streamed score."""
        setup = self._setup
        rows = fitting.rows_for([self], fitting.opened_like(X, setup), y, sample_weight, setup.grid)
        summarise = Summarise(setup.encoding, self.missing, {"value": statistic})
        with self._naming_myself():
            summary = with_aligned(
                rows.select(setup.encoding.kinds),
                lambda rows, _: reduce_rows(rows, summarise, name="score"),
            )
        fitting.require_rows(summary)
        report(summary.audit, None, predicting=True)
        return summary.values["value"], summary.moments.weight

    def _column_weights(self, encoding: Encoding, grid: Any) -> np.ndarray | None:
        """The ``column_weights`` argument, where there is one, for each encoded column."""
        given = getattr(self, "column_weights", None)
        return None if given is None else resolve_column_weights(given, encoding, grid)

    def _savable(self, name: str, value: Any) -> Any:
        if isinstance(value, np.random.RandomState | np.random.Generator):
            return self._setup.seed
        if name == "column_weights" and not isinstance(value, str | None):
            return self._column_weights(self._setup.encoding, self._setup.grid)
        return np.asarray(value) if hasattr(value, "__array__") and np.ndim(value) else value

    @contextlib.contextmanager
    def _naming_myself(self) -> Any:
        try:
            yield
        except WidthError as error:
            raise ValueError(str(error).replace("the model", type(self).__name__)) from None

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def _repr_html_(self) -> str:
        from streamrff.models.views import model_html

        return model_html(self) if self.__sklearn_is_fitted__() else super()._repr_html_inner()
