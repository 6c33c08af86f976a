"""The choice of alpha, against ridge regressions that are fitted one by one."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import streamrff as sr
from streamrff.core.blocks import Block
from streamrff.methods.ridge.penalty import best_rungs
from streamrff.methods.ridge.scorecards import Scorecard, ValidationCurve, pool_cards
from tests.models.test_ridge import features, model, rows

LADDER = np.logspace(-5, 4, 28)


def test_given_rows_overrule_the_sums_for_each_target_and_go_on_doing_so():
    (X, y), (new, truth) = rows(300), rows(1000, seed=1)
    Y, given = np.c_[y, y], np.c_[truth, 0.3 * truth]  # the second wants far more shrinkage
    plain, fitted = model().fit(X, Y), model().fit(X, Y, validation=(new, given))
    Z, held = features(fitted, X), features(fitted, new)
    errors = [np.std(Ridge(alpha).fit(Z, y).predict(held) - given[:, 1]) for alpha in LADDER]
    assert np.std(fitted.predict(new)[:, 1] - given[:, 1]) < 1.02 * min(errors)
    assert fitted.alpha_[0] < 10 * plain.alpha_[0] < fitted.alpha_[1] / 10
    before = fitted.alpha_
    np.testing.assert_allclose(fitted.partial_fit(X[:3], Y[:3]).alpha_[1], before[1], rtol=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_rows_that_overruled_the_sums_give_way_to_many(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(2, size=(9000, 2))
    y = np.tanh(X).prod(axis=1) + 0.05 * rng.normal(size=len(X))
    first = model(bandwidth=3.0).fit(X[:60], y[:60])
    whole = model().fit(X[:6000], y[:6000], like=first)
    merged = sr.merge([first, model().fit(X[60:6000], y[60:6000], like=first)])
    found, best = (np.abs(m.predict(X[6000:]) - y[6000:]).mean() for m in (merged, whole))
    assert found < 1.05 * best


def test_pooled_curves_are_compared_at_the_same_penalties():
    def card(weight, levels, best):
        excess = np.square(levels - best)[:, None]
        curve = ValidationCurve(levels[:, None], 1 + excess, excess, 1 + 0 * excess, 0 * excess)
        rows = Block(np.zeros((1, 1)))
        return Scorecard(weight, 10, {}, {"penalties": np.array(curve)}, None, None, rows, False)

    levels = np.arange(-9.0, 8.0)
    pooled = pool_cards([card(3.0, np.arange(-12.0, 9.0), -4.0), card(1.0, levels, 4.0)])
    best, _ = best_rungs(levels, np.ones((len(levels), 1)), [(1.0, pooled.choices["penalties"])])
    assert levels[best] == (3 * -4 + 4) / 4
