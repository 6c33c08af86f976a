"""What a checkpoint accepts, and what it refuses."""

import shutil

import dask
import dask.array as da
import pandas as pd
import pytest
import zarr

import streamrff as sr
from streamrff.store import Store
from tests.engine.watched import Watched
from tests.estimators import assert_same, blobs, make

X, Y = blobs(3000)


@pytest.fixture(autouse=True)
def every_wave_is_saved():
    with dask.config.set({"streamrff.checkpoint-interval": 0}):
        yield


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def interrupted(monkeypatch, fit, saves=3):
    write, left = Store.write, iter(range(saves - 1))

    def dying(self, *arguments):
        write(self, *arguments)
        if next(left, None) is None:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Store, "write", dying)
        with pytest.raises(KeyboardInterrupt):
            fit()


@pytest.mark.parametrize("url", ["{}/run", "memory://{}/run"])
def test_several_models_resume_together_even_with_no_seed(tmp_path, monkeypatch, url):
    def fit():
        models = [make(name, random_state=None) for name in ("ridge", "pca", "kmeans")]
        return sr.fit_together(
            models, da.from_array(X, (100, 3)), Y, checkpoint=url.format(tmp_path)
        )

    interrupted(monkeypatch, fit)
    for model in fit():
        assert_same(model.__sklearn_clone__().fit(X, Y, like=model), model, X)


def test_later_passes_resume_too(tmp_path, monkeypatch):
    store = Watched(tmp_path, X, 500)

    def fit(**options):
        return make("kmeans", refine=1).fit(store.array, **options)

    with dask.config.set(num_workers=1):
        interrupted(monkeypatch, lambda: fit(checkpoint=tmp_path / "run"), saves=6 + 2)
        store.forget()
        resumed = fit(checkpoint=tmp_path / "run")
    assert sorted(store.reads().elements()) == [2, 3, 4, 5]
    assert_same(fit(), resumed, X)


def forms(folder, rows):
    folder.mkdir(exist_ok=True)
    pd.DataFrame(rows, columns=list("abc")).to_csv(folder / "t.csv", index=False)
    stored = zarr.create_array(folder / "z", data=rows, chunks=(100, 3), overwrite=True)
    return [rows, da.from_array(rows, (100, 3)), stored, folder / "t.csv"]


@pytest.mark.parametrize("form", range(4), ids=["numpy", "dask", "zarr", "csv"])
def test_other_data_or_settings_are_refused_and_the_checkpoint_kept(tmp_path, form):
    path, changed = tmp_path / "run", X.copy()
    changed[1234, 1] += 1
    make("ridge").fit(forms(tmp_path, X)[form], Y, checkpoint=path)
    before = contents(path)
    for model, rows, y, cause in (
        (make("ridge", alpha=5.0), X, Y, "other settings"),
        (make("pca"), X, Y, "other settings"),
        (make("ridge"), changed, Y, "other data"),
        (make("ridge"), X, Y[::-1], "other data"),
        (make("ridge"), X[:-1], Y[:-1], "other data"),
    ):
        with pytest.raises(ValueError, match=cause):
            model.fit(forms(tmp_path, rows)[form], y, checkpoint=path)
    assert contents(path) == before


def test_a_copied_store_is_recognised_by_its_contents(tmp_path, monkeypatch):
    zarr.create_array(tmp_path / "a", data=X, chunks=(100, 3))
    interrupted(monkeypatch, lambda: make("pca").fit(tmp_path / "a", checkpoint=tmp_path / "run"))
    shutil.move(tmp_path / "a", tmp_path / "b")
    assert_same(make("pca").fit(X), make("pca").fit(tmp_path / "b", checkpoint=tmp_path / "run"), X)


def test_a_model_is_not_taken_for_a_checkpoint(tmp_path):
    make("pca").fit(X).save(tmp_path / "m")
    with pytest.raises(ValueError, match="holds a KernelPCA"):
        make("pca").fit(X, checkpoint=tmp_path / "m")
    make("pca").fit(X, checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match="is a checkpoint"):
        sr.load(tmp_path / "c")
