"""Providers' JSON, against values worked out here from the raw replies."""

import gzip
import json

import pytest

from streamroute.errors import InputError
from streamroute_services.feeds.forecasts import open_meteo
from tests.feeds.reading import read, series_at
from tests.samples import sample
from tests.times import seconds

TO_DEFAULT = {
    "°C": lambda value: value,
    "°F": lambda value: (value - 32) / 1.8,
    "km/h": lambda value: value / 3.6,
    "mp/h": lambda value: value * 0.44704,
    "mm": lambda value: value,
    "m": lambda value: value,
    "inch": lambda value: value * 25.4,
    "cm": lambda value: value * 10 / 7,
}
OPEN_METEO = {
    "temperature_2m": ("temperature", 0),
    "wind_speed_10m": ("wind_speed", 0),
    "visibility": ("visibility", 0),
    "wind_gusts_10m": ("wind_gust", 3600),
    "precipitation": ("precipitation", 3600),
    "snowfall": ("snowfall", 3600),
}


def load(name):
    path = sample(f"data/weather/{name}")
    data = path.read_bytes()
    return path, json.loads(gzip.decompress(data) if name.endswith(".gz") else data)


@pytest.mark.parametrize(
    "name",
    [
        "new-york-local-time.json",
        "new-jersey-nulls.json",
        "toronto-imperial.json",
        "two-locations.json",
        "ensemble.json.gz",
    ],
)
def test_open_meteo_samples(name):
    path, document = load(f"open-meteo-{name}")
    forecasts, reports = read(path)
    assert forecasts and not reports
    for place in document if isinstance(document, list) else [document]:
        first = seconds(place["hourly"]["time"][0] + "Z") - place["utc_offset_seconds"]
        for key, values in place["hourly"].items():
            stem, _, number = key.partition("_member")
            if stem in OPEN_METEO:
                variable, shift = OPEN_METEO[stem]
                convert = TO_DEFAULT[place["hourly_units"][key]]
                expected = {
                    first + 3600 * hour - shift: None if value is None else convert(value)
                    for hour, value in enumerate(values)
                }
                member = str(int(number or 0)) if "ensemble" in name else None
                found = series_at(forecasts, variable, place["longitude"], place["latitude"], member)
                assert found == pytest.approx(expected, abs=1e-3)


def test_met_norway_sample():
    path, document = load("metno-london-complete.json")
    forecasts, _ = read(path)
    rain, wind, air = (
        series_at(forecasts, name, -0.1, 51.5) for name in ("precipitation", "wind_speed", "temperature")
    )
    for step in document["properties"]["timeseries"]:
        time, data = seconds(step["time"]), step["data"]
        assert wind[time] == data["instant"]["details"]["wind_speed"]
        assert air[time] == data["instant"]["details"]["air_temperature"]
        if hours := next((hours for hours in (1, 6) if f"next_{hours}_hours" in data), None):
            total = data[f"next_{hours}_hours"]["details"]["precipitation_amount"]
            assert sum(rain[time + 3600 * hour] for hour in range(hours)) == pytest.approx(total, abs=0.01)


@pytest.mark.parametrize(
    ("layer", "variable", "scale"),
    [
        ("temperature", "temperature", 1),
        ("windSpeed", "wind_speed", 1 / 3.6),
        ("windGust", "wind_gust", 1 / 3.6),
        ("visibility", "visibility", 1),
        ("quantitativePrecipitation", "precipitation", 1),
        ("snowfallAmount", "snowfall", 0.1),
    ],
)
def test_nws_sample(layer, variable, scale):
    path, document = load("nws-gridpoint-florida.json")
    expected = {}
    for entry in document["properties"][layer]["values"]:
        start, duration = entry["validTime"].split("/P")
        days, _, hours = duration.partition("T")
        count = int(days[:-1] or 0) * 24 + int(hours[:-1] or 0)
        value = entry["value"] * scale / (count if variable in ("precipitation", "snowfall") else 1)
        expected |= {seconds(start) + 3600 * hour: value for hour in range(count)}
    assert series_at(read(path)[0], variable, -84.98, 30.02) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "name", ["open-meteo-toronto-imperial.json", "metno-london-complete.json", "nws-gridpoint-florida.json"]
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_copies_saved_differently_agree(name, encoding, tmp_path):
    path, document = load(name)
    text = json.dumps(document, indent=4, ensure_ascii=False).replace("\n", "\r\n")
    (tmp_path / "copy").write_bytes(gzip.compress(text.encode(encoding)))
    assert read(tmp_path / "copy") == read(path)


def reply(unit, values):
    hourly = {"time": [10800, 21600], "precipitation": values}
    return {"latitude": 1, "longitude": 2, "hourly_units": {"precipitation": unit}, "hourly": hourly}


def test_wide_steps_are_spread_and_null_stays_unknown():
    forecasts = open_meteo.forecasts(reply("mm", [6, None]), None, print)
    assert list(series_at(forecasts, "precipitation", 2, 1).values()) == [2, 2, 2, None, None, None]
    assert "issued" not in forecasts[0]


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ({"error": True, "reason": "Too many"}, "Too many"),
        (reply("cups", [1, 2]), "unknown unit 'cups'"),
        (reply("mm", [1]), "1 values for 2 times"),
        (reply("mm", [1, True]), "number or null"),
        ({"daily": {}}, "no hourly values"),
    ],
)
def test_bad_replies_are_explained(document, cause):
    with pytest.raises(InputError, match=cause):
        open_meteo.forecasts(document, None, print)
