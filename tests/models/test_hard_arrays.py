"""Arrays that break similar libraries, for every estimator."""

import copy
import dataclasses
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from scipy.spatial.distance import cdist

import streamrff as sr
from streamrff.models.history import History
from tests.estimators import (
    CENTERS,
    EVERY,
    SMALL,
    N,
    X,
    Y,
    assert_alike,
    assert_same,
    blobs,
    every,
    fitted,
    make,
    output,
)

passing = pytest.mark.parametrize("name", [p for p in EVERY if p.values != ("features",)])


def wavy(n, seed=0):
    X = np.random.default_rng(seed).normal(size=(n, 2))
    return X, np.sin(2 * X[:, 0]) + X[:, 1] ** 2 / 2


def rmse(model, X, y):
    return np.sqrt(np.mean((model.predict(X) - y) ** 2))


def furthest_centre(model):
    return cdist(CENTERS, model.cluster_centers_).min(axis=1).max()


@every
def test_unknown_chunk_sizes_fit_as_the_computed_array(name):
    lazy, keep = da.from_array(X, (100, 3)), X[:, 0] > 0
    expected = make(name).fit(X[keep], Y[keep])
    mask = lazy[:, 0] > 0
    frame = dd.from_pandas(pd.DataFrame(X[keep]), npartitions=4)
    for inputs in (
        (lazy[mask], da.from_array(Y, 100)[mask]),
        (lazy[mask], Y[keep]),
        (frame.values, Y[keep]),
    ):
        assert_alike(expected, make(name).fit(*inputs), X[keep])


def test_unknown_sizes_that_only_seem_to_match_are_counted():
    first = da.from_array(X, ((100, N - 100), 3))
    second = da.from_array(Y, ((400, N - 400),))
    model = make("ridge").fit(first[first[:, 0] > -99], second[second > -1])
    assert_same(fitted("ridge"), model, X)
    assert model.n_passes_ == 2


@every
def test_differing_empty_and_split_chunks_give_the_tidy_model(name):
    weight = np.random.default_rng(0).uniform(0.5, 2, len(X))
    ragged = da.from_array(X, ((0, 1, 299, 0, 1, N - 301, 0), (2, 1)))
    model = make(name).fit(ragged, da.from_array(Y, 77), weight)
    assert_same(make(name).fit(X, Y, weight), model, X, ragged)


def test_different_lengths_are_both_given():
    with pytest.raises(ValueError, match="1,?500.*1,?499"):
        make("ridge").fit(da.from_array(X, 100), Y[1:])
    lazy = da.from_array(X, (100, 3))
    with pytest.raises(ValueError, match="1,?500.*1,?499"):
        make("pca").fit(lazy[lazy[:, 0] > -99], sample_weight=np.ones(N - 1))


def test_one_huge_chunk_is_refused_before_it_is_read(tmp_path):
    huge = zarr.create_array(tmp_path, shape=(10**11, 8), chunks=(10**11, 8), dtype="f4")
    with pytest.raises(MemoryError, match="chunks of 262,144 whole rows"):
        make("pca").fit(huge)


@pytest.mark.slow
def test_sorted_rows_are_fitted_as_well_as_shuffled():
    X, label = blobs(1_200_000)
    ordered = da.from_array(X[np.argsort(label)], (50_000, 3))
    assert furthest_centre(make("kmeans").fit(ordered)) < 0.02
    shuffled, model = make("pca").fit(X), make("pca").fit(ordered)
    assert model.bandwidth_ == pytest.approx(shuffled.bandwidth_, rel=0.1)


@every
def test_a_large_offset_changes_nothing(name):
    shifted = X + 1.7e9
    assert_alike(fitted(name), make(name).fit(shifted, Y), X, shifted, tolerance=1e-4)


def read_only_map(X, path):
    np.save(path, X)
    return np.load(path, mmap_mode="r")


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SMALL, "default-classifier"])
def test_every_number_type_and_layout_gives_the_float64_result(name, tmp_path):
    whole = np.rint(X * 4 + 30)
    expected = make(name, **({"bandwidth": 9.0} if name == "features" else {})).fit(whole, Y)
    forms = [whole.astype(dtype) for dtype in ("u1", "i8", "f2", ">f8", ">i4")]
    forms += [np.asfortranarray(whole), read_only_map(whole, tmp_path / "x.npy")]
    for form in forms if name == "pca" else forms[::3]:  # one reader serves every estimator
        model = expected.__sklearn_clone__().fit(form, Y)
        assert_same(expected, model, whole, form, tolerance=1e-5)
    flags = X > [6, 6, 0]
    assert_same(
        make(name).fit(flags.astype(float), Y), make(name).fit(flags, Y), flags * 1.0, flags, 1e-5
    )


@every
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_degenerate_shapes_work(name):
    constant = np.c_[X, np.full(len(X), 7.0)]
    for rows, labels in (
        (constant, Y),
        (np.tile(X[:12], (9, 1)), np.tile(Y[:12], 9)),
        (X[:12], Y[:12]),
        (X[:, :1], Y),
    ):
        assert np.isfinite(output(make(name).fit(rows, labels), rows)).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_few_wild_rows_do_not_set_the_scale():
    (inputs, y), test = wavy(2000), wavy(500, seed=1)
    wild = inputs.copy()
    wild[:4] *= 1e6
    assert rmse(sr.KernelRidge(n_features=256, random_state=0).fit(wild, y), *test) < 0.1
    assert make("pca").fit(wild).bandwidth_ == pytest.approx(
        make("pca").fit(inputs).bandwidth_, rel=0.1
    )
    far = np.vstack([X, 1e6 * np.eye(3)[:2] * 12])
    assert furthest_centre(make("kmeans", n_clusters=5).fit(far)) < 0.4


@passing
def test_a_late_gap_names_its_column_block_and_cure(name):
    X, y = blobs(20_000)[0], np.arange(20_000) % 3
    X[19_998, 2] = np.inf if name == "pca" else np.nan
    model = make(name)
    with pytest.raises(ValueError, match=r"Column 2 .*block 19 \(row 19998\).*missing='drop'"):
        model.fit(da.from_array(X, (1000, 3)), y)
    assert not model.__sklearn_is_fitted__()


@every
def test_gaps_are_dropped_or_imputed_on_request(name):
    holed, keep = X.copy(), np.arange(len(X)) % 10 > 0
    holed[~keep, 1] = np.nan
    dropping = make(name, missing="drop").fit(holed, Y)
    assert_alike(make(name).fit(X[keep], Y[keep]), dropping, X)
    assert np.isnan(output(dropping, holed)[~keep]).all()
    filled = np.where(np.isnan(holed), np.nanmean(holed, axis=0), holed)
    assert_alike(
        make(name).fit(filled, Y), make(name, missing="impute").fit(holed, Y), filled, holed
    )


@pytest.mark.slow
@pytest.mark.parametrize(("zarr_format", "attribute"), [(2, "_FillValue"), (3, "missing_value")])
def test_masks_and_declared_fill_values_are_gaps(tmp_path, zarr_format, attribute):
    marked = X.copy()
    marked[5, 0] = -9999
    expected = make("pca").fit(np.delete(X, 5, axis=0))
    zarr.create_array(
        tmp_path,
        data=marked,
        chunks=(100, 3),
        zarr_format=zarr_format,
        attributes={attribute: -9999},
    )
    masked = np.ma.masked_equal(marked, -9999)
    for rows in (
        masked,
        da.from_array(masked, 100),
        tmp_path,
        sr.open(tmp_path),
        zarr.open(tmp_path),
    ):
        with pytest.raises(ValueError, match="Column 0"):
            make("pca").fit(rows)
        assert_same(expected, make("pca", missing="drop").fit(rows), X)


@pytest.mark.slow
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_real_zeros_stay_zeros(tmp_path, zarr_format):
    zeros = X.copy()
    zeros[:100], zeros[300, 1] = 0, 0
    group = zarr.create_group(tmp_path, zarr_format=zarr_format)
    names = (
        {"dimension_names": ["row", "c"]}
        if zarr_format == 3
        else {"attributes": {"_ARRAY_DIMENSIONS": ["row", "c"]}}
    )
    group.create_array("X", data=zeros, chunks=(100, 3), fill_value=0, **names)
    for opened in (
        sr.open(tmp_path / "X"),
        sr.open(tmp_path)["X"],
        sr.open(tmp_path, variable="X"),
    ):
        np.testing.assert_array_equal(opened, zeros)
        assert_same(make("pca").fit(zeros), make("pca").fit(opened), X)


def test_rounding_is_constant_but_tiny_variation_is_kept():
    (inputs, y), (test, truth) = wavy(1000), wavy(200, seed=1)
    noise = np.random.default_rng(0).choice([0.3, 0.1 + 0.2], 1000)
    settings = {"n_features": 256, "bandwidth": 1.0, "alpha": 1e-3}
    exact = make("ridge", **settings).fit(np.c_[inputs, np.full(1000, 0.3)], y)
    rounded = make("ridge", **settings).fit(np.c_[inputs, noise], y)
    assert_same(exact, rounded, np.c_[test, noise[:200]])
    tiny = make("ridge", **settings).fit(inputs * [1e-15, 1], y)
    assert rmse(tiny, test * [1e-15, 1], truth) < 0.1


@every
def test_zero_weight_has_no_effect(name):
    junk = np.vstack([X, np.full((50, 3), 1e9), np.full((1, 3), np.nan)])
    weight = np.r_[np.ones(len(X)), np.zeros(51)]
    assert_same(fitted(name), make(name).fit(junk, np.r_[Y, Y[:51]], weight), X)


def test_settings_follow_a_few_heavy_rows():
    light = np.random.default_rng(0).normal(500, 300, size=(60_000, 3))
    rows, weight = np.vstack([light, X]), np.r_[np.full(60_000, 1e-8), np.full(len(X), 1e8)]
    pca = make("pca", standardize=True).fit(rows, sample_weight=weight)
    alone = make("pca", standardize=True).fit(X)
    np.testing.assert_allclose(pca.explained_variance_, alone.explained_variance_, rtol=0.15)
    assert furthest_centre(make("kmeans").fit(rows, sample_weight=weight)) < 0.4


@pytest.mark.parametrize("weight", [-1, np.nan])
def test_bad_weights_are_refused(weight):
    with pytest.raises(ValueError, match=r"sample_weight is .*row 7"):
        make("pca").fit(X, sample_weight=np.where(np.arange(len(X)) == 7, weight, 1))


@pytest.mark.slow
@passing
def test_counts_stay_exact_beyond_32_bits(name):
    model = fitted(name)
    for _ in range(24):
        other = copy.copy(model)  # stands for a model of as many other rows
        other._state = dataclasses.replace(model._state, history=History.begun(None))
        model = sr.merge([model, other])
    assert model.n_samples_seen_ == len(X) * 2**24 > 2**33


@pytest.mark.parametrize("model", [sr.KernelRidge(solver="direct"), sr.KernelPCA()], ids=repr)
def test_half_a_million_features_are_refused_with_a_count_that_fits(model):
    with (
        dask.config.set({"streamrff.memory-limit": "20GB"}),
        pytest.raises(MemoryError, match=r"5.0 TB.*n_features=2\d{4} would fit"),
    ):
        model.set_params(n_features=500_000).fit(X, Y)


@every
def test_unusable_input_gets_a_clear_error(name):
    for rows, error, message in (
        (X[:0], ValueError, "no rows"),
        (da.from_array(X)[da.from_array(Y) > 9], ValueError, "no rows"),
        (scipy.sparse.csr_array(X + 1j), ValueError, "Complex"),
        (X + 1j, ValueError, "Complex"),
        (da.from_array(X + 1j), ValueError, "Complex"),
        (X[:, 0], ValueError, "Reshape"),
    ):
        with pytest.raises(error, match=message):
            make(name).fit(rows, Y if rows.shape[0] == len(Y) else Y[:0])


@pytest.mark.slow
def test_a_nearly_singular_gram_gives_the_float64_answer():
    (inputs, y), test = wavy(30_000), wavy(500, seed=1)
    settings = {"n_features": 512, "bandwidth": 3.0, "alpha": 1e-10}
    exact = rmse(make("ridge", **settings, precision="float64").fit(inputs, y), *test)
    assert rmse(make("ridge", **settings).fit(inputs, y), *test) == pytest.approx(exact, rel=0.01)
    with pytest.warns(UserWarning, match="alpha"):
        forced = make("ridge", **settings, precision="float32").fit(inputs, y)
    assert rmse(forced, *test) < 0.3


@pytest.mark.slow
def test_a_misleading_pilot_is_drawn_again():
    X = np.random.default_rng(0).normal(size=(1_500_000, 1))
    X[700_000:700_600] += 500
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert make("pca", n_features=4).fit(X).n_passes_ == 3
