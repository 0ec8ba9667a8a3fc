"""GRIB as other producers write it, made here with known values."""

import sys

import numpy as np
import pytest

from streamroute import InputError
from streamroute.messages.values import parse_time
from tests.feeds.reading import great_circle_m, read, series_at, sites_of

eccodes = pytest.importorskip("eccodes")
pyproj = pytest.importorskip("pyproj")

RUN = parse_time("2026-01-10T00:00:00Z")
VISIBILITY, GUST, TEMPERATURE = (19, 0), (2, 22), (0, 0)
AVERAGE, ACCUMULATION, MAXIMUM = 0, 1, 2


def corners(first_lon, first_lat, last_lon, last_lat):
    return {
        "longitudeOfFirstGridPointInDegrees": first_lon,
        "latitudeOfFirstGridPointInDegrees": first_lat,
        "longitudeOfLastGridPointInDegrees": last_lon,
        "latitudeOfLastGridPointInDegrees": last_lat,
    }


SMALL = {
    "Ni": 3,
    "Nj": 2,
    **corners(10, 51, 12, 50),
    "iDirectionIncrementInDegrees": 1,
    "jDirectionIncrementInDegrees": 1,
}


def encoded(template, keys, values):
    handle = eccodes.codes_grib_new_from_samples(template)
    for key, value in ({"dataDate": 20260110, "dataTime": 0} | keys).items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set(handle, "bitsPerValue", 24)
    eccodes.codes_set_values(handle, np.ravel(values).astype(float))
    message = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return message


def field(parameter, values, steps="0", *, height=0, statistic=None, grid=SMALL, template="GRIB2", **keys):
    product = (
        {}
        if statistic is None
        else {"productDefinitionTemplateNumber": 8, "typeOfStatisticalProcessing": statistic}
    )
    level = {"typeOfFirstFixedSurface": 103, "level": height} if height else {"typeOfFirstFixedSurface": 1}
    numbers = {"centre": 78, "parameterCategory": parameter[0], "parameterNumber": parameter[1]}
    values = np.full(6, values) if np.isscalar(values) else values
    return encoded(template, grid | product | numbers | level | keys | {"stepRange": steps}, values)


@pytest.fixture
def read_fields(tmp_path):
    def read_fields(*fields, area=None):
        (tmp_path / "fields").write_bytes(b"".join(fields))
        return read(tmp_path / "fields", area=area)

    return read_fields


def by_hour(forecasts, variable):
    return {(time - RUN) / 3600: value for time, value in series_at(forecasts, variable, 11, 50).items()}


def scanned(table, mode):
    """Lay out `table[south to north, west to east]` as a scanning mode says."""
    table = table[:: 1 if mode & 64 else -1, :: -1 if mode & 128 else 1]
    table = (table.T if mode & 32 else table).copy()
    if mode & 16:
        table[1::2] = table[1::2, ::-1].copy()
    return table.ravel()


def grid_of(kind, mode):
    """A grid's keys, and the true longitudes and latitudes, south to north and west to east."""
    east, north = np.meshgrid(np.arange(5.0), np.arange(4.0))
    size = {"Ni": 5, "Nj": 4, "numberOfDataPoints": 20, "scanningMode": mode}
    if kind in ("lat-lon", "gaussian"):
        gaussian = np.array(list(eccodes.codes_get_gaussian_latitudes(48))[20:24][::-1])
        lon, lat = (358 + east) % 360, 50 + north if kind == "lat-lon" else gaussian[north.astype(int)]
        keys = {} if kind == "lat-lon" else {"gridDefinitionTemplateNumber": 40, "N": 48}
        lons, lats = scanned(lon, mode & 192), scanned(lat, mode & 192)
        return (
            keys | size | corners(lons[0], lats[0], lons[-1], lats[-1]) | {"iDirectionIncrementInDegrees": 1},
            lon,
            lat,
        )
    number, definition, keys = {
        "lambert": (
            30,
            "lcc +lat_1=45 +lat_2=55 +lon_0=10",
            {"Latin1InDegrees": 45, "Latin2InDegrees": 55, "LaDInDegrees": 45, "LoVInDegrees": 10},
        ),
        "polar": (
            20,
            "stere +lat_0=90 +lat_ts=60 +lon_0=10",
            {"LaDInDegrees": 60, "orientationOfTheGridInDegrees": 10},
        ),
        "mercator": (10, "merc +lat_ts=50", {"LaDInDegrees": 50}),
    }[kind]
    projection = pyproj.Proj(f"+proj={definition} +R=6371229")
    x, y = projection(4, 50)
    lon, lat = projection(x + 20_000 * east, y + 20_000 * north, inverse=True)
    keys |= dict.fromkeys(
        ["DiInMetres", "DjInMetres"] if kind == "mercator" else ["DxInMetres", "DyInMetres"], 20_000
    )
    keys["longitudeOfFirstGridPointInDegrees"] = scanned(lon, mode)[0]
    keys["latitudeOfFirstGridPointInDegrees"] = scanned(lat, mode)[0]
    return {"gridDefinitionTemplateNumber": number, "shapeOfTheEarth": 6} | size | keys, lon, lat


@pytest.mark.parametrize("kind", ["lat-lon", "gaussian", "lambert", "polar", "mercator"])
@pytest.mark.parametrize("mode", [0, 64, 128, 192, 32, 96, 80, 16, 240])
def test_each_value_lands_at_its_place_in_any_scanning_order(read_fields, kind, mode):
    grid, lon, lat = grid_of(kind, mode)
    table = np.arange(20.0).reshape(4, 5)
    (forecast,), _ = read_fields(field(VISIBILITY, scanned(table, mode), grid=grid))
    distances = great_circle_m(*(axis[:, None] for axis in sites_of(forecast)), lon.ravel(), lat.ravel())
    assert distances.min(axis=0).max() < 10
    assert np.array(forecast["values"][0])[distances.argmin(axis=0)].tolist() == table.ravel().tolist()


@pytest.mark.parametrize(
    "template", ["reduced_gg_pl_32_grib2", "reduced_gg_pl_32_grib1", "rotated_ll_sfc_grib2"]
)
def test_every_place_in_the_area_keeps_its_nearest_cell(read_fields, template):
    handle = eccodes.codes_grib_new_from_samples(template)
    lon, lat = (eccodes.codes_get_array(handle, key) for key in ("longitudes", "latitudes"))
    eccodes.codes_release(handle)
    middle = np.array([(lon[200] + 180) % 360 - 180, lat[200]])
    low, high = middle + 0.3, middle + 0.9
    keys = {"typeOfLevel": "surface", "paramId": 3020}
    forecasts, reports = read_fields(encoded(template, keys, np.arange(len(lon))), area=(*low, *high))
    assert reports == []
    assert len(forecasts[0]["values"][0]) < 20
    for place in np.random.default_rng(0).uniform(low, high, (30, 2)):
        assert series_at(forecasts, "visibility", *place) == {RUN: great_circle_m(lon, lat, *place).argmin()}


def test_an_area_between_grid_points_gets_the_four_around_it(read_fields):
    (forecast,), _ = read_fields(field(VISIBILITY, range(6)), area=(10.4, 50.4, 10.6, 50.6))
    assert (forecast["grid"], forecast["values"]) == ({"lat": [50, 51], "lon": [10, 11]}, [[3, 4, 0, 1]])


def test_an_area_across_180_degrees_gets_both_sides(read_fields):
    grid = SMALL | corners(179, 51, 181, 50)
    forecasts, _ = read_fields(field(VISIBILITY, range(6), grid=grid), area=(179.2, 50, -179.2, 51))
    assert [series_at(forecasts, "visibility", lon, 51)[RUN] for lon in (179.2, 180, -179.2)] == [0, 1, 2]


def test_a_bitmap_gives_null_and_9999_stays_a_value(read_fields):
    masked = field(VISIBILITY, [1, -1, 9999, 4, 5, 6], bitmapPresent=1, missingValue=-1)
    assert read_fields(masked)[0][0]["values"] == [[4, 5, 6, 1, None, 9999]]


def test_a_later_field_of_a_message_may_reuse_the_bitmap(read_fields):
    def sections(message):
        offset, found = 16, {}
        while offset < len(message) - 4:
            size = int.from_bytes(message[offset : offset + 4])
            found[message[offset + 4]], offset = message[offset : offset + size], offset + size
        return found

    u, v = (
        field((2, number), [-1, *[speed] * 5], height=10, bitmapPresent=1, missingValue=-1)
        for number, speed in ((2, 3), (3, 4))
    )
    second = sections(v)
    body = u[16:-4] + second[4] + second[5] + b"\0\0\0\6\6\xfe" + second[7] + b"7777"
    forecasts, _ = read_fields(u[:8] + (16 + len(body)).to_bytes(8) + body)
    assert forecasts[0]["values"] == [[5, 5, 5, None, 5, 5]]


def test_an_edition_1_message_beyond_16_mb_is_read(read_fields):
    grid = {
        "Ni": 3600,
        "Nj": 1601,
        **corners(0, 80, 359.9, -80),
        "iDirectionIncrement": 100,
        "jDirectionIncrement": 100,
    }
    large = encoded("regular_ll_sfc_grib1", grid | {"paramId": 228029}, np.arange(3600 * 1601) % 3600)
    assert len(large) > 2**24
    assert by_hour(read_fields(large, area=(10, 50, 12, 51))[0], "wind_gust") == {0: 110}


def test_only_wind_at_10_m_and_temperature_at_2_m_are_read(read_fields):
    winds = [
        field((2, n), speed * k, height=h) for h, k in ((10, 1), (80, 9)) for n, speed in ((2, -3), (3, 4))
    ]
    temperatures = [
        field(TEMPERATURE, 270.15, height=2),
        field(TEMPERATURE, 250),
        field(TEMPERATURE, 240, height=80),
    ]
    extreme = field(TEMPERATURE, 300, "0-3", height=2, statistic=MAXIMUM)
    forecasts, _ = read_fields(*winds, *temperatures, extreme)
    assert (by_hour(forecasts, "wind_speed"), by_hour(forecasts, "temperature")) == ({0: 5}, {0: -3})


def test_half_a_wind_is_reported(read_fields):
    forecasts, (report,) = read_fields(field((2, 2), 3, height=10))
    assert forecasts == []
    assert "wind_speed needs two components" in report


def test_gust_components_cover_their_period(read_fields):
    parts = [field((2, n), speed, "1-3", height=10, statistic=MAXIMUM) for n, speed in ((23, 12), (24, -5))]
    assert by_hour(read_fields(*parts)[0], "wind_gust") == {1: 13, 2: 13}


def test_a_maximum_over_no_time_is_not_taken_for_calm(read_fields):
    gusts = [
        field(GUST, speed, steps, height=10, statistic=MAXIMUM) for steps, speed in (("0-0", 0), ("2-3", 20))
    ]
    assert by_hour(read_fields(*gusts)[0], "wind_gust") == {2: 20}


def test_accumulated_rates_and_two_kinds_of_snow_become_rates(read_fields):
    totals = {(1, 52): (2, 8), (1, 55): (1, 1), (1, 56): (0.5, 2.5)}
    forecasts, _ = read_fields(
        *(
            field(parameter, total, steps, statistic=ACCUMULATION)
            for parameter, pair in totals.items()
            for steps, total in zip(("0-1", "0-3"), pair, strict=True)
        )
    )
    assert by_hour(forecasts, "precipitation") == {0: 2, 1: 3, 2: 3}
    assert by_hour(forecasts, "snowfall") == {0: 1.5, 1: 1, 2: 1}


def test_mean_rates_since_a_bucket_began_are_told_apart(read_fields):
    means = [field((1, 7), mm_h / 3600, steps, statistic=AVERAGE) for steps, mm_h in (("0-1", 1), ("0-2", 3))]
    assert by_hour(read_fields(*means)[0], "precipitation") == {0: 1, 1: 5}


def test_snow_on_the_ground_is_not_snowfall(read_fields):
    forecasts, _ = read_fields(field((1, 13), 200, "1"), field((1, 13), 2, "0-1", statistic=ACCUMULATION))
    assert by_hour(forecasts, "snowfall") == {0: 2}


def test_quarter_hours_are_kept(read_fields):
    quarters = [field((1, 8), 0.5, f"{m}m-{m + 15}m", statistic=ACCUMULATION) for m in range(0, 60, 15)]
    assert by_hour(read_fields(*quarters)[0], "precipitation") == {0: 2, 0.25: 2, 0.5: 2, 0.75: 2}


def test_edition_1_totals_in_metres_count_from_the_run(read_fields):
    totals = [
        encoded(
            "regular_ll_sfc_grib1",
            SMALL | {"paramId": 144, "timeRangeIndicator": 0, "P1": step},
            [metres] * 6,
        )
        for step, metres in ((0, 0), (1, 0.002), (3, 0.003))
    ]
    assert by_hour(read_fields(*totals)[0], "snowfall") == {0: 2, 1: 0.5, 2: 0.5}


def test_members_are_kept_apart_and_their_statistics_are_not_weather(read_fields):
    members = [field(GUST, 10 + n, productDefinitionTemplateNumber=1, perturbationNumber=n) for n in (0, 7)]
    spread = field(GUST, 1, productDefinitionTemplateNumber=2, derivedForecast=4)
    chance = field(GUST, 80, productDefinitionTemplateNumber=5)
    forecasts, _ = read_fields(*members, spread, chance)
    assert [(forecast["member"], forecast["values"][0][0]) for forecast in forecasts] == [
        ("0", 10),
        ("7", 17),
    ]


def test_a_file_with_nothing_of_use_is_reported(read_fields):
    assert "has no field near the ground for wind_speed" in read_fields(field((3, 0), 101_300))[1][0]


def test_a_grid_without_coordinates_is_refused(read_fields):
    with pytest.raises(InputError, match="does not say where its points are"):
        read_fields(field(VISIBILITY, 1, grid={"gridDefinitionTemplateNumber": 101}))


def test_a_field_that_claims_billions_of_values_is_refused(read_fields):
    packing = b"\0\0\0\x15\5"
    damaged = field(VISIBILITY, range(6)).replace(packing + b"\0", packing + b"\xff")
    with pytest.raises(InputError, match="does not have one value for each point"):
        read_fields(damaged)


def test_without_eccodes_the_error_names_the_extra(read_fields, monkeypatch):
    data = field(VISIBILITY, 1)
    monkeypatch.setitem(sys.modules, "eccodes", None)
    with pytest.raises(InputError, match=r"pip install 'streamroute\[grib\]'"):
        read_fields(data)


@pytest.mark.parametrize(
    ("parameter", "variable", "worse", "milder"),
    [(GUST, "wind_gust", 30, 5), (VISIBILITY, "visibility", 50, 900)],
)
def test_of_two_fields_for_one_time_the_worse_holds(read_fields, parameter, variable, worse, milder):
    fields = field(parameter, worse), field(parameter, milder, height=10)
    for order in fields, fields[::-1]:
        forecasts, (warning,) = read_fields(*order)
        assert by_hour(forecasts, variable) == {0: worse}
        assert "the worse value" in warning
    assert read_fields(fields[0], fields[0])[1] == []


def test_a_step_that_lacks_one_component_of_the_wind_is_reported(read_fields):
    east = [field((2, 2), speed, step, height=10) for step, speed in (("0", 3), ("1", 40), ("2", 3))]
    north = [field((2, 3), 4, step, height=10) for step in "02"]
    _, (report,) = read_fields(*east, *north)
    assert "wind_speed needs two components, and at some times the files hold only one" in report
