"""Each step of tuning cuts the error on the kind of data that it is meant for."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.ridge_ablation import MADE, SWITCHES, ablate, ridge_error, synthetic, tune
from streamrff.methods.ridge.tuning import moves
from streamrff.methods.ridge.tuning.metric import Metric

# The problem, its seed, the features, and how many times larger the RMSE is without the step.
PINS = {
    "bandwidth scan": ("a fast wiggle", 0, 256, 2),
    "linear term": ("a trend and a wiggle", 0, 128, 2),
    "warp of long-tailed columns": ("Cauchy columns", 2, 256, 2),
    "logarithm of skewed columns": ("log-normal columns", 1, 128, 1.5),
    "warp of all columns": ("detail near the middle", 1, 256, 1.5),
    "column scales": ("1 of 4 columns", 1, 256, 1.5),
    "principal components": ("3 factors in 300 columns", 1, 256, 1.05),
    "screened columns": ("a trend and a wiggle", 0, 128, 2),
    "dropped columns": ("5 of 16 columns", 1, 256, 1.15),
    "Laplacian": ("steps and kinks", 0, 256, 1.1),
    "learnt metric": ("an oblique wave", 0, 256, 1.5),
    "metric judged on all rows": ("a noisy oblique wave", 9, 256, 1.5),
    "short-range term": ("detail in two columns", 0, 256, 2),
    "weights of the terms": ("a sum with a useless term", 3, 256, 1.15),
    "box sampling": ("Avron et al.", 0, 200, 2),
    "learnt frequencies": ("ten waves", 1, 128, 2),
    "choice of Adam's rate": ("ten waves", 1, 128, 1.05),
    "more epochs on clean targets": ("ten waves", 1, 128, 1.2),
    "grid: Matern": ("a cone, on a grid", 0, 0, 1.5),
    "grid: a bandwidth for each column": ("stripes, on a grid", 0, 0, 1.5),
}
# These mend what an earlier step got wrong, so their tests make it go wrong.
SECOND_CHANCES = {"restored columns", "learnt metric, tried again"}


def test_every_step_is_pinned():
    assert set(PINS) | SECOND_CHANCES == set(SWITCHES)


@pytest.mark.parametrize("step", PINS)
def test_the_error_is_larger_without(step):
    name, seed, n_features, factor = PINS[step]
    with_it, without = ablate(MADE[name](seed=seed), [step], n_features, seed)
    assert without > factor * with_it


def test_a_column_that_was_wrongly_dropped_is_restored(monkeypatch):
    def first_column_only(search, start, best, pca):
        recipe = search.with_metric(start.recipe, 0, Metric(np.arange(1), np.ones(1)))
        return search.scan_bandwidth(recipe, 0)

    monkeypatch.setattr(moves, "try_fewer_columns", first_column_only)
    problem = synthetic(lambda X: np.sin(X[:, 0]) * (1 + X[:, 5] / 2), 800, 8)
    assert ridge_error(problem, tune(problem, 64, 0)[0], True) < 0.15  # 0.33 without column 5


def test_a_metric_that_the_small_fits_missed_is_learnt_by_the_large_ones(monkeypatch):
    try_metric = moves.try_metric

    def blind_when_small(search, best, index, full):
        return best if search.fold.n_fitted < 4000 else try_metric(search, best, index, full)

    monkeypatch.setattr(moves, "try_metric", blind_when_small)
    assert tune(synthetic(lambda X: np.sin(X.sum(axis=1)), 6000, 6), 64, 0)[1].learnt_metric


def test_principal_components_are_not_tried_on_one_hot_columns():
    rng = np.random.default_rng(0)
    made = synthetic(lambda X: np.sin(X[:, 0]), 400, 1)
    X = np.hstack([made.X, np.eye(200)[rng.permutation(400) % 200]])
    for one_hot in (True, False):
        problem = replace(made, X=X, indicators=(np.arange(201) > 0) & one_hot)
        tried = {step.name for step in tune(problem, 32, 0)[1].steps}
        assert ("principal components" in tried) != one_hot
