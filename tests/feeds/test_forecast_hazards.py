"""What breaks a rule in a forecast file breaks it in the messages, at that time and place."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest

from streamroute.errors import InputError
from streamroute.files import time_style
from streamroute.messages import Forecast, parse_time, validate
from streamroute_services.feeds.forecasts import open_meteo
from tests.feeds.reading import great_circle_m, read, sites_of
from tests.feeds.test_forecast_netcdf import AXES, CUBE, START, everywhere, written
from tests.samples import sample


def held(forecasts, variable, time, place=None):
    """The known values of all sources."""
    found = []
    for forecast in forecasts:
        step = (time - parse_time(forecast["start"])) // forecast["step_s"]
        if forecast["variable"] == variable and 0 <= step < len(forecast["values"]):
            site = great_circle_m(*sites_of(forecast), *place).argmin() if place else 0
            found.append(forecast["values"][int(step)][site])
    return [value for value in found if value is not None]


def iso(time):
    return datetime.fromtimestamp(time, UTC).isoformat()


def as_table(path, times, values):
    rows = [f"50,8,{time},{value}\n" for time, value in zip(times, values, strict=True)]
    path.write_text("lat,lon,time,temp_c\n" + "".join(rows))


def as_netcdf(path, times, values):
    time = (["time"], times, {"units": "seconds since 1970-01-01"})
    written(path, AXES | {"time": time, "t2m": (CUBE, everywhere(*values), {"units": "degC"})})


def as_grib(path, times, values):
    eccodes = pytest.importorskip("eccodes")
    with path.open("wb") as file:
        for time, value in zip(times, values, strict=True):
            handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            keys = {"dataDate": 20260101, "dataTime": 0, "paramId": 167, "indicatorOfUnitOfTimeRange": 0}
            eccodes.codes_set_key_vals(handle, keys | {"forecastTime": (time - START) // 60})
            eccodes.codes_set_values(handle, np.full(496, value + 273.15))
            eccodes.codes_write(handle, file)
            eccodes.codes_release(handle)


def open_meteo_reply(times, values):
    hourly = {"time": times, "temperature_2m": values}
    return {"latitude": 50, "longitude": 8, "hourly_units": {"temperature_2m": "°C"}, "hourly": hourly}


def as_open_meteo(path, times, values):
    path.write_text(json.dumps(open_meteo_reply(times, values)))


def as_open_meteo_csv(path, times, values):
    rows = [f"{iso(time + 19800)[:16]},{value}\n" for time, value in zip(times, values, strict=True)]
    path.write_text(
        "latitude,longitude,utc_offset_seconds\n50,8,19800\n\ntime,temperature_2m (C)\n" + "".join(rows)
    )


def as_met_norway(path, times, values):
    steps = [
        {"time": iso(time), "data": {"instant": {"details": {"air_temperature": value}}}}
        for time, value in zip(times, values, strict=True)
    ]
    meta = {"updated_at": iso(START), "units": {"air_temperature": "celsius"}}
    path.write_text(
        json.dumps({"geometry": {"coordinates": [8, 50]}, "properties": {"meta": meta, "timeseries": steps}})
    )


def as_nws(path, times, values):
    entries = [
        {"validTime": f"{iso(at)}/PT50M", "value": value} for at, value in zip(times, values, strict=True)
    ]
    layer = {"uom": "wmoUnit:degC", "values": entries}
    path.write_text(json.dumps({"geometry": "POINT(8 50)", "updateTime": iso(START), "temperature": layer}))


@pytest.mark.parametrize(
    "write", [as_table, as_netcdf, as_grib, as_open_meteo, as_open_meteo_csv, as_met_norway, as_nws]
)
def test_no_reader_loses_an_extreme(write, tmp_path):
    random = np.random.default_rng(1)
    for minutes in [1, 2], [7], [15], [30, 60], [60], [180], [1, 5, 13, 90, 800]:
        times = (START + 60 * (random.integers(60) + random.choice(minutes, 8).cumsum())).tolist()
        values = random.integers(-30, 40, 8).tolist()
        write(tmp_path / "a", times, values)
        forecasts, _ = read(tmp_path / "a")
        assert min(values) - 0.01 < min(held(forecasts, "temperature", times[-1] + 60))
        for time, value in zip(times, values, strict=True):
            found = held(forecasts, "temperature", time)
            assert min(found) - 0.01 < value < max(found) + 0.01
            if min(minutes) >= 60:
                assert found == pytest.approx([value], abs=0.01)


@pytest.mark.parametrize(
    ("name", "variable", "time", "expected"),
    [
        ("providers/gust-max-6h.nc", "wind_gust", "01-13T12:30", [35]),
        ("providers/gust-cellmethods.nc", "wind_gust", "01-13T12:30", [35]),
        ("providers/rate-mean-no-bounds.nc", "precipitation", "01-13T12:30", [20]),
        ("providers/two-gusts.nc", "wind_gust", "01-13T12:30", [35]),
        ("providers/gust-fg10_3.nc", "wind_gust", "01-13T12:30", [35]),
        ("providers/era5-rising-rain.nc", "precipitation", "01-13T13:30", [12]),
        ("providers/open-meteo-same-cell.json", "temperature", "01-13T12:30", [-4, 5.1]),
        ("providers/open-meteo-half-hour-zone.json", "precipitation", "01-13T12:00", [20]),
        ("providers/open-meteo-6-hourly-gust.json", "wind_gust", "01-13T12:30", [30]),
        ("providers/gust-max-gaps-and-instants.grib2", "wind_gust", "01-13T13:30", [35]),
        ("providers/rain-rate-after-total.grib2", "precipitation", "01-13T12:30", [20]),
        ("providers/harmonie-table-253.grib1", "visibility", "01-13T12:30", [50]),
        ("files/forecast-csv-15min/f.csv", "wind_gust", "03-04T08:30", [32]),
        ("files/grib-15min-gust/subh.grib2", "wind_gust", "03-04T08:30", [32]),
        ("files/grib-half-past/a.grib2", "wind_gust", "03-04T08:40", [30]),
        ("files/hourly-amounts-every-6h/tp.nc", "precipitation", "03-04T11:30", [12]),
        ("files/nc-9999/v.nc", "wind_gust", "03-04T09:30", []),
        ("files/nc-9999/v.nc", "visibility", "03-04T09:30", []),
        ("files/open-meteo-csv/om.csv", "wind_gust", "03-04T07:30", [25]),
        ("files/radar-rain-rate/a.grib2", "precipitation", "03-04T08:30", [25]),
        ("files/totals-reset-daily/tp.nc", "precipitation", "03-04T23:30", [1]),
        ("files/totals-reset-daily/tp.nc", "precipitation", "03-05T02:30", [1]),
    ],
)
def test_worked_cases(name, variable, time, expected):
    forecasts, _ = read(sample(f"faults/{name}"))
    assert held(forecasts, variable, parse_time(f"2026-{time}Z")) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("rule", "rate"),
    [("step-before", 4), ("step-after", 1), ("hour-before", 8), ("since-start", 3), ("since-midnight", 3)],
)
def test_the_period_can_be_set(rule, rate, tmp_path):
    written(tmp_path / "a", AXES | {"tp": (CUBE, everywhere(0, 2, 8), {"units": "mm"})})
    rows = [f"50,8,{START + 7200 * step},{amount}\n" for step, amount in enumerate([0, 2, 8])]
    (tmp_path / "b").write_text("lat,lon,time,rain_mm\n" + "".join(rows))
    for name in "ab":
        forecasts, reports = read(tmp_path / name, time_style=time_style(None, None, rule))
        assert (held(forecasts, "precipitation", START + 12_600), reports) == ([rate], [])


def test_a_bad_cell_costs_only_itself(tmp_path):
    as_table(tmp_path / "a", range(START, START + 4 * 3600, 3600), [-4, "#VALUE!", -9999, 3])
    forecasts, reports = read(tmp_path / "a")
    assert forecasts[0]["values"] == [[-4], [None], [None], [3]]
    assert "line 3: temperature '#VALUE!'" in reports[0] and "cannot be -9999" in reports[1]


def test_quarter_hours_come_before_hours():
    reply = open_meteo_reply([START, START + 3600, START + 7200], [2, 2, 1])
    reply["minutely_15_units"] = reply["hourly_units"]
    reply["minutely_15"] = {"time": [START, START + 900], "temperature_2m": [2, -3]}
    forecasts = open_meteo.forecasts(reply, None, print)
    assert [held(forecasts, "temperature", START + later) for later in (900, 7200)] == [[-3], [1]]


def test_polled_replies_lie_where_they_were_asked_for():
    replies = open_meteo.at_places(
        [open_meteo_reply([START], [air]) for air in (-4, 5)], [(8, 50), (8.1, 50)]
    )
    forecasts = open_meteo.forecasts(replies, None, print)
    assert [held(forecasts, "temperature", START, (lon, 50)) for lon in (8, 8.1)] == [[-4], [5]]


def test_open_meteo_csv_for_two_places_from_a_spreadsheet(tmp_path):
    (tmp_path / "a").write_text(
        "location_id;latitude;longitude;utc_offset_seconds\r\n0;50,5;8;0\r\n1;51;8;3600\r\n;;;\r\n"
        "location_id;time;temperature_2m (°C);\r\n0;01.01.2026 00:00;-1,5;\r\n1;01.01.2026 01:00;2;\r\n",
        "utf-16",
    )
    forecasts, _ = read(tmp_path / "a")
    assert [held(forecasts, "temperature", START, (8, lat)) for lat in (50.5, 51)] == [[-1.5], [2]]


@pytest.mark.parametrize(
    ("beside", "inside", "key"),
    [({"radius_km": 90}, {}, "radius_km"), ({}, {"unit": "degF"}, "unit belongs")],
)
def test_a_key_that_would_be_missed_is_named(beside, inside, key):
    points = [{"at": {"node": "a"}, "values": [20]} | inside]
    with pytest.raises(InputError, match=key):
        validate(
            Forecast, {"variable": "temperature", "start": START, "step_s": 3600, "points": points} | beside
        )
