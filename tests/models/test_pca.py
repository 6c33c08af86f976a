import dask
import dask.array as da
import numpy as np
import pandas as pd
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from sklearn import decomposition
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.metrics import roc_auc_score

import streamrff as sr

X = np.random.default_rng(0).gamma(4, size=(600, 3)) * [1.0, 0.6, 0.3]


def pca(n_components=4, **settings):
    return sr.KernelPCA(n_components, **{"n_features": 256, "random_state": 0, **settings})


def features(model, rows):
    """The model's features by the textbook formula."""
    z = model._setup.design.features
    phases = (rows - z.scaling.center) / z.scaling.scale @ z.frequencies.T
    return np.hstack([np.cos(phases) * z.amplitudes, np.sin(phases) * z.amplitudes])


def aligned(scores, like):
    return scores * np.sign(np.sum(scores * like, axis=0))


def knot(n, seed):
    """Points of a closed curve that spans six dimensions, clean and noisy."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 2 * np.pi, n)
    clean = np.column_stack([f(j * t) / j**0.5 for j in (1, 2, 3) for f in (np.cos, np.sin)])
    return clean, clean + 0.15 * rng.normal(size=clean.shape)


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("n_components", [4, 0.95])
def test_it_is_pca_of_its_features(n_components, whiten):
    model = pca(n_components, n_features=600, whiten=whiten).fit(X)
    Z = features(model, X)
    peer = decomposition.PCA(n_components, whiten=whiten, svd_solver="full").fit(Z)
    assert model.n_components_ == peer.n_components_ == len(model.components_)
    np.testing.assert_allclose(model.explained_variance_, peer.explained_variance_)
    np.testing.assert_allclose(model.explained_variance_ratio_, peer.explained_variance_ratio_)
    expected = peer.transform(Z)
    np.testing.assert_allclose(aligned(model.transform(X), expected), expected, atol=1e-9)
    residual = Z - peer.inverse_transform(expected)
    np.testing.assert_allclose(model.reconstruction_error(X), (residual**2).sum(axis=1), atol=1e-11)


def test_more_features_converge_to_exact_kernel_pca():
    exact = decomposition.KernelPCA(4, kernel="rbf", gamma=1 / 8).fit(X)
    errors = []
    for size in (32, 2048):
        model = pca(bandwidth=2.0, n_features=size).fit(X)
        errors.append(np.abs(model.explained_variance_ * 599 / exact.eigenvalues_ - 1).max())
    assert errors[1] < min(0.01, errors[0] / 4)
    expected = exact.transform(X)
    np.testing.assert_allclose(aligned(model.transform(X), expected), expected, atol=0.03)


@pytest.mark.parametrize(
    "setting",
    [
        *({"sampling": name} for name in ("iid", "hadamard", "box", "leverage")),
        {"kernel": "matern"},
        {"kernel": sr.Gaussian(columns=[0]) + sr.Laplacian() + 0.1 * sr.Linear()},
    ],
)
@pytest.mark.slow
def test_the_mean_reconstruction_error_is_the_variance_left_out(setting):
    model = pca(n_features=1024, **setting).fit(X)
    kept = model.explained_variance_.sum()
    left = kept / model.explained_variance_ratio_.sum() - kept
    assert model.reconstruction_error(X).sum() / 599 == pytest.approx(left)
    exact = decomposition.KernelPCA(1, kernel="precomputed").fit(model.kernel_(X))
    assert model.explained_variance_[0] == pytest.approx(exact.eigenvalues_[0] / 599, rel=0.1)


def test_a_linear_kernel_gives_linear_pca():
    model = pca(2, kernel=sr.Linear(), fit_inverse_transform=True).fit(X)
    peer = decomposition.PCA(2).fit(X)
    rebuilt = peer.inverse_transform(peer.transform(X))
    np.testing.assert_allclose(model.explained_variance_, peer.explained_variance_)
    np.testing.assert_allclose(model.inverse_transform(model.transform(X)), rebuilt, atol=1e-10)
    np.testing.assert_allclose(
        model.reconstruction_error(X), ((X - rebuilt) ** 2).sum(1), atol=1e-10
    )


@pytest.mark.parametrize(
    ("kernel", "metric"), [("gaussian", "euclidean"), ("laplacian", "cityblock")]
)
def test_the_automatic_bandwidth_is_the_median_distance_despite_wild_rows(kernel, metric):
    model = pca(kernel=kernel).fit(np.vstack([X, 1e6 * X[:3]]))
    assert model.bandwidth_ == pytest.approx(np.median(pdist(X, metric)), rel=0.05)


def test_weights_enter_the_covariance_and_its_divisor():
    w = 10 ** np.random.default_rng(1).uniform(-2, 2, len(X))
    model = pca().fit(X, sample_weight=w)
    expected = np.linalg.eigvalsh(np.cov(features(model, X).T, aweights=w))[::-1]
    np.testing.assert_allclose(model.explained_variance_, expected[:4])


@settings(max_examples=6)
@given(st.integers(20, 600), st.sampled_from([1e-12, 1.0, 1e9]), st.sampled_from([0, 1e6]))
@pytest.mark.slow
def test_scores_ignore_the_chunking_units_and_offset(chunk, unit, offset):
    moved = da.from_array((X + offset) * unit, chunks=(chunk, 2))
    found = pca().fit(moved).transform(moved)
    assert isinstance(found, da.Array)
    np.testing.assert_allclose(found.compute(), pca().fit_transform(X), atol=1e-6)


@pytest.mark.parametrize("n_rows", [600, 20_000])
@pytest.mark.slow
def test_signs_agree_across_seeds_even_for_symmetric_data(n_rows):
    half = np.random.default_rng(2).normal(size=(n_rows // 2, 2)) * [1.0, 0.15]
    rows = np.vstack([half, -half])
    first, *others = (pca(5, random_state=s).fit(rows).transform(half[:200]) for s in range(5))
    for scores in others:
        assert (np.sum(scores * first, axis=0) > 0.9 * np.sum(first**2, axis=0)).all()


def test_column_weights_scale_columns_and_zero_ignores_one():
    weighted = pca(column_weights=[1, 3, 0], fit_inverse_transform=True).fit(X)
    scores = weighted.transform(X)
    np.testing.assert_allclose(scores, pca().fit_transform(X * [1, 3, 0]), atol=1e-8)
    expected = LinearRegression().fit(scores, X).predict(scores)
    np.testing.assert_allclose(weighted.inverse_transform(scores), expected, atol=1e-8)


@pytest.mark.parametrize("whiten", [False, True])
def test_the_inverse_is_the_weighted_regression_on_the_chosen_scores(whiten):
    rows, w = X * [1e3, 1, 1e-3] + 50, np.random.default_rng(1).random(len(X))
    model = pca(whiten=whiten, standardize=True, fit_inverse_transform=True)
    scores = model.fit_transform(rows, sample_weight=w)
    assert model.n_passes_ == 1
    for chosen in ([0, 1, 2, 3], [2, 0], [1]):
        own = scores[:, chosen]
        expected = LinearRegression().fit(own, rows, w).predict(own)
        for given_scores in (scores, own):
            found = model.inverse_transform(given_scores, components=chosen)
            np.testing.assert_allclose(found - 50, expected - 50, rtol=1e-6, atol=1e-10)
    unit = scores / np.sqrt(np.cov(scores.T, aweights=w).diagonal())
    slopes = LinearRegression().fit(unit, rows, w).coef_.T
    np.testing.assert_allclose(model.patterns(), slopes, rtol=1e-6)


def test_denoising_beats_linear_pca_on_a_curved_manifold():
    (_, train), (clean, noisy) = knot(3000, 0), knot(1000, 1)

    def error(model):
        return np.mean((model.fit(train).inverse_transform(model.transform(noisy)) - clean) ** 2)

    linear = min(error(decomposition.PCA(k)) for k in range(1, 7))
    assert error(pca(6, n_features=1024, fit_inverse_transform=True)) < 0.8 * linear
    assert error(pca(6, n_features=1024, bandwidth=1.0, fit_inverse_transform=True)) < 0.4 * linear


def test_the_reconstruction_error_finds_rows_off_the_manifold():
    _, train = knot(2000, 0)
    shuffled = np.random.default_rng(0).permuted(train[:300], axis=0)  # the same marginals
    rows = da.from_array(np.vstack([knot(300, 1)[1], shuffled]), chunks=(250, 6))
    error = pca(12, bandwidth=1.0, n_features=1024).fit(train).reconstruction_error(rows)
    assert error.chunks == ((250, 250, 100),)
    assert roc_auc_score(np.arange(600) >= 300, error.compute()) > 0.98


def test_tables_keep_their_labels():
    table = pd.DataFrame(X, index=pd.RangeIndex(5, 605, name="id"), columns=list("abc"))
    model = pca(2, fit_inverse_transform=True).fit(table)
    scores = model.transform(table)
    assert list(scores.columns) == ["kernelpca0", "kernelpca1"]
    rebuilt = model.inverse_transform(scores)
    assert rebuilt.index.equals(table.index) and list(rebuilt.columns) == list("abc")
    assert model.reconstruction_error(table).index.equals(table.index)
    plain = pca(2, fit_inverse_transform=True).fit(X)
    np.testing.assert_allclose(model.patterns()[list("abc")], plain.patterns())


def test_merged_streamed_and_loaded_models_keep_the_inverse(tmp_path):
    whole = pca(fit_inverse_transform=True).fit(X)
    parts = [pca(fit_inverse_transform=True).fit(part, like=whole) for part in (X[:50], X[50:])]
    parts[0].save(tmp_path / "pca.zarr")
    for model in (sr.merge(parts), sr.load(tmp_path / "pca.zarr").partial_fit(X[50:])):
        np.testing.assert_allclose(model.transform(X), whole.transform(X), atol=1e-10)
        np.testing.assert_allclose(model.patterns(), whole.patterns(), atol=1e-10)
        assert model.diagnose() == whole.diagnose()


def test_components_beyond_the_rank_are_zero_even_when_whitened():
    with pytest.warns(UserWarning, match="only 2 of the 4"):
        model = pca(whiten=True, fit_inverse_transform=True).fit(np.tile(X[:3], (5, 1)))
    scores = model.transform(X)
    assert not scores[:, 2:].any() and not model.explained_variance_[2:].any()
    np.testing.assert_allclose(model.inverse_transform(scores[:3]), X[:3])
    assert pca(None).fit(X[:8]).n_components_ == 7


@pytest.mark.parametrize("n_components", [2, 0.9, None])
def test_constant_rows_give_zeros(n_components):
    with pytest.warns(UserWarning, match="only 0 of"):
        model = pca(n_components, n_features="auto", whiten=True).fit(np.full((30, 2), 0.1))
    assert not model.transform(X[:, :2]).any() and not model.explained_variance_ratio_.any()
    assert "do not vary" in model.diagnose()


LONG = np.random.default_rng(3).normal(size=(6000, 2)) * [1.0, 0.5]


def test_float32_is_used_only_where_it_is_harmless():
    for settings_, precision in (({}, "float32"), ({"bandwidth": 300.0}, "float64")):
        model = pca(whiten=True, **settings_).fit(LONG)
        double = pca(whiten=True, precision="float64", **settings_).fit(LONG)
        assert (model.precision_, model.n_passes_) == (precision, 1)
        np.testing.assert_allclose(model.explained_variance_, double.explained_variance_, rtol=1e-5)
        np.testing.assert_allclose(model.transform(LONG), double.transform(LONG), atol=1e-4)


def test_a_float32_pass_that_fails_its_check_is_redone_or_reported():
    first = pca(2).fit(LONG)
    many = pca(40).fit(LONG, like=first)
    assert (first.precision_, many.precision_, many.n_passes_) == ("float32", "float64", 2)
    expected = np.linalg.eigvalsh(np.cov(features(many, LONG).T))[::-1]
    np.testing.assert_allclose(many.explained_variance_, expected[:40], rtol=1e-6)
    assert sr.merge([first, many]).n_samples_seen_ == 12_000
    with pytest.warns(UserWarning, match="precision='float64'"):
        pca(40, precision="float32").fit(LONG, like=first)


def test_automatic_features_grow_with_the_difficulty_and_reach_the_exact_variances():
    sizes = []
    for bandwidth in (4.0, 0.4):
        model = pca(n_features="auto", bandwidth=bandwidth).fit(X)
        exact = decomposition.KernelPCA(4, kernel="rbf", gamma=0.5 / bandwidth**2).fit(X)
        np.testing.assert_allclose(model.explained_variance_, exact.eigenvalues_ / 599, rtol=0.03)
        assert "More features would not help" in model.diagnose()
        sizes.append(model.n_features_)
    assert sizes[0] < sizes[1]


@pytest.mark.slow
def test_automatic_features_stop_at_the_memory_limit():
    rows = np.random.default_rng(0).normal(size=(500, 40))
    resident = psutil.Process().memory_info().rss
    with dask.config.set({"streamrff.memory-limit": int((resident + 120e6) / 0.6)}):
        model = pca(n_features="auto", bandwidth=2.0).fit(rows)
    assert 256 <= model.n_features_ <= 2048
    assert "More features would help" in model.diagnose()


def test_diagnose_tells_too_few_features_from_too_few_rows():
    rows = np.random.default_rng(4).uniform(size=(40_000, 2)) * [1.0, 0.6]
    few_features = pca(3, n_features=8, sampling="iid").fit(rows).diagnose()
    assert "More features would help" in few_features and "More rows would not" in few_features
    few_rows = pca(3, n_features=1024).fit(rows[:60]).diagnose()
    assert "More features would not" in few_rows and "More rows would help" in few_rows


def test_the_stated_standard_error_is_the_spread_over_samples():
    draws = np.random.default_rng(5).normal(size=(40, 300, 1))
    model = pca(1, bandwidth=3.0, n_features=32).fit(draws[0])
    found = [np.linalg.eigvalsh(np.cov(features(model, rows).T))[-1] for rows in draws]
    stated = float(model.diagnose().split("standard error of ")[1].split("%")[0]) / 100
    assert stated == pytest.approx(np.std(found) / np.mean(found), rel=0.25)


@pytest.mark.slow
def test_the_solve_runs_on_the_scheduler(client):
    model = pca(fit_inverse_transform=True).fit(da.from_array(X, chunks=(100, 3)))
    assert model.solved_on_ == "scheduler"
    expected = np.linalg.eigvalsh(np.cov(features(model, X).T))[::-1]
    np.testing.assert_allclose(model.explained_variance_, expected[:4])


@pytest.mark.parametrize(
    "setting",
    [
        *({"n_components": v} for v in (0, 1.0, 2.5, True, "mle", 300)),
        *({"n_features": v} for v in (1, 2.0, "many", None, 500_000)),
        {"precision": "half"},
        {"sampling": "grid"},
        {"whiten": "yes"},
    ],
)
def test_bad_settings_are_named(setting):
    with pytest.raises((ValueError, MemoryError), match=next(iter(setting))):
        pca().set_params(**setting).fit(X)


def test_misuse_names_the_cure():
    plain, model = pca(fit_inverse_transform=False).fit(X), pca().fit(X)
    with pytest.raises(NotFittedError, match="fit_inverse_transform=True"):
        plain.inverse_transform(plain.transform(X))
    with pytest.raises(ValueError, match="like= model that has it"):
        pca(fit_inverse_transform=True).fit(X, like=plain)
    for components in ([4], [0, 0], [], [0.5]):
        with pytest.raises(ValueError, match="from 0 to 3"):
            model.inverse_transform(model.transform(X), components=components)
    with pytest.raises(ValueError, match="3 .* 4 "):
        model.inverse_transform(X)
    with pytest.raises(ValueError, match="at least 2 rows"):
        pca().fit(X[:1])
    with pytest.raises(TypeError, match="only once"):
        pca().fit_transform(iter([X]))
