"""Real files, against readings that use ecCodes' own file reader, names and nearest-point search."""

import gzip
from datetime import UTC, datetime
from functools import cache
from itertools import chain

import numpy as np
import pytest

from streamroute import InputError
from streamroute.messages.values import parse_time
from tests.feeds.reading import read, series_at
from tests.samples import sample

eccodes = pytest.importorskip("eccodes")

HOUR = 3600
WANTED = {"10u", "10v", "2t", "tp", "gust", "10fg3"}
PORTO = (-8.778, 40.981, -8.358, 41.399)
NEW_YORK = (-74.5, 40.3, -73.5, 41.3)
SIERRA = (-119.0, 37.2, -118.5, 37.6)
RHEIN_NECKAR = (8.157, 49.326, 8.822, 49.639)
FLANDERS = (3.1, 50.7, 4.9, 51.3)
ACROSS_GREENWICH = (-1.4, 44.1, 1.3, 45.9)


def weather(name):
    return sample(f"data/weather/{name}")


def places_in(area):
    west, south, east, north = area
    inside = np.random.default_rng(0).uniform([west, south], [east, north], (2, 2)).tolist()
    return [(west, south), (east, north), *inside]


def epoch(handle, date_key, time_key):
    text = f"{eccodes.codes_get(handle, date_key)}{eccodes.codes_get(handle, time_key):04}"
    return datetime.strptime(text, "%Y%m%d%H%M").replace(tzinfo=UTC).timestamp()


@cache
def wanted_messages(path):
    """Naming a field is slow, and several tests read one file."""
    messages = []
    eccodes.codes_grib_multi_support_on()
    try:
        with path.open("rb") as file:
            while handle := eccodes.codes_grib_new_from_file(file):
                is_aloft = eccodes.codes_get(handle, "levtype") == "pl"
                if not is_aloft and (name := eccodes.codes_get(handle, "shortName")) in WANTED:
                    messages.append((name, eccodes.codes_get_message(handle)))
                eccodes.codes_release(handle)
            eccodes.codes_grib_multi_support_reset_file(file)
    finally:
        eccodes.codes_grib_multi_support_off()
    return messages


def reference(paths, places, lookup=None):
    """`{(short name, member): {(start, end): value at each place}}`."""
    readings = {}
    for name, message in chain.from_iterable(map(wanted_messages, paths)):
        handle = eccodes.codes_new_from_message(message)
        lookup = lookup or [
            eccodes.codes_grib_find_nearest(handle, lat, lon % 360)[0].index for lon, lat in places
        ]
        run = epoch(handle, "dataDate", "dataTime")
        period = tuple(run + HOUR * eccodes.codes_get_long(handle, key) for key in ("startStep", "endStep"))
        member = str(eccodes.codes_get(handle, "number")) if name == "10fg3" else None
        readings.setdefault((name, member), {})[period] = eccodes.codes_get_values(handle)[lookup]
        eccodes.codes_release(handle)
    return readings


def hourly(instants):
    times = sorted(start for start, _ in instants)
    table = np.array([instants[time, time] for time in times])
    return {
        hour: [np.interp(hour, times, column) for column in table.T]
        for hour in np.arange(times[0], times[-1] + 1, HOUR)
    }


def spread(periods):
    return {hour: values for (start, end), values in periods.items() for hour in np.arange(start, end, HOUR)}


def expected_variables(readings):
    u, v = readings["10u", None], readings["10v", None]
    expected = {
        "wind_speed": hourly({time: np.hypot(u[time], v[time]) for time in u}),
        "temperature": hourly({time: kelvin - 273.15 for time, kelvin in readings["2t", None].items()}),
    }
    if ("gust", None) in readings:
        expected["wind_gust"] = hourly(readings["gust", None])
    if rain := readings.get(("tp", None)):
        if len(rain) > 1 and len({start for start, _ in rain}) == 1:  # metres since the start of the run
            periods = sorted(rain)
            rain = {
                (before[1], after[1]): 1000 * (rain[after] - rain[before]).clip(0)
                for before, after in zip(periods, periods[1:], strict=False)  # noqa: RUF007
            }
        expected["precipitation"] = spread({(a, b): total * HOUR / (b - a) for (a, b), total in rain.items()})
    return expected


def assert_agree(forecasts, variable, places, expected, member=None):
    for index, place in enumerate(places):
        wanted = {hour: values[index] for hour, values in expected.items()}
        assert series_at(forecasts, variable, *place, member) == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize(
    ("names", "area", "source"),
    [
        ([f"rap-conus-f0{step}.grib2" for step in (2, 0, 3, 1)], NEW_YORK, "kwbc-105-13km"),
        ([f"hrrr-sierra-t{run}z-f01.grib2" for run in range(14, 18)], SIERRA, "kwbc-83-3km"),
        (["eta-conus-f024.grib2"], NEW_YORK, "kwbc-84-79km"),
        (["gfs-global-2p5deg-f120.grib2"], PORTO, "kwbc-96-278km"),
        (["gfs-global-2p5deg-f120.grib2"], ACROSS_GREENWICH, "kwbc-96-278km"),
        (["gfs-global-2p5deg-f120.grib2"], (177.1, -18.3, 179.9, -16.1), "kwbc-96-277km"),
        (["ecmwf-benelux-240h.grib2"], FLANDERS, "ecmf-158-28km"),
        (["gefs-mean-france-f006.grib2"], ACROSS_GREENWICH, "kwbc-107-mean-56km"),
    ],
)
def test_every_hour_matches_an_independent_reading(names, area, source):
    paths, places = [weather(name) for name in names], places_in(area)
    forecasts, reports = read(*paths, area=area)
    expected = expected_variables(reference(paths, places))
    assert reports == []
    assert {forecast["source"] for forecast in forecasts} == {source}
    assert {forecast["variable"] for forecast in forecasts} == set(expected)
    for variable, hours in expected.items():
        assert_agree(forecasts, variable, places, hours)


def test_a_grid_with_a_signed_row_increment_is_placed_by_its_corners():
    # ecCodes takes this file's -0.5 for 33.268 degrees, so its nearest-point search is no use here.
    path, places = weather("gfs-iberia-72h.grib1"), places_in(PORTO)
    lookup = [round((48 - lat) * 2) * 85 + round((lon + 30) * 2) for lon, lat in places]
    forecasts, reports = read(path, area=PORTO)
    assert reports == []
    for variable, hours in expected_variables(reference([path], places, lookup)).items():
        assert_agree(forecasts, variable, places, hours)
    assert [(f["source"], f["issued"], f["variable"], len(f["values"])) for f in forecasts] == [
        ("kwbc-96-56km", "2013-02-14T06:00:00Z", variable, steps)
        for variable, steps in [
            ("wind_speed", 73),
            ("wind_gust", 73),
            ("temperature", 73),
            ("precipitation", 72),
        ]
    ]


def test_each_member_has_its_gusts_over_their_periods_and_nothing_between():
    path, places = weather("ecmwf-ens-gust-europe.grib1"), places_in(RHEIN_NECKAR)
    forecasts, _ = read(path, area=RHEIN_NECKAR)
    readings = reference([path], places)
    assert len(readings) == 51
    for (_, member), periods in readings.items():
        assert len(spread(periods)) == 9
        assert_agree(forecasts, "wind_gust", places, spread(periods), member)


def test_each_run_keeps_its_own_issue_time_under_the_given_source():
    paths = [weather(f"hrrr-sierra-t{run}z-f01.grib2") for run in (15, 14)]
    forecasts, _ = read(*paths, area=SIERRA, source_name="hrrr")
    assert {(f["source"], f["issued"]) for f in forecasts} == {
        ("hrrr", f"2019-10-01T{run}:00:00Z") for run in (14, 15)
    }
    assert all(parse_time(f["start"]) - parse_time(f["issued"]) in (0, HOUR) for f in forecasts)


def test_an_uncropped_continent_is_split_without_losing_a_site():
    forecasts, _ = read(weather("rap-conus-f00.grib2"))
    wind = [forecast for forecast in forecasts if forecast["variable"] == "wind_speed"]
    assert len(wind) > 1
    assert len({site for f in wind for site in zip(*f["sites"].values(), strict=True)}) == 435 * 241


@pytest.mark.parametrize("name", ["gefs-mean-france-f006.grib2", "hrrr-sierra-t14z-f01.grib2"])
def test_a_file_that_misses_the_area_is_reported(name):
    assert read(weather(name), area=NEW_YORK) == (
        [],
        [f"{weather(name)}: does not cover the area -74.5,40.3,-73.5,41.3"],
    )


def test_a_file_that_covers_part_of_the_area_is_used_with_a_warning():
    warnings = []
    forecasts, reports = read(
        weather("gefs-mean-france-f006.grib2"), area=(8, 49, 11, 50), warn=warnings.append
    )
    assert (len(forecasts), reports) == (3, [])
    assert "covers only part of the area" in warnings[0]


def test_gzip_and_bulletin_headings_change_nothing(tmp_path):
    original = weather("hrrr-sierra-t14z-f01.grib2")
    (tmp_path / "copy").write_bytes(
        gzip.compress(b"YEUZ98 KWBN 011400\r\r\n" + original.read_bytes() + bytes(9))
    )
    assert read(tmp_path / "copy", area=SIERRA) == read(original, area=SIERRA)


@pytest.mark.parametrize("name", ["gfs-iberia-72h.grib1", "hrrr-sierra-t14z-f01.grib2"])
@pytest.mark.parametrize("kept", [12, 100, 9_000, -1])
def test_a_truncated_file_is_an_error(tmp_path, name, kept):
    (tmp_path / "cut").write_bytes(weather(name).read_bytes()[:kept])
    with pytest.raises(InputError, match=r"cut: is truncated: message \d+ ends after"):
        read(tmp_path / "cut")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("cnrfc-qpf-california.nc.gz", "is NetCDF"),
        ("dwd-cap-heavy-rain.xml", "is CAP, which holds zones"),
    ],
)
def test_other_formats_are_refused_with_the_reason(name, cause):
    with pytest.raises(InputError, match=cause):
        read(weather(name))
