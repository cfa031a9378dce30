import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr

import swath
from swath.data.rows import select_columns
from swath.errors import DataWarning

ROUTES = {
    "file": swath.read,
    "decoded": xr.load_dataset,
    "raw": lambda path: xr.load_dataset(path, decode_cf=False),
}


def save(path, stored, fill=None, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("x", len(stored))
        file.createVariable("x", "f8", ("x",))[:] = np.arange(len(stored))
        variable = file.createVariable("v", stored.dtype, ("x",), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = stored
    return path


def by_netcdf4(path):
    with netCDF4.Dataset(path) as file:
        return file["v"][:].astype(float).filled(np.nan)


def values(data):
    return select_columns(data, ["v"]).frame["v"].to_numpy(float)


def random_packing(rng):
    dtype = np.dtype(rng.choice(["i1", "u1", "i2", "u2", "i4", "f4", "f8"]))
    unsigned = dtype.kind == "i" and rng.random() < 0.4
    meant = np.dtype(f"u{dtype.itemsize}") if unsigned else dtype
    if dtype.kind == "f":
        numbers = rng.normal(0, 100, 40).astype(dtype)
    else:
        numbers = rng.integers(np.iinfo(meant).min, np.iinfo(meant).max, 40, meant, endpoint=True)
    low, high = np.sort(numbers)[[5, -6]].view(dtype)
    stored, attrs = numbers.view(dtype), {"_Unsigned": "true"} if unsigned else {}
    fill = [None, stored[0]][rng.integers(2)]
    if dtype.kind != "f" or fill is None:
        stored[1] = netCDF4.default_fillvals[dtype.str[1:]]
    attrs |= [{}, {"missing_value": stored[2]}, {"missing_value": stored[2:4]}][rng.integers(3)]
    kind = dtype if unsigned or rng.random() < 0.6 else np.dtype("f8")
    limits = [{"valid_range": [low, high]}, {"valid_min": low}, {"valid_max": high}, {}]
    attrs |= {key: np.array(value, kind) for key, value in limits[rng.integers(4)].items()}
    real = [np.float32, np.float64][rng.integers(2) if dtype.itemsize < 4 else 1]
    scaling = {"scale_factor": real(rng.choice([0.02, -0.5, 3])), "add_offset": real(273.15)}
    return stored, fill, attrs | {k: v for k, v in scaling.items() if rng.random() < 0.6}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(60))
def test_every_route_gives_what_netcdf4_gives(tmp_path, seed):
    stored, fill, attrs = random_packing(np.random.default_rng(seed))
    path = save(tmp_path / "a.nc", stored, fill, **attrs)
    try:
        expected = by_netcdf4(path)
    except TypeError:  # netCDF4 fails on some unsigned bytes that have no fill value
        path = save(path, stored, stored[0], **attrs)
        expected = by_netcdf4(path)
    for name, route in ROUTES.items():
        np.testing.assert_allclose(values(route(path)), expected, 1e-6, 1e-4, err_msg=name)
        swath.write(route(path), tmp_path / "b.nc")
        np.testing.assert_allclose(by_netcdf4(tmp_path / "b.nc"), expected, 1e-6, 1e-4)


@pytest.mark.filterwarnings("ignore::swath.errors.DataWarning")
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (
            np.int16([1, 100, 300]),
            {"scale_factor": 0.1, "valid_range": [0.2, 20.5]},
            [None, 10, None],
        ),
        (
            np.int16([200, 5000, 9000]),
            {"scale_factor": 0.01, "valid_range": [0.0, 100]},
            [2, 50, 90],
        ),
        (np.float32([0.1, 0.2, 0.3]), {"valid_range": [0.1, 0.2]}, [0.1, 0.2, None]),
        (np.float32([1, -9999.9]), {"missing_value": -9999.9}, [1, None]),
        (np.int16([1, 5, 9]), {"valid_range": "2, 8"}, [None, 5, None]),
        (np.int8([0, 5, -3]), {"valid_range": np.int8([0, -1])}, [0, 5, -3]),
        (
            np.int16([1, -100, -2]),
            {"_Unsigned": "true", "valid_range": [2, 65500]},
            [None, 65436, None],
        ),
    ],
)
def test_attributes_that_netcdf4_cannot_apply(tmp_path, route, stored, attrs, expected):
    found = values(ROUTES[route](save(tmp_path / "a.nc", stored, **attrs)))
    np.testing.assert_allclose(found, np.array(expected, float), rtol=1e-6)


def test_whole_number_factor_does_not_overflow(tmp_path):
    path = save(tmp_path / "a.nc", np.int16([1, 30000]), scale_factor=np.int16(10))
    assert swath.read(path)["v"].tolist() == [10, 300000]


@pytest.mark.parametrize(
    ("stored", "attrs"), [(np.uint8([7, 255]), {}), (np.int16([7, -32767]), {"_Unsigned": "true"})]
)
def test_a_default_fill_that_could_be_data_is_not_masked_in_silence(
    tmp_path, recwarn, stored, attrs
):
    path = save(tmp_path / "a.nc", stored, **attrs)
    found = swath.read(path)["v"].to_numpy(float)
    np.testing.assert_array_equal(found, by_netcdf4(path))
    assert sum("unwritten cell" in str(w.message) for w in recwarn) == np.isnan(found).sum()


def test_255_is_data_outside_netcdf_bytes_that_were_filled(tmp_path):
    stored = np.uint8([*range(200, 256)])
    assert swath.read(save(tmp_path / "a.nc", stored, fill=False))["v"].count() == 56
    in_memory = xr.Dataset({"v": ("x", stored)})
    assert values(in_memory)[-1] == 255
    swath.write(in_memory, tmp_path / "b.nc")
    assert by_netcdf4(tmp_path / "b.nc")[-1] == 255


def test_a_range_from_before_arithmetic_is_not_applied(tmp_path):
    stored = np.append(np.linspace(280, 300, 30), [0] * 70)
    data = xr.load_dataset(save(tmp_path / "a.nc", stored, valid_range=[200.0, 350]))
    with pytest.warns(DataWarning, match="70 values .* read as missing"):
        assert np.isfinite(values(data.where(data.x >= 0))).sum() == 30
    celsius = (data.v[:30] - 273.15).assign_attrs(data.v.attrs)
    with pytest.warns(DataWarning, match="They were kept"):
        np.testing.assert_array_equal(values(celsius), celsius)


def test_written_attributes_are_true(tmp_path):
    attrs = {"actual_range": [0, 9], "ancillary_variables": "gone flag", "grid_mapping": "gone"}
    data = xr.Dataset(
        {"v": ("lat", np.arange(10.0), attrs), "flag": ("lat", np.ones(10)), "lon": 5.0},
        {"lat": ("lat", np.arange(10.0), {"bounds": "gone"})},
        {"geospatial_lat_max": 9, "title": "kept"},
    )
    swath.write(data.isel(lat=slice(3)), tmp_path / "a.nc")
    written = xr.load_dataset(tmp_path / "a.nc")
    assert (written.v.attrs, written.lat.attrs) == ({"ancillary_variables": "flag"}, {})
    assert {"geospatial_lat_max", "title"} & set(written.attrs) == {"title"}


def save_hdf4(path, product, arrays, **attrs):
    hdf = pytest.importorskip("pyhdf.SD")
    file = hdf.SD(str(path), hdf.SDC.WRITE | hdf.SDC.CREATE)
    file.attr("CoreMetadata.0").set(hdf.SDC.CHAR, f'OBJECT = SHORTNAME\nVALUE = "{product}"')
    for name, array in arrays.items():
        item = file.create(name, hdf.SDC.INT16, array.shape)
        item[:] = array.astype("i2")
        for key, value in attrs.items():
            setattr(item, key, value)
    file.end()
    return path


@pytest.mark.parametrize(
    ("product", "scale", "offset", "value", "warns"),
    [
        ("MOD09GA", 25.0, 0.0, 5000, False),
        ("MOD09GA", 1e4, 0.0, 0.02, False),
        ("MYD09A1", 1e-4, 0.0, 0.02, False),
        ("VIP15", 1e4, 0.0, 0.02, False),
        ("MOD16A2", 1e4, 0.0, 2e6, False),
        ("OTHER", 0.5, 0.0, 100, False),
        ("OTHER", 100.0, 0.0, 20000, True),
        ("OTHER", 0.5, 10.0, 95, True),
    ],
)
def test_hdf4_scale_rules(tmp_path, product, scale, offset, value, warns):
    arrays = {"v": np.full((2, 2), 200)}
    path = save_hdf4(tmp_path / "a.hdf", product, arrays, scale_factor=scale, add_offset=offset)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        np.testing.assert_allclose(swath.read(path)["v"], value)
    assert ["user guide" in str(each.message) for each in caught] == [True] * warns


@pytest.mark.parametrize(
    ("attrs", "message"), [({"scale_factor": 1e4}, "divisor"), ({"Slope": 0.01}, "as stored")]
)
def test_a_doubtful_scale_gets_a_warning(tmp_path, attrs, message):
    with pytest.warns(DataWarning, match=message):
        swath.read(save(tmp_path / "a.nc", np.int16([1, 2]), **attrs))


@pytest.mark.parametrize("name", ["a.hdf", "a.h5", "a.nc"])
@pytest.mark.parametrize("months", [3, 4])
def test_unnamed_axes_are_matched_only_if_their_lengths_differ(tmp_path, name, months):
    lat, lon = np.arange(4), np.arange(5)
    arrays = {"lat": lat, "lon": lon, "v": np.zeros((months, 1, 1)) + 10 * lat[:, None] + lon}
    if name == "a.hdf":
        save_hdf4(tmp_path / name, "OTHER", arrays)
    else:
        with pytest.importorskip("h5py").File(tmp_path / name, "w") as file:
            file.update(arrays)
    if months == 4:
        with pytest.raises(ValueError, match="2 axes of length 4"):
            swath.read(tmp_path / name)
    else:
        frame = swath.read(tmp_path / name)
        assert len(frame) == 60
        np.testing.assert_array_equal(frame["v"], 10 * frame["lat"] + frame["lon"])


def test_a_named_variable_picks_its_group(tmp_path):
    def group(size, *names):
        variables = dict.fromkeys(names, (("lat", "lon"), np.full((size, size), size)))
        return xr.Dataset(variables, {"lat": np.arange(size), "lon": np.arange(size)})

    path = tmp_path / "a.nc"
    xr.DataTree.from_dict({"day": group(2, "t", "sun"), "night": group(3, "t")}).to_netcdf(path)
    assert swath.read(path, columns=["t", "SUN", "lon"])["t"].tolist() == [2] * 4
    assert swath.read(path, columns="night/t")["t"].tolist() == [3] * 9
    with pytest.raises(ValueError, match="group="):
        swath.read(path, columns="t")
