"""A field cut into files in any way is joined again, and no file hides another."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import streamrff as sr
from tests.estimators import assert_same, make

pytestmark = pytest.mark.filterwarnings("error::UserWarning:streamrff")
rng = np.random.default_rng(0)
COORDS = {"time": pd.date_range("2001", periods=4, freq="MS"), "level": [850, 500]}
COORDS |= {"lat": [60.0, 30, 0, -30], "lon": [0.0, 10]}
FIELD = xr.Dataset({n: (list(COORDS), rng.normal(size=(4, 2, 4, 2))) for n in "uv"}, COORDS)
MAPS = FIELD.isel(level=0, drop=True)


def write(folder, datasets):
    for number, dataset in enumerate(datasets):
        dataset.to_netcdf(folder / f"{number}.nc")
    return folder


HALVES = [slice(0, 2), slice(2, 4)]


@pytest.mark.slow
@settings(max_examples=10)
@given(
    st.sampled_from([[slice(None)], HALVES, range(4)]),
    st.sampled_from([[slice(None)], range(2)]),
    st.sampled_from([[slice(None)], HALVES]),
    st.sampled_from([[["u", "v"]], [["u"], ["v"]]]),
    st.randoms(use_true_random=False),
)
def test_any_cut_into_files_is_undone(tmp_path_factory, times, levels, lats, variables, random):
    cuts = list(itertools.product(times, levels, lats, variables))
    random.shuffle(cuts)
    pieces = [FIELD[names].isel(time=t, level=z, lat=y) for t, z, y, names in cuts]
    found = sr.open(write(tmp_path_factory.mktemp("f"), pieces)).compute()
    assert found.u.dims == FIELD.u.dims
    xr.testing.assert_equal(found.sortby("level"), FIELD.sortby("level"))


@pytest.mark.parametrize("unlabelled", [[], ["lat", "lon"]])
@pytest.mark.parametrize("declared", [True, False])
def test_a_file_for_each_time_step(tmp_path, unlabelled, declared):
    field = MAPS.drop_vars(unlabelled).assign_coords(step=("time", [0, 6, 12, 18]), height=2.0)
    steps = [field.isel(time=t).assign(crs=0) for t in (2, 0, 3, 1)]
    write(tmp_path, steps if declared else [step.reset_coords("time") for step in steps])
    xr.testing.assert_equal(sr.open(tmp_path).compute(), field.assign(crs=0))
    assert_same(make("pca").fit(field), make("pca").fit(tmp_path), field)


def test_steps_in_months_and_in_zarr(tmp_path):
    field = MAPS.assign_coords(time=("time", np.arange(4), {"units": "months since 2001-01-01"}))
    for t in range(4):
        field.isel(time=t).to_zarr(tmp_path / f"{3 - t}.zarr", consolidated=False)
    xr.testing.assert_equal(sr.open(tmp_path).compute(), field)


def test_each_file_has_its_own_packing(tmp_path):
    for t, scale in enumerate([0.001, 0.002, 0.004, 0.008]):
        packing = {"dtype": "i2", "scale_factor": scale, "_FillValue": -32768}
        MAPS.isel(time=[t]).to_netcdf(tmp_path / f"{t}.nc", encoding={"u": packing})
    xr.testing.assert_allclose(sr.open(tmp_path).compute(), MAPS, atol=0.005)


def test_tables_of_observations_lie_end_to_end(tmp_path):
    X = rng.normal(size=(7, 2))
    sites = {"b": X[:3], "a": X[3:]}
    write(tmp_path, [xr.Dataset({"X": (("obs", "c"), x)}, {"site": s}) for s, x in sites.items()])
    found = sr.open(tmp_path)
    np.testing.assert_array_equal(found.X, X)
    assert "".join(found.site.values) == "bbbaaaa"


def test_a_variable_with_no_time_is_kept_for_each_file_if_it_differs(tmp_path):
    halves = [MAPS.isel(time=half) for half in HALVES]
    write(tmp_path, [h.assign(land=h.lat > 0, gain=i * h.lat) for i, h in enumerate(halves)])
    found = sr.open(tmp_path)
    assert found.land.dims == ("lat",)
    assert found.gain.sel(lat=60).values.tolist() == [0, 0, 60, 60]
    assert_same(make("pca").fit(MAPS), make("pca").fit(tmp_path), MAPS)


def test_a_step_that_ends_one_file_and_starts_the_next_counts_once(tmp_path):
    write(tmp_path, [MAPS.isel(time=steps) for steps in ([0, 1], [1], [1, 2], [2, 3])])
    xr.testing.assert_equal(sr.open(tmp_path).compute(), MAPS)


def test_observations_at_one_time_all_count(tmp_path):
    times = [[0, 0, 1], [1, 2, 2]]
    write(tmp_path, [xr.Dataset({"v": ("time", rng.normal(size=3))}, {"time": t}) for t in times])
    assert sr.open(tmp_path).time.values.tolist() == [0, 0, 1, 1, 2, 2]


def test_steps_repeated_under_an_auxiliary_time_are_refused(tmp_path):
    run = MAPS.rename(time="step").assign_coords(time=("step", MAPS.time.values)).drop_vars("step")
    write(tmp_path, [run.isel(step=slice(0, 3)), run.isel(step=slice(1, 4))])
    with pytest.raises(ValueError, match="0.nc and .*1.nc overlap"):
        sr.open(tmp_path)
    (run.isel(step=slice(1, 4)) + 1).to_netcdf(tmp_path / "1.nc")  # another station
    assert sr.open(tmp_path).sizes["step"] == 6


def in_months(start):
    return MAPS.isel(time=0).assign_coords(time=((), 0, {"units": f"months since {start}"}))


@pytest.mark.parametrize(
    ("pieces", "message"),
    [
        ([MAPS, MAPS + 1], "0.nc and .*1.nc have the same coordinates"),
        ([MAPS.isel(time=t) for t in (0, 1, 0)], "0.nc and .*2.nc have the same coordinates"),
        ([FIELD.isel(time=t, level=z) for t, z in ((0, 0), (0, 1), (1, 0))], "do not fill a grid"),
        ([MAPS.isel(time=[0]), MAPS.isel(time=[1], lat=[0, 1])], "do not fill a grid"),
        ([MAPS.isel(time=slice(0, 3)), MAPS.isel(time=slice(1, 4))], "overlap along 'time'"),
        ([MAPS.isel(time=t).assign_coords(lat=MAPS.lat + t) for t in (0, 1)], "different grids"),
        ([MAPS.isel(time=[0, 1]), MAPS.isel(time=[1, 2]) + 1], "different values of 'u'"),
        ([MAPS, MAPS[["u"]] + 1], "differ in 'u'"),
        ([MAPS[["u"]].isel(time=0), MAPS[["v"]].isel(time=1)], "differ in 'time'"),
        ([in_months("2001-01"), in_months("2002-01")], "same units"),
    ],
)
def test_files_that_do_not_fit_together_are_refused(tmp_path, pieces, message):
    with pytest.raises(ValueError, match=message):
        sr.open(write(tmp_path, pieces))


def test_the_graph_has_no_layer_for_each_file(tmp_path):
    """Every wave of a pass visits every layer, which would make the time quadratic."""
    write(tmp_path, [MAPS.isel(time=0).assign_coords(time=t) for t in range(12)])
    assert len(sr.open(tmp_path).u.data.dask.layers) == 1
