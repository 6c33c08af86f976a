import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamrff as sr

plt = pytest.importorskip("matplotlib.pyplot")
X = np.random.default_rng(0).normal(size=(200, 3))


@pytest.fixture(scope="module")
def model():
    return sr.KernelPCA(3, n_features=64, random_state=0).fit(X)


def test_the_spectrum_shows_shares_and_their_sum(model):
    ax = plt.subplots()[1]
    assert sr.plots.spectrum(model, ax=ax) is ax
    shares = 100 * model.explained_variance_ratio_
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], shares)
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(shares.sum())


@pytest.mark.parametrize("kind", [np.asarray, pd.DataFrame, da.from_array, xr.DataArray])
def test_scores_are_thinned_together_with_their_colours(model, kind):
    ax = sr.plots.scores(model, kind(X), components=(2, 0), color=X[:, 1], max_points=50)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), model.transform(X)[::4, [2, 0]])
    np.testing.assert_allclose(ax.collections[0].get_array(), X[::4, 1])


def test_unknown_chunk_sizes_are_plotted(model):
    lazy = da.from_array(X, chunks=(50, 3))
    ax = sr.plots.scores(model, lazy[lazy[:, 0] > 0])
    assert len(ax.collections[0].get_offsets()) == np.sum(X[:, 0] > 0)


def test_labels_stay_text(model):
    ax = sr.plots.scores(model, X, color=np.where(X[:, 0] > 0, r"$\oops$", "_low"))
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().texts] == [r"\$\oops\$", "_low"]


def test_one_component_is_drawn_along_a_model_calendar():
    time = xr.date_range("2000-01-01", periods=200, freq="MS", calendar="360_day")
    field = xr.DataArray(X, {"time": time}, ("time", "cell"))
    ax = sr.plots.scores(sr.KernelPCA(2, n_features=64).fit(field), field, components=0)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), 2000 + np.arange(200) / 12)
    assert ax.get_xlabel() == "time"


def test_bad_arguments_are_named(model):
    with pytest.raises(ValueError, match="from 0 to 2"):
        sr.plots.scores(model, X, components=(0, 3))
    with pytest.raises(ValueError, match="color has 2 values"):
        sr.plots.scores(model, X, color=[1, 2])
    with pytest.raises(TypeError, match="KernelPCA"):
        sr.plots.spectrum(X)
