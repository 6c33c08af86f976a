"""Variables in different units count equally."""

import numpy as np
import pytest
import xarray as xr

from tests.estimators import make

rng = np.random.default_rng(0)
REGIME = rng.integers(2, size=200)
DIMS = ("time", "lat")
FIELDS = xr.Dataset(
    {
        "t": (DIMS, 280 + 2 * REGIME[:, None] + 0.3 * rng.normal(size=(200, 6)), {"units": "K"}),
        "p": (DIMS, 1e5 + 300 * rng.normal(size=(200, 6)), {"units": "Pa"}),
    },
    {"lat": np.linspace(0, 50, 6)},
)


def leading_score(data, **settings):
    return make("pca", **settings).fit(data).transform(data).values[:, 0]


def agreement(values):
    return abs(np.corrcoef(values, REGIME)[0, 1])


@pytest.mark.parametrize("weights", [None, "coslat"])
def test_noise_in_large_units_hides_no_mode(weights):
    assert agreement(leading_score(FIELDS, column_weights=weights)) > 0.9


def test_nor_any_cluster():
    model = make("kmeans", n_clusters=2).fit(FIELDS)
    assert agreement(model.predict(FIELDS).values) > 0.95
    np.testing.assert_allclose(np.sort(model.patterns().t.mean("lat")), [280, 282], atol=0.1)


def test_the_choice_of_unit_makes_no_difference():
    in_hpa = FIELDS.assign(p=(FIELDS.p / 100).assign_attrs(units="hPa"))
    np.testing.assert_allclose(leading_score(in_hpa), leading_score(FIELDS), atol=1e-6)


def test_one_unit_and_weights_by_variable_keep_the_numbers_as_they_are():
    matrix = np.hstack([FIELDS.t, FIELDS.p])
    expected = make("pca").fit(matrix).transform(matrix)[:, 0]
    same = FIELDS.assign(p=FIELDS.p.assign_attrs(units="K"))
    for found in (leading_score(same), leading_score(FIELDS, column_weights={"t": 1, "p": 1})):
        np.testing.assert_allclose(found, expected, atol=1e-6)
