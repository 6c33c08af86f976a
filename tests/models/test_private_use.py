"""Designs, and what is done with private sketches."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import pairwise_distances_argmin_min

import streamrff as sr
from streamrff.models import private

pytest.importorskip("opendp")

DESIGN = sr.sketch_design([(-15, 15)] * 8, max_clusters=10)
RNG = np.random.default_rng(0)
CENTERS = RNG.uniform(-10, 10, (10, 8))
X = CENTERS[RNG.integers(10, size=300_000)] + RNG.normal(size=(300_000, 8))


@pytest.fixture(autouse=True)
def _repeatable_noise(monkeypatch):
    """Of the same law as OpenDP's, which test_private.py checks, but seeded."""
    rng = np.random.default_rng(0)

    def adder(deviation):
        return lambda exact: exact + np.rint(rng.normal(0, deviation, len(exact))).astype(np.int64)

    monkeypatch.setattr(private, "noise_adder", adder)


def shared(rows, design=DESIGN, epsilon=1.0):
    return sum(sr.sketch(part, like=design, epsilon=epsilon) for part in np.array_split(rows, 3))


def error(rows, centers):
    return np.mean(pairwise_distances_argmin_min(rows, centers)[1] ** 2)


def decoded(sketch, k=10):
    return sr.CompressiveKMeans(k, random_state=0).fit(sketch).cluster_centers_


@pytest.mark.slow
def test_the_same_facts_give_the_same_design_on_any_machine(tmp_path):
    first = sr.sketch_design({"age": (0, 100), "ward": ["a", "b"]}, max_clusters=8)
    second = sr.sketch_design({"age": np.array([-0.0, 100.0]), "ward": ("b", "a")}, max_clusters=8)
    second.save(tmp_path / "design")
    assert (
        first._setup.fingerprint
        == sr.load(tmp_path / "design")._setup.fingerprint
        == "af157dae661c4a26f1f98254"
    )
    made = "sr.sketch_design({'age': (0, 100), 'ward': ['a', 'b']}, max_clusters=8)"
    fresh = f"import streamrff as sr; print({made}._setup.fingerprint, end='')"
    assert (
        subprocess.check_output([sys.executable, "-c", fresh]).decode() == first._setup.fingerprint
    )
    assert (first.n_samples, first.epsilon) == (0, None)
    assert first.columns == ("age", "ward=a", "ward=b")
    assert "frequencies" in first._repr_html_()


def test_a_librarys_rounding_does_not_change_a_design(monkeypatch):
    from scipy.special import ndtri

    nudged = lambda p: ndtri(p) * (1 + 1e-15 * np.sign(p - 0.3))  # noqa: E731
    monkeypatch.setattr("streamrff.methods.cluster.private.design.ndtri", nudged)
    again = sr.sketch_design([(-15, 15)] * 8, max_clusters=10)
    assert again._setup.fingerprint == DESIGN._setup.fingerprint


def test_a_design_serves_plain_sketches_and_starts_a_sum():
    rows = 2 * X[:500]  # beyond the bounds
    total = DESIGN.decay(0.5) + sr.sketch(rows[:200], like=DESIGN) - DESIGN
    total += sr.sketch(rows[200:], like=DESIGN)
    waves = np.exp(1j * rows @ total.frequencies.T).mean(axis=0)
    np.testing.assert_allclose(total.values, waves, atol=2e-5)
    model = sr.CompressiveKMeans(10, random_state=0).fit(X[:3000], like=DESIGN)
    assert error(X[:3000], model.cluster_centers_) < error(X[:3000], CENTERS)


@pytest.mark.slow
def test_a_designs_budget_applies_by_every_route(tmp_path):
    sr.sketch_design([(-15, 15)] * 8, max_clusters=2, epsilon=2, delta=1e-8).save(tmp_path / "d")
    design, rows = sr.load(tmp_path / "d"), X[:20_000]
    first = sr.sketch(rows, like=design)
    model = sr.CompressiveKMeans(1, random_state=0).fit(first)
    exact = np.exp(1j * rows @ design.frequencies.T).mean(axis=0)
    for sketch in (
        first,
        sr.sketch(iter(np.split(rows, 2)), like=pickle.loads(pickle.dumps(design))),
        sr.sketch(rows, like=first),
        sr.sketch(rows, like=model),
    ):
        assert (sketch.epsilon, sketch.delta) == (design.epsilon, design.delta) == (2, 1e-8)
        assert np.std((sketch.values - exact).imag) == pytest.approx(sketch.noise_scale, rel=0.15)
    own = sr.sketch(rows, like=design, epsilon=0.5)
    assert (own.epsilon, own.delta) == (0.5, 1e-8)
    for fit_rows in (sr.CompressiveKMeans(2).fit, sr.CompressiveGaussianMixture(2).partial_fit):
        for like in (design, first, model):
            with pytest.raises(ValueError, match="asks for epsilon=2"):
                fit_rows(rows, like=like)


def test_a_designs_bandwidth_is_that_of_a_gaussian_kernel():
    design = sr.sketch_design([(0, 1), (-9, 9)], bandwidth=[0.1, 3], n_frequencies=8000)
    np.testing.assert_allclose(design.frequencies.std(axis=0), [10, 1 / 3], rtol=0.03)


@pytest.mark.parametrize("options", [{"sampling": "iid"}, {}, {"metric": "cosine"}])
def test_sketches_whose_settings_were_all_given_merge(options):
    options |= {"bandwidth": 2.0, "n_frequencies": 256, "random_state": 0}
    parts = X[:5], X[5:2000] + 3
    first, second = (sr.sketch(part, **options) for part in parts)
    whole = sr.sketch(np.vstack(parts), **options)
    np.testing.assert_allclose((first + second).values, whole.values, atol=1e-5)
    np.testing.assert_allclose((whole - second).values, first.values, atol=2e-3)
    assert (first + second).mmd(whole) < 1e-5
    for other in ({"random_state": 1}, {"bandwidth": 2.001}):
        with pytest.raises(ValueError, match="different frequencies"):
            first + sr.sketch(X[:5], **options | other)


@pytest.mark.slow
def test_strong_noise_gets_a_larger_sketch_that_decodes_better():
    sized = {"max_clusters": 10, "epsilon": 1}
    small, large = (
        sr.sketch_design([(-15, 15)] * 8, expected_rows=n, **sized) for n in (10**6, 2000)
    )
    assert (small.n_frequencies, large.n_frequencies) == (DESIGN.n_frequencies, 4096)
    rows = X[:6000]
    errors = [
        np.mean([error(rows, decoded(shared(rows, design))) for _ in range(3)])
        for design in (small, large)
    ]
    assert errors[1] < min(errors[0], 1.15 * error(rows, CENTERS))


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_three_sites_cluster_blobs_as_well_as_kmeans(tmp_path):
    shared(X).save(tmp_path / "all")
    total = sr.load(tmp_path / "all")
    assert (total.epsilon, total.delta) == (1, 1e-6)
    assert "epsilon=1, delta=1e-06" in repr(total)
    model = sr.CompressiveKMeans(10, random_state=0).fit(total)
    assert error(X, model.cluster_centers_) < 1.01 * error(X, CENTERS)
    # A fit explains some sampling noise, which the true law cannot, but none of the added noise.
    added = total._rows.added_share
    assert added / (1 + added) < (model.residual_ / model.noise_floor_) ** 2 < 1
    mixture = sr.CompressiveGaussianMixture(10, random_state=0).fit(total)
    np.testing.assert_allclose(mixture.covariances_, 1, atol=0.15)


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_three_sites_cluster_covtype(shared_data):
    rows = pd.read_parquet(shared_data("covtype.parquet")).iloc[:, :10].astype(float)
    low, high = rows.min().to_numpy(), rows.max().to_numpy()
    bounds = dict(zip(rows, zip(low, high, strict=True), strict=True))
    design = sr.sketch_design(bounds, max_clusters=8, standardize=True)
    total = sum(sr.sketch(rows[i::3], like=design, epsilon=1) for i in range(3))
    some = rows.to_numpy()[::20] / (high - low)
    best = KMeans(8, n_init=3, random_state=0).fit(some).cluster_centers_
    assert error(some, decoded(total, 8) / (high - low)) < 1.05 * error(some, best)


@pytest.mark.filterwarnings("error")
def test_a_narrow_column_is_resolved_beside_a_wide_one():
    group = np.arange(30_000) % 3
    rows = pd.DataFrame({"pay": 2e5 + 3e5 * group + 2e4 * X[:30_000, 0] / 6, "ward": group > 0})
    design = sr.sketch_design({"pay": (0, 1e6), "ward": [False, True]}, max_clusters=3)
    centers = decoded(sr.sketch(rows, like=design, epsilon=1), 3)
    centers = centers[np.argsort(centers[:, 0])]
    np.testing.assert_allclose(centers[:, 0], rows.pay.groupby(group).mean(), rtol=0.01)
    np.testing.assert_allclose(centers[:, 1:], [[1, 0], [0, 1], [0, 1]], atol=0.02)


@pytest.mark.filterwarnings("ignore:The noise for privacy")
@pytest.mark.slow
def test_the_search_goes_on_where_noise_is_most_of_the_loss():
    rng = np.random.default_rng(0)
    rows = rng.uniform(-10, 10, (15, 2))[np.arange(1500) % 15] + 0.4 * rng.normal(size=(1500, 2))
    design = sr.sketch_design([(-12, 12)] * 2, max_clusters=15, n_frequencies=2048)
    errors = [error(rows, decoded(shared(rows, design), 15)) for _ in range(5)]
    assert np.mean(errors) < 0.5  # the truth has 0.31, and a missed cluster 1 or more


@pytest.mark.parametrize("estimator", [sr.CompressiveKMeans, sr.CompressiveGaussianMixture])
def test_drowned_rows_are_refused_and_noisy_ones_told(estimator):
    design = sr.sketch_design([(-15, 15)] * 2, max_clusters=3, n_frequencies=128)
    for n in (0, 20, 1000):
        with pytest.raises(ValueError, match="noise for privacy drowns the signal"):
            estimator(3, random_state=0).fit(shared(X[:n, :2], design, epsilon=0.05))
    with pytest.warns(UserWarning, match="noise for privacy drowns the signal"):
        model = estimator(3, random_state=0).fit(shared(X[:6000, :2], design, epsilon=0.05))
    assert set(model.predict(X[:50, :2])) <= {0, 1, 2}
    assert model.weights_.sum() == pytest.approx(1)


@pytest.mark.slow
def test_bounds_that_are_far_too_wide_are_told_and_fair_ones_are_not(recwarn):
    rows = np.random.default_rng(0).normal(size=(40_000, 2)) + np.outer(
        np.arange(40_000) % 2, [6, 0]
    )

    def fitted(width):
        design = sr.sketch_design([(-30, 40), (-width, width)], max_clusters=2)
        mixture = sr.CompressiveGaussianMixture(2, covariance_type="spherical", random_state=0)
        return mixture.fit(sr.sketch(rows, like=design, epsilon=1))

    np.testing.assert_allclose(fitted(8).covariances_, 1, atol=0.1)
    assert not recwarn
    with pytest.warns(UserWarning, match=r"wide in the encoded columns \[1\]"):
        fitted(100)


@pytest.mark.slow
def test_sums_carry_the_noise_that_they_have():
    a = sr.sketch(X[:9000], like=DESIGN, epsilon=0.5)
    b = sr.sketch(X[9000:20_000], like=DESIGN, epsilon=2, delta=1e-9)
    assert ((a + b).epsilon, (a + b - b).delta) == (2, 1e-6)
    waves = np.exp(1j * X[:20_000] @ DESIGN.frequencies.T)
    sums = waves[:9000].sum(axis=0), waves[9000:].sum(axis=0)
    for sketch, (p, q) in (
        (a + b, (1, 1)),
        (2 * a, (2, 0)),
        (a.decay(0.2) + b - a, (0, 1)),
        (a + b - a, (0, 1)),
        (DESIGN + a.decay(0.2) + b, (0.2, 1)),
    ):
        noise = sketch.values - (p * sums[0] + q * sums[1]) / sketch.total_weight
        assert np.sqrt(np.mean(np.abs(noise) ** 2) / 2) == pytest.approx(
            sketch.noise_scale, rel=0.06
        )
        assert sketch.total_weight == pytest.approx(9000 * p + 11_000 * q, abs=400)
    with pytest.raises(ValueError, match="count twice"):
        a + b + a
    np.testing.assert_allclose((a + b).mean, X[:20_000].mean(axis=0), atol=0.3)


def test_the_distance_has_the_noise_taken_out():
    first, second = X[:4000], X[4000:8000] + 0.5
    plain = sr.sketch(first, like=DESIGN), sr.sketch(second, like=DESIGN)
    a, b = (sr.sketch(rows, like=DESIGN, epsilon=1) for rows in (first, second))
    truth = plain[0].mmd(plain[1])
    assert np.sqrt(np.mean(np.abs(a.values - b.values) ** 2)) > 1.25 * truth
    assert a.mmd(b) == pytest.approx(truth, rel=0.1)
    assert plain[0].mmd(b) == pytest.approx(truth, rel=0.1)
    assert a.mmd(a) == 0
    with pytest.warns(UserWarning, match="drowns this distance"):
        sr.sketch(first, like=DESIGN, epsilon=0.1).mmd(a)


def test_models_of_private_sketches_keep_the_noise_and_the_budget(tmp_path):
    design = sr.sketch_design([(-15, 15)] * 2, max_clusters=2, n_frequencies=128)
    a, b = (sr.sketch(X[i:9000:2, :2], like=design, epsilon=1 + i) for i in range(2))
    first, second = (sr.CompressiveKMeans(2, random_state=0).fit(s) for s in (a, b))
    first.save(tmp_path / "model")
    for model in (sr.merge([first, second]), sr.load(tmp_path / "model").partial_fit(b)):
        assert (model.sketch_.epsilon, model.sketch_.noise_scale) == (2, (a + b).noise_scale)
    plain = sr.sketch(X[:100, :2], like=design)
    for mixing in (
        lambda: a + plain,
        lambda: plain + a,
        lambda: a - plain,
        lambda: first.partial_fit(X[:10, :2]),
        lambda: sr.merge([sr.CompressiveKMeans(2).fit(plain), first]),
    ):
        with pytest.raises(ValueError, match="no noise"):
            mixing()
    with pytest.raises(ValueError, match="leaves nothing"):
        a - a


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: sr.CompressiveKMeans(2).fit(DESIGN), "has no rows"),
        (lambda: DESIGN.mmd(DESIGN), "has no rows"),
        (lambda: DESIGN + sr.sketch_design([(-15, 16)] * 8, max_clusters=10), "different"),
        (lambda: sr.sketch_design({}), "must map"),
        (lambda: sr.sketch_design(pd.DataFrame(X[:2])), "must map"),
        (lambda: sr.sketch_design({"a": "ab"}), "'a' is described"),
        (lambda: sr.sketch_design({"a": ["0", "100"]}), "bounds or the categories"),
        (lambda: sr.sketch_design({"a": ["n/a", 100]}), "bounds or the categories"),
        (lambda: sr.sketch_design({"a": (1, 1)}), "bounds of the column 'a'"),
        (lambda: sr.sketch_design({"a": (0, np.inf)}), "finite"),
        (lambda: sr.sketch_design({"a": (0, None)}), "has a gap"),
        (lambda: sr.sketch_design({"a": (0, 1), "A": (0, 1)}), "case"),
        (lambda: sr.sketch_design([["x", "y"]]), "mapping"),
        (lambda: sr.sketch_design([(0, 1)], expected_rows=9), "give epsilon"),
        (lambda: sr.sketch_design([(0, 1)], delta=1e-9), "give epsilon"),
        (lambda: sr.sketch_design([(0, 1)], random_state=None), "random_state"),
        (lambda: sr.sketch_design([(0, 1)], bandwidth=[1, 2]), "2 values"),
        (lambda: sr.sketch_design([(0, 1)], n_frequencies=10**10), "too many"),
    ],
)
def test_misuse_is_refused_with_the_cure(action, message):
    with pytest.raises(ValueError, match=message):
        action()
