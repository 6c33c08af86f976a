"""What the ridge regressor and classifier report alike."""

import dataclasses
from typing import Any, Self

import numpy as np

from streamrff.core.notices import warn
from streamrff.core.saved import fingerprint
from streamrff.core.statistics.summary import Summary
from streamrff.core.withheld import Remains
from streamrff.engine.pilot import draw_pilot
from streamrff.engine.reduce import with_aligned
from streamrff.methods.drift.batch import TargetTally
from streamrff.methods.method import Statistics
from streamrff.methods.ridge.outputs import importances
from streamrff.methods.ridge.updating import is_swamped, ridge_without, sampled_values
from streamrff.methods.ridge.withholding import ridge_without_rows
from streamrff.models.base import fit_all, result
from streamrff.models.choosing import no_rows_error
from streamrff.models.disclosure import withheld
from streamrff.models.evaluating import evaluate
from streamrff.models.fitting import rows_for
from streamrff.models.monitoring import far_apart
from streamrff.models.state import Settings, State
from streamrff.models.updating import Updating
from streamrff.store import Path


def _importances(state: State) -> np.ndarray:
    if (kept := withheld(state)) and kept.importances is not None:
        return kept.importances
    totals, encoding = state.summary.values["ridge"], state.setup.encoding
    rows = totals.sample.rows()
    on_targets = totals.classes is None and not state.solution.predictor.is_log
    spread = rows.y.std(axis=0) if on_targets else np.ones(1)
    shares = importances(state.solution.predictor, rows, encoding.sources, spread)
    return np.pad(shares, (0, encoding.n_inputs - len(shares)))


def _with_validation(settings: Settings, validation: Any, y: Any, sample_weight: Any) -> Settings:
    named = isinstance(y, str) or (isinstance(y, list) and all(isinstance(n, str) for n in y))
    weight = sample_weight if isinstance(sample_weight, str) else None
    if not isinstance(validation, tuple | list) and named:
        validation = validation, y, weight
    if not isinstance(validation, tuple | list) or len(validation) not in (2, 3):
        raise ValueError("validation must be (X, y) or (X, y, sample_weight).")
    X, y, weight = (*validation, weight)[:3]
    rows = rows_for([settings], X, y, weight, None)
    block = with_aligned(rows, lambda aligned, _: draw_pilot(aligned, 0)).block
    if not len(block):
        raise no_rows_error(weighted=rows.has_weights, name="validation")
    changed = settings.changed | {"validation": fingerprint(block)}  # so that a checkpoint knows
    return dataclasses.replace(settings, validation=block, changed=changed)


class RidgeModel(Updating):
    kernel_ = result(lambda state: state.design.tuning.kernel)
    bandwidth_ = result(lambda state: state.design.tuning.bandwidth)
    tuning_ = result(lambda state: state.design.tuning)
    solver_ = result(lambda state: state.design.solver.name)
    loss_ = result(lambda state: state.design.solver.loss)
    n_features_ = result(lambda state: state.design.features.n_features)
    validation_score_ = result(lambda state: state.solution.solution.score)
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
        """
        settings = self._settings()
        if validation is not None:
            settings = _with_validation(settings, validation, y, sample_weight)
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
            counts. For classes, "accuracy", "log_loss", "auc", "average_precision", and the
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
        return state.settings.method.diagnose(state.design, totals, found)

    def _without_rows(self, state: State) -> Remains:
        remains = ridge_without_rows(state.design, state.summary, state.solution)
        return remains._replace(
            importances=state.memo.get("importances", lambda: _importances(state))
        )

    def _finding(self, state: State) -> Statistics:
        return {"matches": sampled_values(state.summary.values["ridge"])}

    def _values_without(self, state: State, part: Summary) -> dict[str, Any]:
        whole = state.summary.values["ridge"]
        rest = ridge_without(state.design, whole, part.values["ridge"], part.values.get("matches"))
        if is_swamped(whole, rest):
            warn(
                "The targets that were taken out were so large that rounding has spoilt the sums "
                "of the others. Go back to the model as it was before them, or fit again."
            )
        return {"ridge": rest}

    def _doubts(self, state: State, part: State) -> list[str]:
        totals, doubts = part.summary.values["ridge"], []
        if part.n_passes > 1 and state.design.solver.loss != "squared":
            doubts.append(
                "The part's sums were taken about its own solution, so they undo the model's "
                "only roughly."
            )
        targets = totals.targets and TargetTally(totals.targets, {})
        if not totals.sample.complete and far_apart(
            state.setup, state.summary, part.summary.moments, targets
        ):
            doubts.append(
                "The part is unlike the other rows, and some of it may stay among those that set "
                "the model's validation scores, intervals and probabilities."
            )
        return doubts
