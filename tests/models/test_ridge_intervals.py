"""Prediction intervals, against the noise that made the data."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import streamrff as sr


def rows(n, seed=0):
    """Skewed noise, whose size follows a column that the mean does not."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n, 3))
    scale = 0.1 + X[:, 1]
    return X, 4 * X[:, 0] + scale * (rng.gamma(3, size=n) - 3), scale


@pytest.mark.parametrize(
    "settings", [{}, {"bandwidth": 3.0}, {"solver": "cg"}, {"solver": "newton", "alpha": 1.0}]
)
def test_the_ends_are_the_quantiles_of_the_local_noise(settings):
    model = sr.KernelRidge(n_features=128, random_state=0, **settings).fit(*rows(20_000)[:2])
    X, y, scale = rows(20_000, 1)
    low, high = model.predict_interval(X, coverage=0.8)
    for part in np.array_split(np.argsort(scale), 4):
        assert np.mean(y[part] < low[part]) == pytest.approx(0.1, abs=0.05)
        assert np.mean(y[part] > high[part]) == pytest.approx(0.1, abs=0.05)
    for end, level in ((low, 0.1), (high, 0.9)):
        found = np.median((end - 4 * X[:, 0]) / scale)
        assert found == pytest.approx(stats.gamma(3).ppf(level) - 3, abs=0.3)


def test_the_ends_come_in_the_inputs_form_and_survive_a_file(tmp_path):
    X, y, _ = rows(900)
    table, Y = pd.DataFrame(X, np.arange(900) * 2, list("abc")), pd.DataFrame({"u": y, "v": -9 * y})
    model = sr.KernelRidge(n_features=32, random_state=0).fit(table, Y.set_axis(table.index))
    low, high = model.predict_interval(table)
    assert low.index.equals(table.index)
    np.testing.assert_allclose(high.v, -9 * low.u, rtol=1e-3, atol=1e-3)
    model.save(tmp_path / "saved.zarr")
    lazy = sr.load(tmp_path / "saved.zarr").predict_interval(da.from_array(X, (200, 3)))[1]
    np.testing.assert_allclose(lazy.compute(), high, atol=1e-9)


def test_a_coverage_that_cannot_be_given_is_refused():
    X, y, _ = rows(60)
    model = sr.KernelRidge(n_features=16, bandwidth=2.0).fit(X, y)
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.predict_interval(X, 90)
    with pytest.raises(ValueError, match="needs 1,999 validation rows"):
        model.predict_interval(X, 0.999)
