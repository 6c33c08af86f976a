"""Files and pickles are searched for the rows, and the models in them do all that they did."""

import copy
import functools
import io
import pickle
import shutil

import numpy as np
import pytest
from scipy.spatial import KDTree
from sklearn.base import clone

import streamrff as sr
from streamrff.core.saved import SCHEMAS
from streamrff.methods.ridge.cells import partition
from streamrff.storage.store import Store
from tests.estimators import output
from tests.fixtures import cases, later_cases

RNG = np.random.default_rng(0)
CENTERS = 8 * RNG.normal(size=(3, 4))


def table(n, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 4)) + CENTERS[np.arange(n) % 3]
    return X, np.sin(X[:, 0]) + X[:, 1] / 4 + 0.2 * rng.normal(size=n)


(X, Y), MORE, TEST = table(1500, 1), table(600, 2), table(1500, 3)
OUTLIER = np.array([612.345, 723.456, 834.567, 945.678])
FIXED = {"bandwidth": 0.5, "alpha": 0.1, "n_features": 64, "random_state": 0}
AUTO = {"n_features": 128, "random_state": 0}


def plain(X, y):
    return X, y


def classes(X, y):
    return X, np.sin(X[:, 0]) + 0.1 * y > 0


RIDGES = {
    "direct": (sr.KernelRidge(**FIXED | {"alpha": "auto"}), plain),
    "dual": (sr.KernelRidge(**FIXED | {"n_features": 256}), lambda X, y: (X[:150], y[:150])),
    "newton": (sr.KernelRidge(solver="newton", **FIXED), plain),
    "cg": (sr.KernelRidge(solver="cg", **FIXED), plain),
    "grid": (sr.KernelRidge(sampling="grid", **FIXED), lambda X, y: (X[:, :2], y)),
    "learnt": (sr.KernelRidge(**AUTO), lambda X, y: (X, y + np.floor(2 * X[:, 2]) % 2)),
    "poisson": (sr.KernelRidge(loss="poisson", **FIXED), lambda X, y: (X, np.abs(y))),
    "classifier": (sr.KernelRidgeClassifier(**FIXED), classes),
    "logistic": (sr.KernelRidgeClassifier(loss="logistic", **FIXED), classes),
}
OTHERS = {
    "pca": sr.KernelPCA(2, n_features=32, fit_inverse_transform=True, random_state=0),
    "subspace": sr.KernelPCA(2, n_features=64, solver="subspace", random_state=0),
    "linear-pca": sr.KernelPCA(2, kernel=sr.Linear(), random_state=0),
    "features": sr.FourierFeatures(n_features=16, random_state=0),
    "kmeans": sr.CompressiveKMeans(3, random_state=0),
    "lean": sr.CompressiveKMeans(3, keep_sketch=False, random_state=0),
    "mixture": sr.CompressiveGaussianMixture(3, random_state=0),
    "spectral": sr.SpectralClustering(3, random_state=0),
}
EVERY = RIDGES | {name: (model, lambda X, y: (X, None)) for name, model in OTHERS.items()}


@functools.cache
def fitted(name):
    model, prepare = EVERY[name]
    return clone(model).fit(*prepare(X, Y))


def rows_among(arrays, stored, rows):
    """Those in any array, along either axis and in either precision; or in the bytes."""
    found, tree, rounding = set(), KDTree(rows), 2e-7 * np.abs(rows).max()
    for array in (a for a in arrays if a.dtype.kind == "f" and a.size >= rows.shape[1]):
        for values in (array.ravel(), array.T.ravel()):
            runs = np.lib.stride_tricks.sliding_window_view(np.nan_to_num(values), rows.shape[1])
            near = tree.query(runs.astype(float).clip(-1e9, 1e9), distance_upper_bound=rounding)
            found |= set(near[1][np.isfinite(near[0])].tolist())
    return found | {i for i in range(0, len(rows), 50) if rows[i].tobytes() in stored}


def rows_in_file(path, rows):
    stored = b"".join(file.read_bytes() for file in path.rglob("*") if file.is_file())
    return rows_among(SCHEMAS.flatten(Store(path).read()[1])[1], stored, rows)


def rows_in_pickle(value, rows):
    arrays, stream = [], io.BytesIO()

    class Watching(pickle.Pickler):
        def reducer_override(self, item):
            arrays.extend([item] * isinstance(item, np.ndarray))
            return NotImplemented

    Watching(stream).dump(value)
    return rows_among(arrays, stream.getvalue(), rows)


def assert_holds_none(model, rows, path):
    model.save(path)
    assert not rows_in_file(path, rows)
    assert not rows_in_pickle(model, rows)


def test_the_search_finds_rows_where_there_are_some(tmp_path):
    sr.KernelRidge(**FIXED).fit(X, Y, checkpoint=tmp_path / "progress")
    assert len(rows_in_file(tmp_path / "progress", X)) == len(X)
    assert len(rows_in_pickle({"columns": X[:70].T.astype("f4").copy()}, X)) == 70


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY)
def test_no_row_is_in_a_file_or_a_pickle_after_a_fit_an_update_or_a_merge(name, tmp_path):
    model, prepare = copy.copy(fitted(name)), EVERY[name][1]
    more, other = prepare(*MORE), prepare(*table(300, 4))
    rows = np.vstack([prepare(X, Y)[0], more[0], other[0]])
    if name != "cg":
        assert not rows_in_pickle(model, rows)
        model = sr.merge([model.partial_fit(*more), clone(model).partial_fit(*other, like=model)])
    assert_holds_none(model, rows, tmp_path / "model")
    for again in (sr.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(output(again, rows[:50]), output(model, rows[:50]))


@pytest.mark.slow
@pytest.mark.parametrize("name", RIDGES)
def test_a_loaded_model_explains_itself_and_goes_on_as_the_fitted_one(name, tmp_path):
    model, prepare = copy.copy(fitted(name)), RIDGES[name][1]
    model.save(tmp_path / "model")
    loaded, (rows, y) = sr.load(tmp_path / "model"), prepare(*TEST)
    assert loaded.diagnose() == model.diagnose()
    assert loaded.feature_importances_.tolist() == model.feature_importances_.tolist()
    assert sr.plots.effect(loaded, 0).lines
    assert clone(model).fit(*prepare(*MORE), like=loaded).score(rows, y) > 0.5
    if name != "cg":
        for each in (model, loaded):
            each.partial_fit(*prepare(*MORE))
        np.testing.assert_array_equal(output(loaded, rows), output(model, rows))
    assert loaded.validation_score_ == pytest.approx(loaded.score(rows, y), abs=0.05)
    if isinstance(loaded, sr.KernelRidge):
        low, high = loaded.predict_interval(rows)
        assert np.mean((low <= y) & (y <= high)) == pytest.approx(0.9, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["direct", "learnt", "classifier", "poisson"])
def test_an_update_too_small_to_validate_on_keeps_the_choices_and_the_scores(name):
    model, prepare = fitted(name), RIDGES[name][1]
    rows, (more, y) = prepare(*TEST)[0], prepare(*MORE)
    later = copy.copy(model).partial_fit(more[:3], y[:3])
    answers = [getattr(m, "predict_proba", m.predict)(rows) for m in (model, later)]
    assert np.std(answers[1] - answers[0]) < 0.02 * np.std(answers[0])
    assert later.validation_score_ == pytest.approx(model.validation_score_, abs=0.01)


def test_rows_given_to_validate_on_are_not_kept_and_still_set_the_intervals(tmp_path):
    noisy = MORE[0], MORE[1] + RNG.normal(size=600)
    model = sr.KernelRidge(**FIXED).fit(X[:500], Y[:500], validation=noisy)
    assert_holds_none(model, np.vstack([X, MORE[0]]), tmp_path / "model")
    low, high = sr.load(tmp_path / "model").partial_fit(X[500:], Y[500:]).predict_interval(X)
    assert np.mean(high - low) == pytest.approx(2 * 1.645, rel=0.2)


def test_a_stream_keeps_its_rows_in_memory_alone():
    stream = sr.KernelRidge(**FIXED).partial_fit(X[:100], Y[:100])
    with pytest.warns(UserWarning, match="A pickle fixes the features"):
        assert not rows_in_pickle(stream, X)
    with pytest.warns(UserWarning, match="A pickle fixes the features"):
        sent = pickle.loads(pickle.dumps(stream))
    assert sent.partial_fit(X[100:], Y[100:]).score(*TEST) > 0.8
    expected = sr.KernelRidge(**FIXED).fit(X, Y).predict(X)
    for each in (copy.deepcopy(stream), stream):
        np.testing.assert_allclose(
            each.partial_fit(X[100:], Y[100:]).predict(X), expected, atol=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["direct", "pca", "kmeans", "mixture", "spectral"])
def test_a_handful_of_rows_is_not_written_and_an_outlier_is_not_the_extremes(name, tmp_path):
    model = clone(EVERY[name][0]).fit(X[:9], Y[:9])
    for write in (lambda: model.save(tmp_path / "few"), lambda: pickle.dumps(model)):
        with pytest.raises(ValueError, match="9 rows.*give them away"):
            write()
    rows = np.vstack([X, OUTLIER])
    assert_holds_none(model.fit(rows, np.append(Y, 0)), rows, tmp_path / "model")


def test_pseudo_samples_have_the_columns_values_and_their_relations_but_are_not_the_rows(tmp_path):
    rows = RNG.integers(6, size=(2000, 6)).astype(float)
    rows[:, 1] = rows[:, 0] + RNG.integers(2, size=2000)
    model = sr.KernelRidge(**FIXED).fit(rows, rows[:, 0])
    made = model._solved().summary.values["ridge"].pseudo_samples().X
    np.testing.assert_allclose(np.cov(made.T), np.cov(rows.T), atol=0.35)
    assert np.mean((made == np.rint(made)).all(axis=1)) > 0.7
    assert not {*map(tuple, made)} & {*map(tuple, rows)}


@pytest.mark.slow
def test_no_local_cell_is_of_a_handful_of_rows():
    U = np.random.default_rng(0).standard_t(2, size=(3000, partition.DIMENSIONS)).astype("f4")
    assert (
        KDTree(U).query(partition.make_partition(U, (200, 1.2, 0)).centers[:, :-1])[0].min() > 0.1
    )
    model, prepare = fitted("learnt"), RIDGES["learnt"][1]
    part = clone(model).fit(*prepare(*MORE), like=model)
    sums = np.concatenate(part._state.summary.values["ridge"].equations.cells.sums)
    n_rows = np.rint(sums[:, 0].sum(axis=1))  # the trace, as a row's features have length 1
    assert n_rows.min() == 0
    assert n_rows[n_rows > 0].min() == 10


OLD_FILES = [
    *((1, name) for name in ("ridge", "ridge-sum", "ridge-cg")),
    *((2, name) for name in ("ridge", "ridge-learnt", "ridge-newton", "ridge-poisson")),
]


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), OLD_FILES)
def test_an_old_file_saved_again_keeps_its_parameters_and_loses_its_rows(version, name, tmp_path):
    shutil.unpack_archive(cases.HERE / f"format-{version}" / f"{name}.zip", tmp_path)
    _, data, y = (cases.MODELS | later_cases.LATER_MODELS)[name]
    rows = np.asarray(data[["a", "b"]] if hasattr(data, "columns") else data)[1:]  # not the zeros
    assert len(rows_in_file(tmp_path / "saved.zarr", rows)) > 0.9 * len(rows)
    old = sr.load(tmp_path / "saved.zarr")
    assert_holds_none(old, rows, tmp_path / "again")
    again = sr.load(tmp_path / "again")
    np.testing.assert_array_equal(output(again, data), output(old, data))
    if name != "ridge-cg":
        answers = [output(each.partial_fit(data[:3], y[:3]), data) for each in (old, again)]
        assert np.std(answers[1] - answers[0]) < 0.02 * np.std(answers[0])
