from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sklearn.mixture import GaussianMixture

import streamrff as sr
from tests.models.blobs import blobs

SHAPES = ["spherical", "diag", "full"]


def rows_of(shape, n, k=4, d=4):
    rng = np.random.default_rng(0)
    labels = rng.choice(k, n, p=np.arange(1, k + 1) / (k * (k + 1) / 2))
    X = (
        rng.normal(size=(n, d))
        * rng.uniform(0.4, 1.6, (k, 1 if shape == "spherical" else d))[labels]
    )
    if shape == "full":
        X = np.einsum("nij,nj->ni", np.linalg.qr(rng.normal(size=(k, d, d)))[0][labels], X)
    return X + 3 * rng.normal(size=(k, d))[labels]


def mixture(k=4, **settings):
    return sr.CompressiveGaussianMixture(k, random_state=0, **settings)


def joint_densities(model, X):
    parts = zip(model.weights_, model.means_, model.covariances_, strict=True)
    return np.column_stack([w * multivariate_normal(mean, cov).pdf(X) for w, mean, cov in parts])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_held_out_likelihood_matches_scikit_learns(shape):
    X, test = np.split(rows_of(shape, 40_000), [30_000])
    peer = GaussianMixture(4, covariance_type=shape, n_init=2, random_state=0).fit(X[:10_000])
    for source in (X, sr.sketch(X, max_clusters=4, random_state=0)):
        model = mixture(covariance_type=shape).fit(source)
        assert model.score(test) > peer.score(test) - 0.02
        assert model.covariances_.shape == peer.covariances_.shape


@pytest.mark.parametrize(
    "settings",
    [
        *({"covariance_type": shape} for shape in SHAPES),
        {"covariance": 2.0},
        {"covariance": [1, 2, 3, 4]},
        {"covariance": np.eye(4) + 0.5},
    ],
)
def test_outputs_follow_from_the_parameters(settings):
    X = rows_of("full", 1500) * [1, 2, 1, 3] + 100
    model, weight = mixture(**settings).fit(X), np.linspace(0, 1, 1500)
    joint = joint_densities(model, X)
    log_density = np.log(joint.sum(axis=1))
    np.testing.assert_allclose(model.score_samples(X), log_density, atol=1e-8)
    np.testing.assert_allclose(
        model.predict_proba(X), joint / joint.sum(axis=1)[:, None], atol=1e-8
    )
    np.testing.assert_array_equal(model.predict(da.from_array(X, chunks=400)), joint.argmax(axis=1))
    assert model.score(X, sample_weight=weight) == pytest.approx(
        np.average(log_density, weights=weight)
    )

    drawn, labels = model.sample(40_000)
    heaviest = multivariate_normal(model.means_[0], model.covariances_[0])
    np.testing.assert_allclose(np.bincount(labels) / 40_000, model.weights_, atol=0.01)
    np.testing.assert_allclose(drawn[labels == 0].mean(axis=0), heaviest.mean, atol=0.15)
    np.testing.assert_allclose(
        np.cov(drawn[labels == 0].T), heaviest.cov, atol=0.05 * heaviest.cov.max()
    )


@pytest.mark.slow
def test_a_known_covariance_separates_overlapping_components_from_a_sketch():
    rng, covariance = np.random.default_rng(1), np.array([[1, 0.8], [0.8, 2]])
    means = np.array([[0, 0], [1.5, -0.5], [-1, 3]])
    X = means[rng.choice(3, 200_000, p=[0.5, 0.3, 0.2])] + rng.multivariate_normal(
        [0, 0], covariance, 200_000
    )
    model = mixture(3, covariance=covariance).fit(sr.sketch(X, max_clusters=3, random_state=0))
    np.testing.assert_allclose(model.means_, means, atol=0.05)
    np.testing.assert_allclose(model.weights_, [0.5, 0.3, 0.2], atol=0.01)
    np.testing.assert_array_equal(model.covariances_, [covariance] * 3)


@pytest.mark.parametrize("shape", ["diag", "full"])
@pytest.mark.slow
def test_each_columns_units_do_not_matter(shape):
    X, units = rows_of(shape, 3000), np.array([1e-6, 1, 1e3, 1e7])
    plain, mixed = (mixture(covariance_type=shape).fit(X * u + 1e5 * u) for u in (1, units))
    np.testing.assert_allclose(mixed.means_ / units, plain.means_, atol=1e-3)


@pytest.mark.parametrize("shape", ["diag", "full"])
@pytest.mark.slow
def test_a_default_sketch_of_mixed_units_is_near_the_fit_to_rows(shape):
    X = rows_of("full", 6000) * [1e5, 300, 1, 1e-3]
    sketch = sr.sketch(X, max_clusters=4, random_state=0)
    peer = GaussianMixture(4, covariance_type=shape, n_init=3, random_state=0).fit(X / X.std(0))
    best = peer.score(X / X.std(0)) - np.log(X.std(0)).sum()
    assert mixture(covariance_type=shape).fit(sketch).score(X) > best - 0.05

    earlier = sr.Sketch(sketch._setup, replace(sketch._rows, micro=None))  # as in format 2
    one_gaussian = -0.5 * np.sum(np.log(2 * np.pi * X.var(axis=0)) + 1)
    assert mixture(covariance_type=shape).fit(earlier).score(X) > one_gaussian


def test_weights_count_as_repeats():
    X, _ = blobs(1000, k=2)
    repeats = np.where(X[:, 0] > np.median(X[:, 0]), 3, 1)
    weighted, repeated = (
        mixture(2).fit(X, sample_weight=repeats),
        mixture(2).fit(np.repeat(X, repeats, axis=0)),
    )
    for name in ("weights_", "means_", "covariances_"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(repeated, name), atol=1e-5)


@pytest.mark.slow
def test_wide_rows_and_a_constant_column():
    X, centers = blobs(3000, k=3, d=80, spread=1)
    X[:, 0] = centers[:, 0] = 7
    for source in (X, sr.sketch(X, max_clusters=3, random_state=0)):
        model = mixture(3).fit(source)
        assert np.abs(np.sort(model.means_, axis=0) - np.sort(centers, axis=0)).max() < 0.15
        assert np.median(model.covariances_[:, 1:]) == pytest.approx(1, abs=0.1)
        assert np.isfinite(model.score(X))


def test_a_saved_mixture_scores_the_same(tmp_path):
    X = rows_of("full", 1000)
    model = mixture(covariance=np.eye(4) + 0.2).fit(X)
    model.save(tmp_path / "m.zarr")
    np.testing.assert_array_equal(
        sr.load(tmp_path / "m.zarr").score_samples(X), model.score_samples(X)
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"k": 0}, "n_components"),
        ({"k": 30}, "n_samples=20"),
        ({"covariance_type": "tied"}, "covariance_type"),
        ({"covariance": -1}, "positive"),
        ({"covariance": "wide"}, "positive"),
        ({"covariance": np.ones((4, 4))}, "positive definite"),
        ({"covariance": np.triu(np.ones((4, 4)))}, "symmetric"),
        ({"covariance": [1, 2]}, "2 columns"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        mixture(**settings).fit(rows_of("diag", 20))
