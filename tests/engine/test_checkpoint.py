"""What a checkpoint accepts, and what it refuses."""

import errno
import shutil

import dask
import dask.array as da
import pandas as pd
import pytest
import zarr

import streamrff as sr
from streamrff.storage import store as storing
from streamrff.storage.store import Store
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
@pytest.mark.slow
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
@pytest.mark.slow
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


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), RuntimeError("No link")])
def test_a_failed_save_warns_once_and_keeps_the_last_good_one(tmp_path, monkeypatch, error):
    def fit(**options):
        return make("ridge").fit(da.from_array(X, (100, 3)), Y, **options)

    def failing(fs, path, data):
        put(fs, path, bytes(data)[:1])
        raise error

    interrupted(monkeypatch, lambda: fit(checkpoint=tmp_path))
    before, put = contents(tmp_path), storing._put
    monkeypatch.setattr(storing, "_put", failing)
    with pytest.warns(UserWarning, match="could not be saved.*No (space|link)") as seen:
        model = fit(checkpoint=tmp_path)
    assert len(seen) == 1
    assert contents(tmp_path) == before
    assert_same(fit(), model, X)


@pytest.mark.slow
def test_a_save_writes_only_the_pass_that_changed(tmp_path, monkeypatch):
    def fit(**options):
        model = sr.KernelRidge(
            solver="cg", n_features=64, bandwidth=1.5, alpha=1e-3, random_state=0
        )
        return model.fit(*blobs(40_000), **options)

    def counting(fs, path, data):
        written[-1] += len(data) * ("/c." in path)
        put(fs, path, data)

    def counted(*arguments):
        written.append(0)
        write(*arguments)

    written, put, write = [], storing._put, Store.write
    monkeypatch.setattr(storing, "_put", counting)
    monkeypatch.setattr(Store, "write", counted)
    whole = fit(checkpoint=tmp_path)
    assert whole.n_passes_ > 3
    assert max(written[-3:]) < written[0] / 4  # the first holds the choices, which stay
    written.clear()
    assert_same(whole, fit(checkpoint=tmp_path), X)
    assert not written
