"""Taking rows back out of a model, and letting old rows fade."""

import numbers
from dataclasses import replace
from typing import Any, Self

import numpy as np

from streamrff.core.statistics.arithmetic import gaps_without, scaled, without
from streamrff.core.statistics.summary import Summary
from streamrff.engine.reduce import reduce_rows, with_aligned
from streamrff.engine.rows import Rows, is_stream
from streamrff.methods.method import Extent
from streamrff.models.audit import needed_columns
from streamrff.models.base import Model
from streamrff.models.fit import require_rows, rows_for, solve
from streamrff.models.history import Entry, History, batch_entry, files_entry
from streamrff.models.state import State


class Downdatable(Model):
    def subtract(self, part: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """A new model, without rows that this one was given.

        The result is that of the other rows, under the same features. Rows that cannot leave
        exactly are refused: those that a ridge model tuned or learnt its features on, for one.

        Parameters
        ----------
        part : fitted model, or anything that ``fit`` takes
            A model of just those rows, made ``like=`` this one; or the rows, to be read once.
            What the model has on record is taken out as it has decayed since: files, merged
            models and a ridge model's latest batches. Give any other part the same decay first.
        y, sample_weight
            With rows, as in ``fit``.

        Examples
        --------
        >>> import numpy as np, streamrff as sr
        >>> X = np.random.default_rng(0).normal(size=(200, 2))
        >>> model = sr.KernelPCA(2, n_features=32).fit(X)
        >>> model.subtract(sr.KernelPCA(2).fit(X[150:], like=model)).n_samples_seen_
        150

        References
        ----------
        Chan, Golub and LeVeque (1983), Algorithms for computing the sample variance.
        """
        if not isinstance(part, Model):
            rest = self._less_rows((part, y, sample_weight))
        elif y is None and sample_weight is None:
            rest = self._less_model(part)
        else:
            raise ValueError("y and sample_weight go with rows, and the part is a model.")
        return self._with_state(solve(rest))  # at once, so that the solver's checks speak now

    def decay(self, factor: float) -> Self:
        """A new model, in which the weight of every row so far is multiplied by ``factor``.

        Parameters
        ----------
        factor : float
            Above 0, and at most 1. With 0.9 before each day, the model remembers about ten days.

        Examples
        --------
        >>> import numpy as np, streamrff as sr
        >>> X = np.random.default_rng(0).normal(size=(200, 2))
        >>> model = sr.KernelPCA(2, n_features=32).fit(X[:100])
        >>> model.decay(0.9).partial_fit(X[100:]).n_samples_seen_
        200
        """
        if isinstance(factor, bool) or not (isinstance(factor, numbers.Real) and 0 < factor <= 1):
            raise ValueError(f"The decay factor must be above 0 and at most 1; got {factor!r}.")
        state = self._sums("decay")
        summary, history = scaled(state.summary, float(factor)), state.history.scaled(float(factor))
        if not summary.moments.weight_squared > 1e-200:
            raise ValueError(f"A decay of {factor!r} leaves no weight. Start a new model instead.")
        return self._with_state(_restarted(state, summary, history))

    def _values_without(self, state: State, part: Summary) -> dict[str, Any]:
        raise NotImplementedError

    def _before_leaving(self, state: State, found: list[Entry], *, as_summed: bool) -> State:
        """Refuse rows that cannot leave exactly. ``found`` is what the history has of them.

        With ``as_summed``, their sums will be the very ones that went in.
        """
        return state

    def _less_model(self, part: Model) -> State:
        if not isinstance(part, self._public_class()):
            raise TypeError(
                f"Only a {type(self).__name__} can be subtracted, not a {type(part).__name__}."
            )
        state, other = self._sums("subtract"), part._sums("subtract")
        state.require_features_of(other, "subtracted")
        history, found = state.history.without(other.history, other.summary.moments)
        if was_merged := bool(found) and not found[0].digests:
            found = [replace(found[0], borrowed=other.setup.shared)]
        state = self._before_leaving(state, found, as_summed=was_merged)
        return self._less(state, other.summary, [one.factor for one in found], history)

    def _less_rows(self, data: tuple[Any, Any, Any]) -> State:
        if is_stream(data[0]):
            raise TypeError(
                "To subtract batches, fit a model like= this one on them, and pass that."
            )
        state = self._sums("subtract")
        rows = rows_for([state.settings], *data, state.setup)
        files, rows = files_entry(data, rows), needed_columns(rows, [state.setup])
        history, found = state.history, list[Entry]()
        if files is not None:
            history, found = history.without_files(files)
        elif (files := batch_entry(rows)) is not None:
            history, found = history.without_batch(files)
        whole = files is not None and [one.digests for one in found] == [files.digests]
        place = found[0].place if whole else None
        state = self._before_leaving(state, found, as_summed=place is not None)
        offset, n_before = place or (0, 0)
        model, setup = state.settings, state.setup

        def read(rows: Rows, _: int) -> Summary:
            statistic = setup.statistic(model, Extent(False, rows.layout.n_rows, n_before))
            return reduce_rows(replace(rows, offset=offset), statistic, name="subtract")

        part = with_aligned(rows, read)
        require_rows(part)
        return self._less(state, part, [one.factor for one in found], history)

    def _less(self, state: State, part: Summary, factors: list[float], history: History) -> State:
        if factors and not np.allclose(factors, factors[0], rtol=1e-9, atol=0):
            raise ValueError(
                "These files have decayed by different factors. Subtract them one by one."
            )
        whole, part = state.summary, scaled(part, factors[0]) if factors else part
        moments, gaps = without(whole.moments, part.moments), gaps_without(whole.gaps, part.gaps)
        return _restarted(state, Summary(moments, gaps, self._values_without(state, part)), history)


def _restarted(state: State, summary: Summary, history: History) -> State:
    return State.of(state.settings, state.setup, summary, state.n_read, state.n_passes, history)
