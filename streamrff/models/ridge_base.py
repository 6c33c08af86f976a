"""What the ridge regressor and classifier report alike."""

import dataclasses
from typing import Any, Self

import numpy as np

from streamrff.core.statistics.summary import Summary
from streamrff.methods.ridge.arithmetic import ridge_without
from streamrff.methods.ridge.diagnosis import diagnose
from streamrff.methods.ridge.fallbacks import designs_of
from streamrff.methods.ridge.outputs import importances
from streamrff.methods.ridge.problem import Solution
from streamrff.methods.ridge.redaction import without_sample
from streamrff.methods.ridge.tuning.search import Tuning
from streamrff.models.base import fit_all, result
from streamrff.models.downdate import Downdatable
from streamrff.models.evaluation import evaluate
from streamrff.models.export import Exportable
from streamrff.models.history import Entry
from streamrff.models.names import input_names
from streamrff.models.state import State
from streamrff.models.validation import with_use, with_validation
from streamrff.storage.store import Path


def _importances(state: State) -> np.ndarray:
    totals, encoding = state.summary.values["ridge"], state.setup.encoding
    if (rows := totals.pseudo_samples()) is None:  # format 2, with rows=False
        return state.summary.values["withheld"].importances
    on_targets = totals.classes is None and not state.solution.predictor.is_log
    spread = np.sqrt(totals.targets.variance) if on_targets else np.ones(1)
    shares = importances(state.solution.predictor, rows, encoding.sources, spread)
    return np.pad(shares, (0, encoding.n_inputs - len(shares)))


def _validated_on(state: State) -> str:
    design = next((one.design for one in state.design.fallbacks if one.is_reported), state.design)
    if design.backtest is not None:
        return design.backtest.rows
    cards = past.cards if (past := state.summary.values["ridge"].past) else ()
    is_given = design is not state.design or any(card.is_given for card in cards)
    return "the rows given" if is_given else "random rows"


def _kernel_report(state: State) -> Tuning:
    if state.design.tuning.learnt_frequencies:
        raise AttributeError(
            "This model's features were learnt, so no kernel or bandwidth describes them: see "
            "tuning_. Name a kernel, such as kernel='gaussian', for a model that has one."
        )
    return state.design.tuning


def linear_part(state: State) -> Solution:
    """For ``coef_`` and ``intercept_``, which a model has only where they give its predictions."""
    predictor = state.solution.predictor
    if state.design.learning or predictor.local or predictor.extrapolation or predictor.fallbacks:
        raise AttributeError(
            "This model has no coef_ or intercept_: its features were learnt, or local models add "
            "to them. See feature_importances_, or name a kernel, such as kernel='gaussian'."
        )
    return state.solution.solution


class RidgeModel(Downdatable, Exportable):
    _reported = (
        *("classes_", "kernel_", "alpha_", "n_features_", "solver_", "loss_", "validated_on_"),
        *("validation_score_", "linear_validation_score_"),
    )

    kernel_ = result(lambda state: _kernel_report(state).kernel)
    bandwidth_ = result(lambda state: _kernel_report(state).bandwidth)
    tuning_ = result(lambda state: state.design.tuning)
    solver_ = result(lambda state: state.design.solver.name)
    loss_ = result(lambda state: state.design.solver.loss.name)
    n_features_ = result(lambda state: state.design.features.n_features)
    validation_score_ = result(lambda state: state.solution.solution.score)
    validated_on_ = result(_validated_on)
    linear_validation_score_ = result(lambda state: state.solution.solution.linear_score)
    feature_importances_ = result(lambda s: s.memo.get("importances", lambda: _importances(s)))

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        like: Any = None,
        checkpoint: Path | None = None,
        validation: Any = None,
        time: Any = None,
        groups: Any = None,
    ) -> Self:
        """Fit from scratch, in one pass.

        Parameters
        ----------
        X : array, table, xarray data, path, or iterator of batches
        y, sample_weight : array or None
            For a table or a Dataset, they may be names in it.
        like : fitted model or None
            Share its feature map and its loss, so that the two can be merged.
        checkpoint : path or None
            Progress is saved there, and the same call resumes from it.
        validation : (X, y), (X, y, sample_weight) or None
            Rows like those that will be predicted, such as later ones. They are not fitted. Up to
            16,384 of them choose among the models, and set the scores and the intervals. Where
            ``y`` names a column, a table or a path will do.
        time : a column's name, an array, False or None
            Dates or numbers. The latest rows then choose the model, and set the scores and the
            intervals; it still learns from them. None looks for a time in the table.
        groups : a column's name, an array, False or None
            The entity, such as a customer, that each row is of. Whole entities are then held out
            in the same way. The column is no input. None looks for repeated entities.
        """
        settings, X = with_use(self._settings(), X, y, time, groups)
        if like is not None and settings.use.keys:
            raise ValueError(
                "like= takes the other model's features, and the validation that chose them. Give "
                "time= or groups= to that model's fit."
            )
        if validation is not None:
            settings = with_validation(settings, validation, y, sample_weight)
        fit_all([self], (X, y, sample_weight), [like], checkpoint, [settings])
        return self

    def evaluate(self, X: Any, y: Any, sample_weight: Any = None) -> dict[str, Any]:
        """How well the model predicts these rows, in one pass and in constant memory.

        Parameters
        ----------
        X, y, sample_weight : as in ``fit``

        Returns
        -------
        dict
            "rows"; and "rmse", "mae" and "r2", averaged over the targets, with "deviance" for
            counts. For quantiles, "pinball", and the others are of the one nearest the median.
            For classes, "accuracy", "log_loss", "auc", "average_precision", and the
            "confusion_matrix", whose rows are the true "classes". Under "constant" are the same
            figures for the fitted rows' mean, or for these rows' shares of the classes.

        Examples
        --------
        >>> import numpy as np, streamrff as sr
        >>> X = np.random.default_rng(0).normal(size=(500, 2))
        >>> model = sr.KernelRidge(n_features=64, random_state=0).fit(X[:400], X[:400, 0] ** 2)
        >>> figures = model.evaluate(X[400:], X[400:, 0] ** 2)
        >>> figures["rmse"] < 0.2 * figures["constant"]["rmse"]
        True

        References
        ----------
        Fawcett (2006), An introduction to ROC analysis.
        """
        return evaluate(self._solved(), (X, y, sample_weight))

    def diagnose(self) -> str:
        """Say in plain words whether more features or more rows would help."""
        state = self._solved()
        totals, found = state.summary.values["ridge"], state.solution.solution
        return diagnose(state.design, totals, found, state.settings.method.fit_intercept)

    def _facts(self) -> dict[str, Any]:
        state, facts, shares = self._solved(), super()._facts(), self.feature_importances_
        if state.design.learning is not None:
            facts["kernel"] = str(self.tuning_)
        scores = {n: facts.pop(n) for n in ("validation_score", "linear_validation_score")}
        regression = "D^2" if self.loss_ == "quantile" else "R^2"
        scores["score_is"] = "accuracy" if "classes" in facts else regression
        figures = {f"validation_{k}": v for k, v in (state.solution.solution.figures or {}).items()}
        facts |= (
            scores | figures
            if self.loss_ == "squared" and "classes" not in facts
            else figures | scores
        )
        most = np.argsort(-shares, kind="stable")[:5]
        names = input_names(state.setup.encoding, state.setup.grid, most)
        return facts | {"most_important": dict(zip(names, shares[most], strict=True))}

    def _before_leaving(self, state: State, found: list[Entry], *, as_summed: bool) -> State:
        design, came_later = state.design, [one.borrowed or one.place for one in found]
        borrowed = all(came_later) if found else state.setup.shared and not state.history.merged
        if not borrowed and (design.tuning.is_searched or design.learning or design.extrapolation):
            raise ValueError(
                "The features were tuned or learnt on the first rows, and these are not on record "
                "as later ones. Subtracting them would leave their mark. Fit the other rows afresh."
            )
        is_exact = design.solver.is_exact and not design.fallbacks
        if not (is_exact or (as_summed and borrowed)):
            raise ValueError(
                "A Newton step can give back only a whole update or a merged model, as its start "
                "and its subsampled sums depend on the rest. Fit the other rows afresh; with "
                "solver='direct' and a given bandwidth, any rows can be subtracted."
            )
        values, place = state.summary.values, found[0].place if as_summed else None
        if place and place[0] < design.moved_at:
            raise ValueError(
                "An update has moved the model since these rows came, so they cannot leave "
                "exactly. Go back to a copy from before them, or fit the other rows afresh. Learnt "
                "features stay in an update with like= the model itself, or with --keep-features."
            )
        if not (place and (past := values["ridge"].past) and past.n_rows >= place[1]):
            values = self._solved().summary.values  # for the other rows' scorecard
        left = {}
        for name, part in designs_of(design).items():
            # What was validated with these rows in the model no longer holds.
            cards = values[name].past.cards
            earlier = [card for card in cards if not place or card.n_rows <= place[1]]
            left[name] = without_sample(part, values[name], earlier or cards)
        return dataclasses.replace(state, summary=dataclasses.replace(state.summary, values=left))

    def _values_without(self, state: State, part: Summary) -> dict[str, Any]:
        values = state.summary.values
        return {name: ridge_without(values[name], part.values[name]) for name in values}
