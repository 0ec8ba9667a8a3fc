import gzip
import sys

import numpy as np
import pytest

from streamroute.errors import InputError
from tests.feeds.reading import read, series_at
from tests.samples import sample

netCDF4 = pytest.importorskip("netCDF4")
pyproj = pytest.importorskip("pyproj")

START = 1767225600
HOURS = {"units": "hours since 2025-12-31 18:00 -6:00"}
AXES = {
    "time": (["time"], [0, 2, 4], HOURS),
    "lat": (["lat"], [50, 49], {"units": "degrees_north"}),
    "lon": (["lon"], [358, 359], {"units": "degrees_east"}),
}
CUBE = ["time", "lat", "lon"]


def written(path, variables, file_format="NETCDF4"):
    with netCDF4.Dataset(path, "w", format=file_format) as dataset:
        for name, (dimensions, values, attributes) in variables.items():
            for dimension, size in zip(dimensions, np.shape(values), strict=True):
                if dimension not in dataset.dimensions:
                    dataset.createDimension(dimension, size)
            variable = dataset.createVariable(name, "f8", dimensions, fill_value=-999)
            variable.setncatts(attributes)
            variable[...] = values
    return path


def everywhere(*values):
    return np.multiply.outer(values, np.ones((2, 2)))


def test_lat_lon_sample():
    path = sample("data/weather/gfs-tucson.nc")
    forecasts, _ = read(path)
    air, wind = (series_at(forecasts, name, -110.75, 32.5) for name in ("temperature", "wind_speed"))
    with netCDF4.Dataset(path) as raw:
        times = 1563148800 + 3600 * raw["time"][:].astype(int)
        assert [air[time] for time in times] == pytest.approx(list(raw["t2m"][:, 2, 1] - 273.15), abs=2e-3)
        assert [wind[time] for time in times] == pytest.approx(list(raw["si10"][:, 2, 1]), abs=2e-3)
    assert forecasts[0]["issued"] == "2019-07-15T00:00:00Z"


def test_lambert_sample(tmp_path):
    path = sample("data/weather/thredds-lambert-72h.nc")
    with netCDF4.Dataset(path) as raw:
        projection = pyproj.Proj("+proj=lcc +lat_0=25 +lat_1=25 +lon_0=-95 +R=6371229")
        lon, lat = projection(raw["x"][7] * 1000, raw["y"][11] * 1000, inverse=True)
        speeds = np.hypot(
            *(raw[f"{part}-component_of_wind_height_above_ground"][:, 0, 11, 7] for part in "uv")
        )
        kelvins = raw["Temperature_height_above_ground"][:, 0, 11, 7]
    area = (lon - 0.1, lat - 0.1, lon + 0.1, lat + 0.1)
    forecasts, reports = read(path, area=area)
    wind, air = (series_at(forecasts, name, lon, lat) for name in ("wind_speed", "temperature"))
    times = 1373565600 + 10800 * np.arange(25)
    assert [wind[time] for time in times] == pytest.approx(list(speeds), abs=2e-3)
    assert [air[time] for time in times] == pytest.approx(list(kelvins - 273.15), abs=2e-3)
    (tmp_path / "copy").write_bytes(gzip.compress(path.read_bytes()))
    assert read(tmp_path / "copy", area=area) == (forecasts, reports)


def test_a_file_that_is_not_cf_is_refused():
    with pytest.raises(InputError, match="not CF"):
        read(sample("data/weather/cnrfc-qpf-california.nc.gz"))


@pytest.mark.parametrize("file_format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4"])
def test_bounded_amounts_and_truncation(file_format, tmp_path):
    variables = AXES | {
        "time": (["time"], [2, 4, 6], HOURS | {"bounds": "ends"}),
        "ends": (["time", "two"], [[0, 2], [0, 4], [4, 6]], {}),
        "wet": (CUBE, everywhere(2, 8, -999), {"standard_name": "precipitation_amount", "units": "kg m-2"}),
    }
    path = written(tmp_path / "a", variables, file_format)
    rain = series_at(read(path)[0], "precipitation", -1, 50)
    assert rain == dict(zip(range(START, START + 21600, 3600), [1, 1, 3, 3, None, None], strict=True))
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(InputError, match="truncated"):
        read(path)


@pytest.mark.parametrize(
    ("metres", "rates", "note"),
    [([0, 0.002, 0.008], [1, 1, 3, 3], "running total"), ([0, 0.006, 0.002], [3, 3, 1, 1], "time before")],
)
def test_amounts_without_bounds_say_how_they_were_read(metres, rates, note, tmp_path):
    forecasts, reports = read(
        written(tmp_path / "a", AXES | {"tp": (CUBE, everywhere(*metres), {"units": "m"})})
    )
    assert list(series_at(forecasts, "precipitation", -1, 50).values()) == rates
    assert note in reports[0]


def test_members_lead_times_heights_and_any_order_of_dimensions(tmp_path):
    values = np.arange(32).reshape([2] * 5)
    wind = {"standard_name": "wind_speed", "units": "m s**-1", "coordinates": "time"}
    variables = AXES | {
        "time": ([], 0, HOURS | {"standard_name": "forecast_reference_time"}),
        "step": (["step"], [1, 2], {"units": "hours"}),
        "number": (["number"], [3, 4], {}),
        "height": (["height"], [100, 10], {"units": "m"}),
        "speed": (["lon", "number", "height", "step", "lat"], values, wind),
    }
    forecasts, _ = read(written(tmp_path / "a", variables))
    expected = {START + 3600: values[0, 1, 1, 0, 1], START + 7200: values[0, 1, 1, 1, 1]}
    assert series_at(forecasts, "wind_speed", -2, 49, "4") == expected


def test_rotated_pole(tmp_path):
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    variables = {
        "time": AXES["time"],
        "rlat": (["rlat"], [0, 0.1], {"standard_name": "grid_latitude", "units": "degrees"}),
        "rlon": (["rlon"], [0, 0.1], {"standard_name": "grid_longitude", "units": "degrees"}),
        "pole": ([], 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"}),
        "T_2M": (["time", "rlat", "rlon"], everywhere(1, 2, 3), {"units": "degC", "grid_mapping": "pole"}),
    }
    sites = read(written(tmp_path / "a", variables))[0][0]["sites"]
    assert (sites["lon"][0], sites["lat"][0]) == pytest.approx((10, 50))


def test_one_station(tmp_path):
    variables = AXES | {
        "lat": ([], 50, {}),
        "lon": ([], 8, {}),
        "gust": (["time"], [36, 36, 72], {"units": "km/h"}),
    }
    forecasts, _ = read(written(tmp_path / "a", variables))
    assert list(series_at(forecasts, "wind_gust", 8, 50).values()) == [10, 10, 10, 15, 20]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"time": (["time"], [0, 2, 4], HOURS | {"calendar": "360_day"})}, "360_day"),
        ({"t2m": (CUBE, everywhere(1, 2, 3), {})}, "no unit"),
        ({"t2m": (["quantile", *CUBE], np.ones((2, 3, 2, 2)), {"units": "K"})}, "dimension quantile"),
    ],
)
def test_ambiguity_is_named(changes, cause, tmp_path):
    variables = AXES | {"t2m": (CUBE, everywhere(1, 2, 3), {"units": "K"})} | changes
    with pytest.raises(InputError, match=cause):
        read(written(tmp_path / "a", variables))


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    path = written(tmp_path / "a", AXES)
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(InputError, match=r"streamroute\[netcdf\]"):
        read(path)


def test_places_in_radians(tmp_path):
    variables = {
        "time": AXES["time"],
        "clat": (["cell"], np.radians([50, 49]), {"standard_name": "latitude", "units": "radian"}),
        "clon": (["cell"], np.radians([8, 9]), {"standard_name": "longitude", "units": "radian"}),
        "gust": (["time", "cell"], [[30, 1]] * 3, {"units": "m/s"}),
    }
    forecasts, _ = read(written(tmp_path / "file", variables))
    assert series_at(forecasts, "wind_gust", 8, 50)[START] == 30
