"""A clustering model keeps made-up rows in place of its sample, and goes on learning with them."""

import pickle

import numpy as np
import pytest
from scipy.spatial import KDTree
from sklearn.cluster import KMeans

import streamrff as sr
from streamrff.core.blocks import Block
from streamrff.core.records import arrays_in
from streamrff.core.statistics.sample import Sample
from streamrff.methods.cluster.masking import masked_sample
from streamrff.methods.cluster.method import coreset_of
from tests.models.blobs import blobs, excess

X, CENTERS = blobs(2400, k=6, d=4)
OUTLIER = np.array([612.345, -723.456, 834.567, 945.678])


def reopened(model, tmp_path):
    model.save(tmp_path / "model")
    return sr.load(tmp_path / "model")


@pytest.mark.parametrize("n", [10, 29, 500])
def test_made_up_rows_have_the_samples_moments_and_none_of_its_rows(n):
    rows, ones = X[:n], np.ones(n)
    sample = Sample(n, Block(rows, np.c_[ones, ones], ones), np.linspace(0.1, 1, n), n)
    made = masked_sample(sample, rows, np.zeros(n, int), np.zeros((1, 4))).rows()
    np.testing.assert_allclose(made.X.mean(axis=0), rows.mean(axis=0))
    np.testing.assert_allclose(np.cov(made.X.T), np.cov(rows.T))
    assert KDTree(rows).query(made.X)[0].min() > 0.01
    assert not made.position.any()


def test_a_heavy_row_is_mixed_like_any_other():
    rows, weight = X[:20], np.append(1e9, np.ones(19))
    sample = Sample(20, Block(rows, np.c_[weight, np.ones(20)], weight), np.ones(20), 20)
    made = masked_sample(sample, rows, np.zeros(20, int), np.zeros((1, 4))).rows()
    np.testing.assert_allclose(np.average(made.X, 0, made.weight), rows.mean(axis=0))
    assert made.weight.sum() == pytest.approx(weight.sum())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("late", [False, True], ids=["in the fit", "in an update"])
@pytest.mark.parametrize(
    "model",
    [sr.CompressiveKMeans(7), sr.CompressiveGaussianMixture(7), sr.SpectralClustering(6)],
    ids=lambda model: type(model).__name__,
)
def test_an_outlier_is_in_no_array_and_keeps_its_cluster(model, late, tmp_path):
    rows, model = np.vstack([X, OUTLIER]), model.set_params(random_state=0)
    if late:
        model.fit(rows[:2000]).partial_fit(rows[2000:])
    else:
        model.fit(rows)
    for copy in (reopened(model, tmp_path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.predict(rows), model.predict(rows))
        state = copy._solved()
        centers = getattr(state.solution, "centers", None)
        units = [np.asarray, centers.metric if centers else state.solution.density.coordinates]
        units += [state.design.map.metric] if getattr(state.design, "map", None) else []
        stored = [
            array.reshape(-1, 4)
            for array in arrays_in([state.setup, state.summary, state.solution])
            if array.dtype.kind == "f" and array.shape[-1:] == (4,)
        ]
        tree = KDTree(np.nan_to_num(np.vstack(stored)))
        assert min(tree.query(unit(rows))[0].min() for unit in units) > 1e-3
    if not isinstance(model, sr.SpectralClustering):
        assert np.sum(model.predict(rows) == model.predict(rows[-1:])) == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_totals_do_not_give_a_lone_row_away_by_subtraction():
    rows = np.vstack([X, OUTLIER])
    model = pickle.loads(pickle.dumps(sr.CompressiveKMeans(7, random_state=0).fit(rows)))
    state, total = model._solved(), rows.sum(axis=0)
    totals, metric = state.summary.values["strata"].totals, state.design.centers.metric
    full = totals.counts >= 10
    by_sums = total - totals.mass[full] @ metric.restore(totals.means(totals.sums)[full])
    by_centres = total - model.cluster_sizes_[:6] @ model.cluster_centers_[:6]
    for guess in (by_sums, by_centres):
        assert 0.01 < np.abs(guess - OUTLIER).max() < 1


@pytest.mark.slow
def test_the_sample_is_mixed_only_when_needed_and_a_loaded_copy_goes_on_alike(tmp_path):
    live = sr.CompressiveKMeans(2, keep_sketch=True, random_state=0).fit(X[:2300])
    loaded = reopened(live, tmp_path)
    assert coreset_of(live._solved().summary).has_rows
    assert live.residual_ == pytest.approx(loaded.residual_, rel=0.05)
    models = [model.set_params(n_clusters=6) for model in (live, loaded)]
    other = sr.CompressiveKMeans(2).fit(X[2300:], like=live)
    for step in (lambda m: sr.merge([m, other]), lambda m: m.partial_fit(X[2300:])):
        np.testing.assert_allclose(*(step(model).cluster_centers_ for model in models))


def test_a_loaded_model_finds_more_clusters_than_it_had(tmp_path):
    model = reopened(sr.CompressiveKMeans(2, random_state=0).fit(X[:2300]), tmp_path)
    assert not coreset_of(model._solved().summary).has_rows
    assert excess(model.set_params(n_clusters=6).partial_fit(X[2300:]), X, CENTERS) < 1.01


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_many_updates_through_files_end_near_a_fit_to_all_the_rows(tmp_path):
    rows = X[np.argsort(X[:, 0])]  # so that new clusters keep coming
    kmeans = sr.CompressiveKMeans(6, keep_sketch=False, random_state=0)
    mixture = sr.CompressiveGaussianMixture(6, covariance_type="full", random_state=0)
    whole = mixture.fit(rows).score(rows)
    kmeans.fit(rows[:600]), mixture.fit(rows[:600])
    for batch in np.split(rows[600:], 4):
        kmeans, mixture = (reopened(m.partial_fit(batch), tmp_path) for m in (kmeans, mixture))
    assert excess(kmeans, X, KMeans(6, n_init=5, random_state=0).fit(X).cluster_centers_) < 1.02
    assert mixture.score(rows) > whole - 0.05
