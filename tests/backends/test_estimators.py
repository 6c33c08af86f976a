"""Every estimator through the GPU back end, against the same fit on the processor."""

import pickle
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest

import streamrff as sr
from tests.cli.conftest import run  # noqa: F401
from tests.engine.test_checkpoint import interrupted
from tests.estimators import SMALL, assert_same, blobs, make, output
from tests.models.test_ridge_learning import shop

X, Y = blobs(3001)


@pytest.mark.parametrize("name", SMALL)
def test_each_estimator_gives_the_processors_model(gpu, uploads, name):
    reference = make(name).fit(X, Y)
    assert not uploads
    model = make(name, device=gpu).fit(X, Y)
    assert sum(uploads) >= len(X) or name == "features"
    assert_same(reference, model, X, tolerance=2e-5)
    if name != "mixture":  # whose densities are the host's
        uploads.clear()
        found = (model.transform if name in ("pca", "features") else model.predict)(X[:77])
        assert 77 in uploads
        assert type(found) is np.ndarray


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": "direct", "precision": "float32"},
        {"solver": "direct", "alpha": "auto", "sampling": "hadamard"},
        {"solver": "newton", "precision": "float32"},
        {"solver": "cg", "precision": "float32"},
        {"loss": "poisson"},
        {"kernel": sr.Gaussian(2.0) + sr.Linear(), "bandwidth": "auto"},
        {"sampling": "grid", "tol": 0.03, "bandwidth": 1.0, "n_features": "auto"},
    ],
    ids=lambda settings: " ".join(map(str, settings.values())),
)
def test_each_ridge_solver_gives_the_processors_answers(gpu, settings):
    rows = X[:, :2]
    first, second = (make("ridge", **settings, device=d).fit(rows, Y) for d in ("cpu", gpu))
    assert_same(first, second, rows, tolerance=1e-3)
    assert second.score(rows, Y) == pytest.approx(first.score(rows, Y), abs=1e-5)
    if settings.get("solver") != "cg":
        spreads = [model.predict(rows[:50], return_std=True)[1] for model in (first, second)]
        np.testing.assert_allclose(*spreads, rtol=1e-3)


@pytest.mark.slow
def test_a_self_tuned_fit_loses_nothing(gpu, uploads):
    (table, y, _), (new, new_y, _) = shop(8000), shop(3000, 1)

    def fit(device, like=None):
        model = sr.KernelRidge(n_features=512, missing="impute", random_state=0, device=device)
        assert "learnt" in model.fit(table, y, like=like).diagnose()
        return model, np.mean((model.predict(new) - new_y) ** 2)

    model, loss = fit("cpu")
    assert fit(gpu, like=model)[1] == pytest.approx(loss, rel=3e-3)
    assert sum(uploads) > 11_000
    # Thousands of steps spread their rounding, so features trained there differ as two seeds' do.
    assert fit(gpu)[1] == pytest.approx(loss, rel=0.02)


@pytest.mark.parametrize("solver", ["direct", "subspace"])
def test_components_and_their_inverse_are_the_processors(gpu, solver):
    first, second = (
        make("pca", solver=solver, fit_inverse_transform=True, device=device).fit(X)
        for device in ("cpu", gpu)
    )
    np.testing.assert_allclose(second.explained_variance_, first.explained_variance_, rtol=1e-5)
    restored = [model.inverse_transform(model.transform(X[:99])) for model in (first, second)]
    np.testing.assert_allclose(*restored, atol=1e-3)


def test_spectral_clusters_are_the_processors(gpu, uploads):
    first, second = (sr.SpectralClustering(3, random_state=0, device=d) for d in ("cpu", gpu))
    np.testing.assert_array_equal(second.fit(X).predict(X), first.fit(X).predict(X))
    assert sum(uploads) >= len(X)


def test_sketches_from_both_devices_are_equal_and_add(gpu, uploads):
    whole = sr.sketch(X, max_clusters=3, random_state=0)
    parts = sr.sketch(X[:1000], like=whole) + sr.sketch(X[1000:], like=whole, device=gpu)
    assert sum(uploads) >= 2001
    np.testing.assert_allclose(parts.values, whole.values, atol=1e-6)


@pytest.mark.slow
def test_a_large_solve_runs_on_the_device(gpu, monkeypatch):
    import torch

    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda A: sizes.append(len(A)) or eigh(A))
    first, second = (
        make("ridge", n_features=768, alpha="auto", device=d).fit(X, Y) for d in ("cpu", gpu)
    )
    assert sizes.count(768) == 1
    assert_same(first, second, X[:200], tolerance=1e-4)


def test_the_key_is_the_default_and_the_argument_overrides_it(gpu, uploads):
    with dask.config.set({"streamrff.device": gpu}):
        make("ridge", device="cpu").fit(X, Y).predict(X)
        assert not uploads
        model = make("ridge").fit(X, Y)
        lazy = model.predict(da.from_array(X, (1000, 3)))
    uploads.clear()
    expected = model.predict(X)
    assert not uploads
    np.testing.assert_allclose(lazy.compute(), expected, atol=1e-5)
    assert 1000 in uploads


def test_a_stream_may_change_its_device(gpu, uploads):
    reference = make("ridge").fit(X, Y)
    model = make("ridge").fit(X[:1000], Y[:1000], like=reference)
    model.set_params(device=gpu).partial_fit(X[1000:], Y[1000:])
    assert_same(reference, model, X, tolerance=2e-5)
    uploads.clear()
    assert_same(
        reference, pickle.loads(pickle.dumps(model)).set_params(device="cpu"), X, None, 2e-5
    )
    assert not uploads


@pytest.mark.parametrize("begins_on_gpu", [False, True])
@pytest.mark.slow
def test_a_checkpoint_resumes_on_the_other_device(
    gpu, uploads, begins_on_gpu, tmp_path, monkeypatch
):
    def fit(device, **more):
        models = [make(name, device=device) for name in ("ridge", "pca")]
        return sr.fit_together(models, da.from_array(X, (100, 3)), Y, **more)

    first, second = (gpu, "cpu") if begins_on_gpu else ("cpu", gpu)
    with dask.config.set({"streamrff.checkpoint-interval": 0}):
        interrupted(monkeypatch, lambda: fit(first, checkpoint=tmp_path / "run"))
        uploads.clear()
        resumed = fit(second, checkpoint=tmp_path / "run")
    assert bool(uploads) != begins_on_gpu
    for model, whole in zip(resumed, fit("cpu"), strict=True):
        assert model.n_samples_seen_ == len(X)
        assert_same(whole, model, X, tolerance=2e-5)


@pytest.mark.slow
def test_a_saved_model_predicts_where_pytorch_cannot_be_imported(gpu, tmp_path):
    model = make("ridge", device=gpu).fit(X, Y)
    model.save(tmp_path / "model.zarr")
    (tmp_path / "torch.py").write_text("raise SystemExit('PyTorch was imported')")
    program = "import streamrff as sr; print(sr.load('model.zarr').predict([[0.0, 1, 2]])[0])"
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)
    assert float(printed) == pytest.approx(output(model, [[0.0, 1, 2]])[0], abs=1e-5)


def test_no_setting_of_pytorch_matters_or_changes(gpu):
    import torch

    expected = make("pca", precision="float32", device=gpu).fit(X).transform(X[:99])
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(gpu.removeprefix("torch-")), torch.device("meta"):
            found = make("pca", precision="float32", device=gpu).fit(X).transform(X[:99])
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    np.testing.assert_array_equal(found, expected)


def test_the_commands_take_a_device(gpu, uploads, run):  # noqa: F811
    pd.DataFrame(X, columns=list("abc")).assign(y=Y).to_parquet("table.parquet")
    fit = "ridge table.parquet --target y --bandwidth 2 --features 64 --alpha 0.1 --out"
    for name, device in (("first", "cpu"), ("second", gpu)):
        run(fit, f"{name}.zarr", "--device", device)
        fitted = sum(uploads)
        run(f"predict {name}.zarr table.parquet --out {name}.csv --device {device}")
        assert (sum(uploads) - len(X) >= fitted >= len(X)) == (device == gpu)
    np.testing.assert_allclose(pd.read_csv("first.csv"), pd.read_csv("second.csv"), atol=1e-4)
    assert "--device must be" in run(fit, "third.zarr", "--device", "gpu", fails=True).err
