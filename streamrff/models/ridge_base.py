"""What the ridge regressor and classifier report alike."""

import numpy as np

from streamrff.methods.ridge.outputs import importances
from streamrff.models.base import Model, result
from streamrff.models.state import State


def _importances(state: State) -> np.ndarray:
    totals, encoding = state.summary.values["ridge"], state.setup.encoding
    rows = totals.sample.rows()
    spread = rows.y.std(axis=0) if totals.classes is None else np.ones(1)
    sources = np.arange(encoding.n_columns) if encoding.cells is None else encoding.cells
    if encoding.rules is not None:
        names = encoding.input_names or [rule.name for rule in encoding.rules]
        sources = np.array([names.index(r.name) for r in encoding.rules for _ in r.outputs])
    shares = importances(state.solution.predictor, rows, sources, spread)
    return np.pad(shares, (0, encoding.n_inputs - len(shares)))


class RidgeModel(Model):
    kernel_ = result(lambda state: state.design.tuning.kernel)
    bandwidth_ = result(lambda state: state.design.tuning.bandwidth)
    tuning_ = result(lambda state: state.design.tuning)
    solver_ = result(lambda state: state.design.solver.name)
    n_features_ = result(lambda state: state.design.features.n_features)
    validation_score_ = result(lambda state: state.solution.solution.score)
    linear_validation_score_ = result(lambda state: state.solution.solution.linear_score)
    feature_importances_ = result(lambda s: s.memo.get("importances", lambda: _importances(s)))

    def diagnose(self) -> str:
        """Say in plain words whether more features or more rows would help."""
        state = self._solved()
        totals, found = state.summary.values["ridge"], state.solution.solution
        return state.settings.method.diagnose(state.design, totals, found)
