"""``save(rows=False)``: the file is searched for the rows, byte by byte and value by value."""

import functools

import numpy as np
import pytest
from scipy.spatial import KDTree

import streamrff as sr
from streamrff.core.saved import SCHEMAS
from streamrff.methods.ridge.cells import partition
from streamrff.models.saving.files import reader
from streamrff.models.views import describe

RNG = np.random.default_rng(0)
X = RNG.normal(size=(3000, 4)) + 8 * RNG.normal(size=(3, 4))[np.arange(3000) % 3]
Y = np.sin(X[:, 0]) + X[:, 1] + 0.1 * RNG.normal(size=3000)
OUTLIER = np.array([612.345, 723.456, 834.567, 945.678])
FIXED = {"bandwidth": 2.0, "alpha": 0.1, "n_features": 64}
FITS = {
    "ridge": lambda: sr.KernelRidge(n_features=64).fit(X, Y),
    "dual": lambda: sr.KernelRidge(**FIXED).fit(X[:50], Y[:50]),
    "newton": lambda: sr.KernelRidge(solver="newton", **FIXED).fit(X, Y),
    "cg": lambda: sr.KernelRidge(solver="cg", **FIXED).fit(X, Y),
    "grid": lambda: sr.KernelRidge(sampling="grid", bandwidth=2.0, alpha=0.1).fit(X[:, :2], Y),
    "validated": lambda: sr.KernelRidge(**FIXED).fit(
        X[:900], Y[:900], validation=(X[900:], Y[900:])
    ),
    "classifier": lambda: sr.KernelRidgeClassifier(**FIXED).fit(X, np.median(Y) < Y),
    "kmeans": lambda: sr.CompressiveKMeans(3).fit(X),
    "lean": lambda: sr.CompressiveKMeans(3, keep_sketch=False).fit(X),
    "mixture": lambda: sr.CompressiveGaussianMixture(3).fit(X),
    "spectral": lambda: sr.SpectralClustering(3).fit(X),
}


@pytest.fixture(autouse=True)
def _seeded(monkeypatch):
    monkeypatch.setattr("streamrff.models.base._seed", lambda state: 0)


@functools.cache
def fitted(name):
    return FITS[name]()


def rows_in(path, rows, metric=None):
    """The rows that the file has in any array, in float32 or float64, also in a model's units."""
    arrays = SCHEMAS.flatten(reader(path).read()[1])[1]
    stored = b"".join(file.read_bytes() for file in path.rglob("*") if file.is_file())
    found, d = set(), rows.shape[1]
    for form in (rows, *([metric(rows)] if metric else [])):
        tree = KDTree(form)
        for array in (a for a in arrays if a.dtype.kind == "f" and a.size >= d):
            for values in (array.ravel(), array.T.ravel()):
                runs = np.lib.stride_tricks.sliding_window_view(np.nan_to_num(values), d)
                near = tree.query(runs.clip(-1e9, 1e9), distance_upper_bound=1e-5)
                found |= set(near[1][np.isfinite(near[0])].tolist())
    return found | {i for i in range(0, len(rows), 30) if rows[i].tobytes() in stored}


@pytest.mark.parametrize("name", FITS)
def test_the_file_has_as_many_rows_as_stated_and_without_them_still_predicts(name, tmp_path):
    model = fitted(name)
    rows = X[:, : model.n_features_in_]
    metric = model._solved().solution.centers.metric if name == "spectral" else None
    model.save(tmp_path / "with")
    model.save(tmp_path / "without", rows=False)
    assert len(rows_in(tmp_path / "with", rows, metric)) == describe(model)["raw_rows"] > 0
    assert not rows_in(tmp_path / "without", rows, metric)

    bare = sr.load(tmp_path / "without")
    np.testing.assert_array_equal(bare.predict(rows), model.predict(rows))
    facts, before = describe(bare), describe(model)
    assert facts["raw_rows"] == 0
    assert facts.get("most_important") == before.get("most_important")
    assert "raw rows" in bare._repr_html_()
    bare.save(tmp_path / "again")
    assert not rows_in(tmp_path / "again", rows, metric)
    assert describe(model)["raw_rows"] == before["raw_rows"]  # saving changed nothing


def test_learnt_phases_and_local_cells_hold_no_row(tmp_path):
    rng = np.random.default_rng(0)
    rows = rng.uniform(size=(30_000, 4))
    y = np.sin(40 * rows[:, 0] * rows[:, 1]) * np.cos(30 * rows[:, 2] * rows[:, 3])
    model = sr.KernelRidge(n_features=128).fit(rows, y)
    local = model._solved().solution.predictor.local
    assert local is not None
    model.save(tmp_path / "model", rows=False)
    assert not rows_in(tmp_path / "model", rows)
    bare = sr.load(tmp_path / "model")
    np.testing.assert_array_equal(bare.predict(rows[:999], True), model.predict(rows[:999], True))


def test_no_local_cell_is_centred_on_one_row():
    U = np.random.default_rng(0).standard_t(2, size=(3000, partition.DIMENSIONS)).astype("f4")
    cells = partition.make_partition(U, (200, 1.2, 0))
    assert KDTree(U).query(cells.centers[:, :-1])[0].min() > 1e-3


@pytest.mark.parametrize(
    "model",
    [sr.CompressiveKMeans(4), sr.CompressiveGaussianMixture(4), sr.SpectralClustering(3)],
    ids=lambda model: type(model).__name__,
)
def test_an_outlier_is_not_kept_as_a_centre_or_as_the_extremes(model, tmp_path, recwarn):
    rows = np.vstack([X, OUTLIER])
    model.fit(rows).save(tmp_path / "model", rows=False)
    if not isinstance(model, sr.SpectralClustering):
        assert any("leaves out the clusters [3]" in str(w.message) for w in recwarn)
    bare = sr.load(tmp_path / "model")
    centers = getattr(bare._solved().solution, "centers", None)
    assert not rows_in(tmp_path / "model", rows, centers and centers.metric)
    np.testing.assert_array_equal(bare.predict(X), model.predict(X))


def test_what_needs_the_rows_says_so_and_the_rest_works(tmp_path):
    for name in ("ridge", "kmeans", "grid", "classifier"):
        fitted(name).save(tmp_path / name, rows=False)
    ridge, kmeans, grid = (sr.load(tmp_path / name) for name in ("ridge", "kmeans", "grid"))
    for action in (
        lambda: ridge.partial_fit(X[:5], Y[:5]),
        lambda: ridge.decay(0.5),
        lambda: ridge.subtract(X[:5], Y[:5]),
        lambda: ridge.predict_interval(X[:5]),
        lambda: sr.merge([fitted("ridge"), ridge]),
        lambda: sr.CompressiveKMeans(3).fit(X, like=kmeans),
        lambda: grid.predict(X[:5, :2], return_std=True),
    ):
        with pytest.raises(ValueError, match="saved without them"):
            action()
    np.testing.assert_array_equal(ridge.predict(X, True), fitted("ridge").predict(X, True))
    assert sr.mmd_test(ridge, X + 1).pvalue < 0.01
    assert ridge.diagnose() == fitted("ridge").diagnose()
    assert ridge.score(X, Y) == fitted("ridge").score(X, Y)
    np.testing.assert_array_equal(
        sr.load(tmp_path / "classifier").predict_proba(X), fitted("classifier").predict_proba(X)
    )
    assert (kmeans.sketch_ + fitted("kmeans").sketch_).n_samples == 2 * len(X)
    assert ridge.fit(X[:99], Y[:99]).n_samples_seen_ == 99


def test_a_model_that_had_no_rows_can_still_learn(tmp_path):
    sr.KernelPCA(2, n_features=32).fit(X).save(tmp_path / "pca", rows=False)
    assert not rows_in(tmp_path / "pca", X)
    assert sr.load(tmp_path / "pca").partial_fit(X).n_samples_seen_ == 2 * len(X)
