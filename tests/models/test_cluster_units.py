"""A dataset's variables in different units count equally, in every kind of clustering."""

import numpy as np
import pytest
import xarray as xr
from sklearn.metrics import adjusted_rand_score

import streamrff as sr

RNG, GROUPS = np.random.default_rng(0), np.arange(1200) % 2
FIELDS = xr.Dataset(
    {
        "t": (
            ("time", "x"),
            5.0 * GROUPS[:, None] + 0.3 * RNG.normal(size=(1200, 3)),
            {"units": "K"},
        ),
        "p": (("time", "y"), 1e3 * RNG.normal(size=(1200, 3)), {"units": "Pa"}),
    }
)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: sr.CompressiveKMeans(2, random_state=0).fit(FIELDS),
        lambda: sr.CompressiveKMeans(2, random_state=0).fit(
            sr.sketch(FIELDS, max_clusters=2, random_state=0)
        ),
        lambda: sr.CompressiveGaussianMixture(2, random_state=0).fit(FIELDS),
        lambda: sr.SpectralClustering(2, random_state=0).fit(FIELDS),
    ],
    ids=["k-means", "sketch", "mixture", "spectral"],
)
def test_groups_in_kelvin_are_found_beside_noise_in_pascals(fit):
    assert adjusted_rand_score(GROUPS, fit().predict(FIELDS)) == 1
