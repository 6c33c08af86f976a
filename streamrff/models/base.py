"""What all estimators share. Each keeps one ``State``, and replaces it in one assignment."""

import copy
import dataclasses
import inspect
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_html_repr

from streamrff.core.encoding import MISSING
from streamrff.core.notices import warn
from streamrff.core.table import Table
from streamrff.engine import settings as engine_settings
from streamrff.engine.executors import require_device
from streamrff.methods.method import Method
from streamrff.models.fit import Data, solve
from streamrff.models.plan import FitPlan, plan_fit
from streamrff.models.prediction import named_errors
from streamrff.models.redaction import require_sums, stored
from streamrff.models.reports import model_html
from streamrff.models.revision import learns
from streamrff.models.saved import SavedModel
from streamrff.models.settings import Settings, make_settings
from streamrff.models.state import Setup, State
from streamrff.models.stream import add_batch, fixed, folded, gather_any, solved
from streamrff.storage.store import Path, Store

# Whoever replaces a model's state holds its lock. Readers need none.
_LOCKS: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def result(read: Callable[[State], Any]) -> Any:
    """A fitted attribute that is read from the solved state."""
    return property(lambda model: read(model._solved()))


class Model(BaseEstimator):
    """A mergeable statistic of the rows, plus a small solve.

    A subclass stores its arguments, which are ``missing``, ``sample_dims``, ``random_state``,
    ``device`` and the fields of its ``_method``, and reads its results from ``_solved()``.
    """

    _method: ClassVar[type[Method]]
    _reported: ClassVar[tuple[str, ...]] = ()  # the attributes that a summary shows
    _state: State | None = None

    missing: str
    sample_dims: str | Sequence[str] | None
    random_state: Any
    device: str | None = None  # the user's choice on this machine, and no part of a file

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        like: Any = None,
        checkpoint: Path | None = None,
    ) -> Self:
        """Fit from scratch, in one pass.

        Parameters
        ----------
        X : array, table, xarray data, path, or iterator of batches
        y, sample_weight : array or None
            For a table or a Dataset, they may be names in it.
        like : fitted model or None
            Share its feature map, so that the two can be merged.
        checkpoint : path or None
            Progress is saved there, and the same call resumes from it.
        """
        fit_all([self], (X, y, sample_weight), [like], checkpoint)
        return self

    def partial_fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, like: Any = None
    ) -> Self:
        """Add rows, in constant memory. The arguments are those of ``fit``.

        Solving waits until a result is asked for. Asking changes no later result. A file that the
        model already has is refused. Learnt features go on learning where the rows show a clear
        gain. With ``like=``, which may be this model, they stay as they are from then on.
        """
        with self._writing():
            setup = None if like is None else self._borrowed(like, self._continued().settings)
            with named_errors(state := self._continued()):
                if (added := add_batch(state, (X, y, sample_weight), setup)) is not state:
                    self._state = added
        return self

    def plan(self, X: Any, y: Any = None, sample_weight: Any = None) -> FitPlan:
        """What ``fit`` would do with these arguments: its passes, memory and traffic.

        Reads only the pilot. Without ``y``, a supervised model plans for one target of noise.
        """
        return plan_fit(self._settings(), X, y, sample_weight)

    def save(self, path: Path, *, storage_options: dict[str, Any] | None = None) -> None:
        """Write a Zarr group that ``streamrff.load`` opens. Replaces only our own files.

        ``path`` may be a URL, with ``storage_options`` for fsspec. A subclass is saved as the
        streamrff estimator that it extends.

        The file holds sums and parameters, and no rows. That is not differential privacy.
        """
        saved = SavedModel.of(stored(solved(self._fixed("save"))), self._parameters())
        Store(path, storage_options).save(self._public_class().__name__, saved)

    @property
    def n_features_in_(self) -> int:
        state = self._current()
        return state.setup.encoding.n_inputs if state.setup else _held_rows(state).shape[1]

    @property
    def feature_names_in_(self) -> np.ndarray:
        state = self._current()
        if state.setup is None and state.held and state.held.grid is None:
            X = _held_rows(state)
            return _names(tuple(X.columns) if isinstance(X, Table) else None)
        return _names(self._setup.encoding.input_names)

    @property
    def encoded_names_(self) -> np.ndarray:
        return _names(self._setup.encoding.names)

    @property
    def n_samples_seen_(self) -> int:
        return folded(self._current()).summary.moments.n_samples

    n_passes_ = property(lambda model: model._current().n_passes)
    solved_on_ = result(lambda state: state.solved_on)

    @classmethod
    def _public_class(cls) -> type["Model"]:
        return next(c for c in cls.__mro__ if "_method" in vars(c))

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        parameters = inspect.signature(cls._public_class()).parameters
        return {name: parameter.default for name, parameter in sorted(parameters.items())}

    def _parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._defaults()}

    def _settings(self, seed: int | None = None) -> Settings:
        """The arguments as they are now. Bad ones are refused, before any data is read."""
        kind = self._public_class().__name__
        return make_settings(kind, self._method, self._parameters(), self._defaults(), seed)

    def _continued(self) -> State:
        """The state that more rows go to. They come under the arguments as they are now."""
        if (state := self._state) is None:
            return State(self._settings())
        require_sums(state)
        if all(v is state.settings.parameters[name] for name, v in self._parameters().items()):
            return state
        return dataclasses.replace(
            state, settings=self._settings(state.settings.seed), preview=None
        )

    def _borrowed(self, other: Any, settings: Settings) -> Setup:
        """The setup that ``like=other`` stands for."""
        if not isinstance(other, self._public_class()):
            raise ValueError(f"like= needs a fitted {settings.kind}, not a {type(other).__name__}.")
        require_sums(other._state)
        with other._writing():  # rows that wait there could move its features later
            if (state := other._fixed("like=")).held and learns(state):
                other._state = state = folded(state)
        return state.setup.lent_to(settings)

    def _current(self) -> State:
        """The state, under the two arguments that change no answer and so apply at once."""
        if (state := self._state) is None:
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        if str(state.settings.parameters.get("device")) != str(self.device):
            state = state.on(self.device)
        is_relaxed = state.settings.missing == "raise" and self.missing in MISSING[1:]
        return state.reading_gaps(self.missing) if is_relaxed else state

    def _solved(self) -> State:
        """What results are read from. Take it once for each answer, as a stream may move on."""
        return solved(self._current())

    def _fixed(self, purpose: str) -> State:
        """The state, with features that will not change: ``purpose`` hands them to the user."""
        if self._current().setup is None:
            with self._writing():
                if (state := self._current()).setup is None:
                    _warn_of_fixing(purpose, state)
                    self._state = fixed(state)
        return self._current()

    def _sums(self, purpose: str) -> State:
        """The state with every row in its summary, to be added to another, or taken from."""
        settings = self._continued().settings
        settings.method.check_mergeable(self._current().setup and self._setup.design)
        return dataclasses.replace(folded(self._fixed(purpose)), settings=settings)

    def _with_state(self, state: State) -> Self:
        model = copy.copy(self)
        model._state = state
        return model

    def _facts(self) -> dict[str, Any]:
        """What a summary shows of the results."""
        values = {name: getattr(self, name, None) for name in self._reported}
        return {n.removeprefix("n_").rstrip("_"): v for n, v in values.items() if v is not None}

    @property
    def _setup(self) -> Setup:
        state = self._current()
        return state.setup or folded(state).setup

    def _writing(self) -> Any:
        return _LOCKS.setdefault(self, threading.RLock())

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds what ``save`` would write. This model stays as it is."""
        attributes = dict(super().__getstate__())
        if (state := self._state) is not None:
            attributes["_state"] = stored(solved(state))
            if state.setup is None:
                _warn_of_fixing("A pickle", state)
        return attributes

    def __copy__(self) -> Self:
        """Copies stay in memory, so they go on just as this model would."""
        model = object.__new__(type(self))
        model.__dict__ = dict(vars(self))
        return model

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        model = memo[id(self)] = object.__new__(type(self))
        model.__dict__ = copy.deepcopy(self.__dict__, memo)
        return model

    def __dir__(self) -> list[str]:
        """scikit-learn's reads every attribute, which would solve a model to list its names."""
        return list(object.__dir__(self))

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        tags.input_tags.sparse = True
        return tags

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def _repr_html_(self) -> str:
        return estimator_html_repr(self) if self._state is None else model_html(self)


def fit_all(
    models: Sequence[Model],
    data: Data,
    likes: Sequence[Any],
    checkpoint: Path | None,
    settings: Sequence[Settings] = (),
) -> None:
    settings = settings or [model._settings() for model in models]
    engine_settings.solve_on()  # a bad value is refused now, not after the pass
    engine_settings.sample_rows()
    if len(devices := sorted({own.device for own in settings} - {"cpu"})) > 1:
        raise ValueError(f"One pass can use one GPU, and these models name {devices}. Choose one.")
    for device in devices:
        require_device(device)
    triples = zip(models, likes, settings, strict=True)
    given = [None if like is None else model._borrowed(like, own) for model, like, own in triples]
    gathered = gather_any(settings, data, given, checkpoint)
    for model, (state, _) in zip(models, gathered, strict=True):
        model._state = state  # so that a solve that fails loses none of the pass
    for model, (state, reread) in zip(models, gathered, strict=True):
        model._state = solve(state, reread)


def _warn_of_fixing(purpose: str, state: State) -> None:
    warn(
        f"{purpose} fixes the features of this {state.settings.kind} for good, from the "
        f"{len(state.held or ()):,} rows so far. If they are not typical of those to come, give it "
        "more rows first."
    )


def _held_rows(state: State) -> Any:
    assert state.held is not None
    return state.held.blocks[0].X


def _names(names: tuple[str, ...] | None) -> np.ndarray:
    if names is None:
        raise AttributeError("The model was fitted on columns that have no names.")
    return np.array(names, object)
