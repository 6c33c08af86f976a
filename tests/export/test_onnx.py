"""Exported models, run by onnxruntime, against ``predict``."""

import subprocess
import sys

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest

import streamrff as sr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fed(session, X):
    if isinstance(X, np.ndarray):
        return {"X": X.astype(np.float64)}
    feed = {}
    for one in session.get_inputs():
        column = X[one.name]
        if one.type == "tensor(string)":
            values = np.array(["" if pd.isna(v) else str(v) for v in column], object)
        elif one.type == "tensor(int64)":
            values = column.to_numpy("datetime64[us]").astype(np.int64)
        else:
            values = np.array(column.tolist(), np.float64)
        feed[one.name] = values.reshape(len(X), -1)
    return feed


@pytest.fixture
def served(tmp_path):
    def run(model, X):
        model.export_onnx(path := tmp_path / "model.onnx")
        onnx.checker.check_model(path)
        session = onnxruntime.InferenceSession(path)
        names = [one.name for one in session.get_outputs()]
        return dict(zip(names, session.run(None, fed(session, X)), strict=True))

    return run


def assert_same(found, expected, tolerance=2e-4):
    expected = np.asarray(expected).reshape(found.shape)
    np.testing.assert_allclose(found, expected, atol=tolerance * np.nanstd(expected))


def orders(n, seed=0, days=500, spread=1.0):
    """Numbers, gaps, few and many categories, rare ones, and times in a zone."""
    rng = np.random.default_rng(seed)
    shop, item = rng.integers(60, size=n), np.minimum(rng.zipf(1.3, n), 400)
    when = pd.Timestamp("2023-01-01", tz="UTC") + pd.to_timedelta(rng.uniform(0, days, n), "D")
    X = pd.DataFrame(
        {
            "size": spread * rng.normal(size=n),
            "age": rng.uniform(0, 9 * spread, n),
            "town": rng.choice(["Cork", "Łódź", "Oslo", None], n),
            "shop": [f"s{i}" for i in shop],
            "item": [f"item{i}@example.org" for i in item],
            "when": when.floor("s").tz_convert("Europe/Dublin"),
        }
    )
    pairs = np.random.default_rng(9).normal(size=(60, 401))[shop, item]
    y = 2 * X["size"] + np.sin(3 * X.age) * (X.town == "Cork") + pairs + (X.when.dt.hour < 9)
    X.loc[rng.random(n) < 0.1, "age"] = np.nan
    X.loc[rng.random(n) < 0.02, "when"] = pd.NaT
    return X, y.fillna(0).to_numpy() + 0.1 * rng.normal(size=n)


def strangers():
    """With later times, values beyond the data, new categories and other spellings."""
    X = pd.concat([orders(300, 1)[0], orders(300, 2, days=900, spread=2.5)[0]], ignore_index=True)
    X.loc[::7, "town"], X.loc[::11, "shop"], X.loc[::13, "item"] = "CORK", "new", "other"
    X.loc[::17, "town"], X.loc[::19, "size"] = "Rome", np.nan
    return X


@pytest.fixture(scope="module")
def learnt():
    return sr.KernelRidge(n_features=256, missing="impute", random_state=0).fit(*orders(6000))


def test_a_learnt_model_goes_with_its_encoding_and_all_its_parts(learnt, served):
    X = strangers()
    assert learnt.validated_on_.startswith("later")
    assert_same(served(learnt, X)["prediction"], learnt.predict(X))
    for row in range(0, 600, 200):
        assert_same(
            served(learnt, X[row : row + 2])["prediction"], learnt.predict(X[row : row + 2]), 1e-2
        )


def test_no_rare_category_is_in_the_file(learnt, tmp_path):
    learnt.export_onnx(tmp_path / "model.onnx")
    content, counts = (tmp_path / "model.onnx").read_bytes(), orders(6000)[0]["item"].value_counts()
    assert not [name for name in counts.index[counts < 20] if name.encode() in content]


@pytest.mark.slow
def test_a_loaded_and_updated_model_goes_too(learnt, served, tmp_path):
    learnt.save(tmp_path / "model.zarr")
    X, y = orders(1500, 3, days=700)
    X.loc[:300, "town"], y[:301] = "Rome", y[:301] + 5
    model = sr.load(tmp_path / "model.zarr").partial_fit(X, y)
    assert_same(served(model, strangers())["prediction"], model.predict(strangers()))


@pytest.mark.slow
def test_cells_go_too(served):
    X = np.random.default_rng(0).uniform(-1, 1, (22_000, 4))
    y = np.abs(np.hypot(X[:, 0], X[:, 1] - X[:, 2]) * 4 % 1 - 0.5)
    model = sr.KernelRidge(n_features=128, random_state=0).fit(X[:20_000], y[:20_000])
    assert "local models" in model.diagnose()
    X = X[20_000:] * np.linspace(0.8, 1.3, 2000)[:, None]
    assert_same(served(model, X)["prediction"], model.predict(X))


@pytest.mark.slow
def test_the_second_model_for_new_entities_goes_too(served):
    rng = np.random.default_rng(0)
    who, marks = np.arange(4000) % 400, rng.normal(size=(400, 4)) * [1, 1e-3, 1e3, 1]
    X = np.c_[marks[who], rng.normal(size=4000)]
    y = X[:, 0] + X[:, 4] + 2 * rng.normal(size=400)[who]
    model = sr.KernelRidge(n_features=128, random_state=0).fit(X[who < 300], y[who < 300])
    assert model.validated_on_.startswith("new entities")
    assert_same(served(model, X[:400])["prediction"], model.predict(X[:400]))


@pytest.mark.parametrize(
    "settings",
    [
        {"bandwidth": 2.0},
        {"bandwidth": 2.0, "precision": "float64", "alpha": 1e-6},
        {"kernel": sr.Gaussian(2.0) + sr.Linear()},
        {"bandwidth": 3.0, "sampling": "hadamard"},
        {"bandwidth": 2.0, "loss": "tweedie"},
        {"bandwidth": 2.0, "loss": "quantile", "quantiles": [0.45, 0.5, 0.55]},
    ],
    ids=str,
)
def test_a_given_kernel(settings, served):
    X, y = orders(800)
    model = sr.KernelRidge(n_features=64, missing="impute", random_state=0, **settings)
    model.fit(X, np.abs(y))
    assert_same(served(model, strangers())["prediction"], model.predict(strangers()))


def test_heavy_tails_and_several_targets(served):
    X = np.random.default_rng(0).lognormal(sigma=2, size=(700, 2))
    model = sr.KernelRidge(n_features=64, random_state=0).fit(X[:600], np.log(X[:600]))
    assert_same(served(model, X)["prediction"], model.predict(X))


@pytest.mark.parametrize("labels", [["no", "yes"], [3, 5, 9], [False, True]], ids=str)
@pytest.mark.parametrize("settings", [{"bandwidth": 2.0}, pytest.param({}, marks=pytest.mark.slow)])
def test_a_classifier_gives_labels_and_probabilities(labels, settings, served):
    (X, y), new = orders(1500), strangers().drop(columns="when")
    model = sr.KernelRidgeClassifier(n_features=128, missing="impute", random_state=0, **settings)
    model.fit(X.drop(columns="when"), np.take(labels, (y > 0) + 1 * (y > 2), mode="clip"))
    found = served(model, new)
    np.testing.assert_array_equal(found["label"], model.predict(new))
    assert_same(found["probability"], model.predict_proba(new))


@pytest.mark.parametrize("settings", [{}, {"whiten": True}, {"kernel": sr.Linear()}], ids=str)
def test_kernel_pca(settings, served):
    X = np.random.default_rng(0).normal(size=(400, 3)) + 1e6
    model = sr.KernelPCA(2, n_features=64, random_state=0, **settings).fit(X)
    assert_same(served(model, X)["scores"], model.transform(X))


@pytest.mark.parametrize("settings", [{}, {"standardize": True}, {"metric": "cosine"}], ids=str)
def test_k_means_of_lists_beside_a_column_named_like_its_output(settings, served):
    values = np.random.default_rng(0).normal(size=(400, 4)) * [1, 3, 1, 1]
    X = pd.DataFrame({"vector": list(values[:, :3]), "cluster": values[:, 3]})
    model = sr.CompressiveKMeans(7, keep_sketch=False, random_state=0, **settings).fit(X)
    np.testing.assert_array_equal(served(model, X)["cluster_"], model.predict(X))


def test_a_gap_that_is_not_imputed_gives_no_answer(served):
    X = np.random.default_rng(0).normal(size=(200, 2))
    new = np.array([[0.5, 0.5], [np.nan, 0.5], [0.5, np.inf]])
    model = sr.KernelRidgeClassifier(n_features=32, bandwidth=1.0).fit(
        X, np.where(X[:, 0] > 0, "a", "b")
    )
    found = served(model, new)
    assert found["label"].tolist() == ["a", "", ""]
    assert np.isnan(found["probability"]).all(axis=1).tolist() == [False, True, True]


def test_the_grid_is_refused_by_name_and_nothing_is_replaced(tmp_path):
    X = np.random.default_rng(0).uniform(size=(300, 1))
    model = sr.KernelRidge(sampling="grid", bandwidth=0.5, alpha=0.1).fit(X, X[:, 0])
    (path := tmp_path / "model.onnx").write_text("kept")
    with pytest.raises(ValueError, match="'grid' cannot be exported"):
        model.export_onnx(path)
    assert path.read_text() == "kept"


@pytest.mark.slow
def test_it_runs_with_none_of_our_code(tmp_path):
    X = np.random.default_rng(0).normal(size=(200, 2))
    model = sr.KernelRidge(n_features=32, bandwidth=1.0).fit(X, X[:, 0])
    model.export_onnx(tmp_path / "model.onnx")
    script = """
import sys, numpy, onnxruntime
sys.modules["streamrff"] = None
print(onnxruntime.InferenceSession("model.onnx").run(None, {"X": numpy.ones((1, 2))})[0].item())
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True
    )
    assert float(done.stdout) == pytest.approx(model.predict([[1, 1]])[0], abs=1e-4)


@pytest.mark.slow
def test_the_cells_of_counts_keep_the_total_and_go_too(served):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (20_000, 4))
    y = rng.poisson(200 * np.exp(2 * np.abs(np.hypot(X[:, 0], X[:, 1] - X[:, 2]) * 4 % 1 - 0.5)))
    model = sr.KernelRidge(loss="poisson", n_features=128, random_state=0).fit(X, y)
    assert "local models" in model.diagnose()
    assert model.predict(X).sum() == pytest.approx(y.sum(), rel=3e-3)
    assert_same(served(model, X[:2000])["prediction"], model.predict(X[:2000]))
