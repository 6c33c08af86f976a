"""Fields read as their writer reads them back, and alike by every route."""

import warnings

import dask
import dask.array as da
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import streamrff as sr
from streamrff.engine.opening import open_stored
from streamrff.inputs.arrays.packing import LOOK_BYTES
from streamrff.inputs.fields.labelled import is_in_memory
from tests.estimators import assert_same, make

pytestmark = [
    pytest.mark.usefixtures("lazy_netcdf"),
    pytest.mark.filterwarnings("error::UserWarning:streamrff"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata"),
    pytest.mark.filterwarnings("ignore::xarray.SerializationWarning"),
]
SHAPE = (24, 3)
CLASSIC_TYPES = ["i1", "i2", "i4", "f4", "f8"]
FORMATS = ["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"]


def assert_values(found, expected):
    np.testing.assert_allclose(np.asarray(found, float), expected, rtol=1e-6, atol=1e-5)


def assert_routes_agree(routes, expected):
    """A fit by any route is the fit to the values, and so is the output for any route."""

    def fitted(X):
        return make("ridge", missing="impute", n_features=16).fit(
            X, np.sin(np.arange(len(expected)))
        )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reference = fitted(expected)
        truth = reference.predict(expected)
        for name, route in routes.items():
            for found in (fitted(route).predict(expected), reference.predict(route)):
                np.testing.assert_allclose(found, truth, atol=2e-4, err_msg=name)


@st.composite
def stored_fields(draw):
    """Stored numbers and their attributes. Column 0 holds one of each kind of gap."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    form = draw(st.sampled_from(FORMATS))
    wide = form in ("NETCDF4", "NETCDF3_64BIT_DATA")
    dtype = np.dtype(draw(st.sampled_from(CLASSIC_TYPES + ["u1", "u2", "u4", "i8"] * wide)))
    values, attrs = rng.integers(20, 100, SHAPE).astype(dtype), {}
    values[:6, 0] = 0, 7, 8, 10, 120, netCDF4.default_fillvals[dtype.str[1:]]
    if draw(st.booleans()):
        attrs["_FillValue"] = dtype.type(draw(st.sampled_from([0, 7])))
        values[5, 0] = 50
    if missing := draw(st.sampled_from([None, 8, [7, 8]])):
        attrs["missing_value"] = np.array(missing, dtype)[()]
    ends = {"valid_range": np.array([15, 110], dtype), "valid_min": dtype.type(15)}
    ends["valid_max"] = dtype.type(110)
    attrs |= {key: ends[key] for key in draw(st.lists(st.sampled_from(list(ends)), max_size=2))}
    real = draw(st.sampled_from([np.float32, np.float64]))
    for key, choices in (("scale_factor", [0.25, -0.01, 1]), ("add_offset", [273.15, 0])):
        if draw(st.booleans()):
            attrs[key] = real(draw(st.sampled_from(choices)))
    if dtype.str[1:] in ("i1", "i2") and draw(st.booleans()):
        attrs["_Unsigned"], values[6, 1] = "true", -3
    return form, values, attrs


def write_netcdf(path, values, attrs, form="NETCDF4"):
    """Returns what netCDF4 reads back."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        for dim, size in zip("tx", values.shape, strict=False):
            file.createDimension(dim, size)
        dims = tuple(file.dimensions)
        variable = file.createVariable("v", values.dtype, dims, fill_value=attrs.get("_FillValue"))
        variable.set_auto_maskandscale(False)
        variable[:] = values
        variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
    with netCDF4.Dataset(path) as file:
        return np.ma.filled(file["v"][:].astype(float), np.nan)


@settings(max_examples=60)
@given(stored_fields())
def test_netcdf_reads_as_netcdf4_reads_it(tmp_path_factory, field):
    form, values, attrs = field
    path = tmp_path_factory.mktemp("f") / "f.nc"
    expected = write_netcdf(path, values, attrs, form)
    assert_values(sr.open(path).v, expected)


@pytest.mark.slow
@settings(max_examples=6)
@given(stored_fields())
def test_every_route_to_netcdf_gives_the_same_values(tmp_path_factory, field):
    form, values, attrs = field
    path = tmp_path_factory.mktemp("f") / "f.nc"
    expected = write_netcdf(path, values, attrs, form)
    with netCDF4.Dataset(path) as file:
        routes = {"path": path, "open": sr.open(path, variable="v"), "netCDF4": file["v"]}
        routes |= {"xarray": xr.open_dataset(path), "loaded": xr.load_dataarray(path)}
        routes |= {"chunked": xr.open_dataset(path, chunks={"t": 7})}
        routes |= {"undecoded": xr.open_dataset(path, mask_and_scale=False)}
        assert_routes_agree(routes, expected)


@pytest.mark.slow
@settings(max_examples=4)
@given(stored_fields(), st.sampled_from([2, 3]))
def test_cf_attributes_mean_the_same_on_a_zarr_array(tmp_path_factory, field, zarr_format):
    form, values, attrs = field
    folder = tmp_path_factory.mktemp("f")
    values[5, 0] = 50  # Zarr has no default fill value of this kind
    expected = write_netcdf(folder / "f.nc", values, attrs, form)
    plain = {key: np.asarray(value).tolist() for key, value in attrs.items()}
    array = zarr.create_array(
        path := folder / "z", data=values, chunks=(7, 2), attributes=plain, zarr_format=zarr_format
    )
    assert_values(sr.open(path), expected)
    lazy = da.from_zarr(path)
    routes = {
        "path": path,
        "zarr": array,
        "columns": sr.open(path, columns=[0, 1, 2]),
        "dask": lazy,
    }
    routes |= {"moved": da.concatenate([lazy[:5], lazy[5:]]).rechunk(9)}
    routes |= {"inlined": da.from_zarr(path, inline_array=True)}
    assert_routes_agree(routes, expected)


ENCODINGS = [
    {},
    {"_FillValue": None},
    {"_FillValue": -9999.0},
    {"_FillValue": 0.0, "dtype": "f4"},
    {"missing_value": 1e20, "_FillValue": 1e20, "dtype": "f4"},
    {"_FillValue": 0, "dtype": "i2"},
    {"_FillValue": -1, "dtype": "i4"},
    {"_FillValue": 0, "dtype": "i2", "scale_factor": 0.01},
    {"missing_value": -99, "dtype": "i2", "scale_factor": 0.1, "add_offset": 100.0},
    {"_FillValue": -1, "dtype": "i1", "_Unsigned": "true"},
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(ENCODINGS)))
def test_what_xarray_wrote_reads_as_xarray_reads_it(tmp_path_factory, seed):
    encoding, kind, option = ENCODINGS[seed], [2, "nc", 3][seed % 3], seed % 4 < 2
    values = np.random.default_rng(seed).integers(1, 200, SHAPE).astype(float)
    values[seed % 24, 1] = np.nan
    calendar = "noleap" if seed % 2 else "standard"
    time = xr.date_range("2000", periods=24, calendar=calendar, use_cftime=bool(seed % 2))
    dataset = xr.Dataset({"v": (("t", "x"), values)}, {"t": time, "x": [0, 1, 2]})
    path, encoding = tmp_path_factory.mktemp("f") / "f", dict(encoding)
    if kind == "nc":
        dataset.to_netcdf(path, encoding={"v": encoding | {"zlib": option}})
        back, routes = xr.load_dataset(path), {}
    else:
        encoding |= {"chunks": (6, 2)} | ({"shards": (12, 4)} if kind == 3 and option else {})
        dataset.to_zarr(path, zarr_format=kind, consolidated=option, encoding={"v": encoding})
        back = xr.open_zarr(path, consolidated=False).load()
        routes = {"group": zarr.open_group(path), "array": path / "v"}
        routes |= {
            "dask": da.from_zarr(path / "v"),
            "xarray": xr.open_zarr(path, consolidated=False),
        }
    xr.testing.assert_identical(sr.open(path).compute(), back)
    assert_routes_agree(routes | {"path": path}, back.v.values)


def test_targets_and_weights_are_decoded_too(tmp_path):
    X, stored_y = np.random.default_rng(0).normal(size=(24, 2)), np.arange(24, dtype="i2")
    stored_y[3] = netCDF4.default_fillvals["i2"]
    y = write_netcdf(tmp_path / "y.nc", stored_y, {"scale_factor": 0.5})
    expected = make("ridge", missing="drop").fit(X, y).predict(X)
    target = xr.open_dataarray(tmp_path / "y.nc")
    dataset = xr.Dataset({"X": (("t", "x"), X), "a": target, "b": target})
    for inputs, given_y in ((X, target), (dataset.X, target), (dataset, ["a", "b"])):
        found = make("ridge", missing="drop").fit(inputs, given_y).predict(X)
        np.testing.assert_allclose(found.reshape(24, -1)[:, -1], expected, atol=1e-8)


@pytest.mark.slow
def test_a_large_netcdf4_variable_is_read_by_workers(tmp_path, client):
    values = np.random.default_rng(0).integers(0, 9, (LOOK_BYTES // 8 // 32 + 1, 32))
    expected = write_netcdf(tmp_path / "f.nc", values, {"_FillValue": 0, "scale_factor": 0.5})
    model, y = make("ridge", missing="impute", n_features=16), np.sin(np.arange(len(values)))
    with netCDF4.Dataset(tmp_path / "f.nc") as file:
        found = model.fit(file["v"], y).predict(file["v"])
    with dask.config.set(scheduler="threads"):
        np.testing.assert_allclose(found, model.fit(expected, y).predict(expected), atol=1e-6)


def test_arithmetic_on_stored_numbers_is_refused(tmp_path):
    values = np.random.default_rng(0).integers(0, 900, SHAPE).astype("i2")
    zarr.create_array(tmp_path / "z", data=values, attributes={"scale_factor": 0.01})
    model, packed = make("pca").fit(values), da.from_zarr(tmp_path / "z")
    labelled = xr.DataArray(values - 1.0, attrs={"scale_factor": 0.01})
    for computed in (packed - 1, packed.astype("f4"), labelled):
        for use in (make("pca").fit, model.transform):
            with pytest.raises(ValueError, match="packed.*sr.open"):
                use(computed)
    assert_routes_agree({"decoded first": sr.open(tmp_path / "z") - 1}, values * 0.01 - 1)


def test_a_scale_factor_that_is_no_number_is_refused(tmp_path):
    zarr.create_array(tmp_path, data=np.ones(SHAPE, "i2"), attributes={"scale_factor": "1/100"})
    with pytest.raises(ValueError, match="scale_factor.*'1/100', not a number"):
        sr.open(tmp_path)


def test_columns_of_one_packed_store_are_inputs_and_target(tmp_path):
    values = np.random.default_rng(0).integers(0, 900, SHAPE).astype("i2")
    zarr.create_array(tmp_path, data=values, chunks=(7, 3), attributes={"scale_factor": 0.01})
    lazy, real = da.from_zarr(tmp_path), values * 0.01
    expected = make("ridge").fit(real[:, :2], real[:, 2]).predict(real[:, :2])
    assert_values(make("ridge").fit(lazy[:, :2], lazy[:, 2]).predict(lazy[:, :2]), expected)
    pca = make("pca").fit(lazy)
    scores = pca.transform(real)
    assert_same(make("pca").fit(scores), make("pca").fit(pca.transform(lazy)), scores)


def test_integers_with_no_gap_stay_exact_integers(tmp_path):
    ids = 2**60 + np.arange(LOOK_BYTES // 8 + 1)  # too many to look at them all
    write_netcdf(tmp_path / "ids.nc", ids, {})
    write_netcdf(tmp_path / "labels.nc", np.arange(5, dtype="i2"), {"valid_min": np.int16(0)})
    assert sr.open(tmp_path / "labels.nc").v.dtype == np.int16
    found = sr.open(tmp_path / "ids.nc").v.values
    assert found.dtype == np.int64 and (found == ids).all()


def test_a_default_fill_far_into_large_integers_is_a_gap(tmp_path):
    values = np.r_[np.arange(LOOK_BYTES // 4), netCDF4.default_fillvals["i4"]].astype("i4")
    expected = write_netcdf(tmp_path / "f.nc", values, {})
    np.testing.assert_array_equal(sr.open(tmp_path / "f.nc").v, expected)


@pytest.mark.parametrize("dtype", ["f8", "i4"])
def test_a_time_that_was_never_written_is_a_gap(tmp_path, dtype):
    with netCDF4.Dataset(tmp_path / "f.nc", "w") as file:
        file.createDimension("t", None)
        file.createVariable("v", ">f4", ("t",), endian="big")[:3] = [1, 2, 3]
        file.createVariable("when", dtype, ("t",))[:2] = [0, 1]
        file["when"].units = "days since 2000-01-01"
    found = sr.open(tmp_path / "f.nc")
    assert found.v.values.tolist() == [1, 2, 3]
    assert list(found.when.values.astype("M8[D]").astype(str)) == [
        "2000-01-01",
        "2000-01-02",
        "NaT",
    ]


def test_xarray_still_tells_whether_values_are_in_memory(tmp_path):
    """It does so by a private attribute. A field on disk must not be loaded whole."""
    write_netcdf(tmp_path / "f.nc", np.ones(SHAPE), {})
    with xr.open_dataarray(tmp_path / "f.nc") as field:
        assert is_in_memory(field) is False
        assert is_in_memory(field.load()) is True


def test_plain_hdf5_has_no_default_fill(tmp_path):
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file["v"] = np.array([[1, 65535]], "u2")
    assert sr.open(tmp_path / "f.h5").v.values.tolist() == [[1, 65535]]


def test_a_range_in_real_units_hides_nothing(tmp_path):
    values = np.random.default_rng(0).integers(-2000, 2000, SHAPE).astype("i2")
    attrs = {"scale_factor": 0.01, "add_offset": 280.0, "valid_range": np.float32([150, 400])}
    write_netcdf(path := tmp_path / "f.nc", values, attrs)
    assert_routes_agree({"path": path, "xarray": xr.open_dataset(path)}, 280 + values * 0.01)


def test_a_range_left_behind_by_arithmetic_hides_nothing(tmp_path):
    kelvin = np.random.default_rng(0).uniform(270, 300, SHAPE)
    write_netcdf(tmp_path / "f.nc", kelvin, {"valid_range": [150.0, 400.0]})
    field = xr.load_dataarray(tmp_path / "f.nc")
    field -= 273
    assert_routes_agree({"in place": field, "anew": field + 0}, kelvin - 273)
    field.drop_encoding().to_zarr(tmp_path / "z")
    assert_values(sr.open(tmp_path / "z").v, kelvin - 273)


def test_zarr_values_that_may_be_invalid_or_real_are_refused(tmp_path):
    field = xr.DataArray([280.0, -9999, 290], name="v", attrs={"valid_range": [150.0, 400.0]})
    field.to_zarr(tmp_path)
    with pytest.raises(ValueError, match="inside and outside its valid range.*where"):
        sr.open(tmp_path)


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_fill_value_of_zero_is_a_gap_only_if_xarray_declared_it(tmp_path, in_memory):
    def gaps(name, write):
        store = zarr.storage.MemoryStore() if in_memory else tmp_path / name
        write(store)
        return int(open_stored(zarr.open_group(store)).v.isnull().sum())

    values = np.array([[1.0, 2], [0, 3], [4, 5], [6, 7]])

    def by_xarray(coords, **options):
        dataset = xr.Dataset({"v": (("t", "x"), values)}, coords)
        encoding = {"v": {"_FillValue": 0, "dtype": "i2"}}
        return lambda store: dataset.to_zarr(store, zarr_format=2, encoding=encoding, **options)

    def by_hand(store):
        group = zarr.create_group(store, zarr_format=2)
        group.create_array("v", data=values, attributes={"_ARRAY_DIMENSIONS": ["t", "x"]})
        group.create_array("t", data=np.arange(4), attributes={"_ARRAY_DIMENSIONS": ["t"]})

    assert gaps("a", by_xarray({"t": range(4)}, consolidated=False)) == 1
    assert gaps("b", by_hand) == 0
    with pytest.warns(UserWarning, match="read as gaps"):
        assert gaps("c", by_xarray({})) == 1
    with pytest.warns(UserWarning, match="read as numbers.*missing_value=0"):
        assert gaps("d", by_xarray({}, consolidated=False)) == 0


@pytest.mark.parametrize("ending", ["nc", "zarr"])
@pytest.mark.parametrize(
    "units", ["months since 1990-01-01", "years since 0-1-1", "days since planting"]
)
def test_times_that_are_not_dates_stay_numbers(tmp_path, ending, units):
    steps = np.arange(24.0)
    dataset = xr.Dataset(
        {
            "v": (("t", "x"), np.random.default_rng(0).normal(size=SHAPE)),
            "age": ("t", steps, {"units": units}),
            "wet": ("t", steps, {"units": "days"}),
            "period": ("t", steps, {"units": "seconds"}),
        },
        {"t": ("t", steps, {"units": units}), "made": np.datetime64("2020-01-01", "ns")},
    )
    path = tmp_path / f"f.{ending}"
    dataset.to_netcdf(path) if ending == "nc" else dataset.to_zarr(path)
    xr.testing.assert_identical(sr.open(path).compute(), dataset)
    assert make("pca").fit(path).n_features_in_ == 6


def test_durations_are_numbers_in_the_units_of_the_fit(tmp_path):
    days = np.random.default_rng(0).integers(0, 30, SHAPE).astype(float)
    xr.Dataset({"wet": (("t", "x"), days, {"units": "days"})}).to_netcdf(path := tmp_path / "f.nc")
    durations = xr.open_dataset(path, decode_timedelta=True)
    assert_routes_agree({"path": path, "durations": durations}, days)
    model = make("pca").fit(path)
    np.testing.assert_allclose(model.transform(durations.drop_encoding()), model.transform(days))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["A1B_north_america", "E1_north_america", "ostia_monthly"])
def test_real_fields_read_as_xarray_reads_them(shared_data, name):
    path = shared_data(f"{name}.nc")
    xr.testing.assert_identical(
        sr.open(path).compute(), xr.load_dataset(path, decode_timedelta=False)
    )
