"""Reads files as the feed does, and looks values up as the service does."""

import numpy as np

from streamroute.messages.codec import encode, validate
from streamroute.messages.updates import Forecast, Position
from streamroute.messages.values import parse_time
from streamroute_services.feeds.payloads import PAYLOAD_BYTES
from streamroute_services.feeds.read import read_updates


def read(*paths, kind="weather", area=None, **options):
    """Return the updates, each checked against its model and the size limit, and the reports."""
    reports, updates = [], []
    for payload in read_updates(kind, paths, area=area, report=reports.append, **options):
        assert len(encode(payload)) <= PAYLOAD_BYTES
        updates += payload if isinstance(payload, list) else [payload]
    for update in updates:
        validate(Forecast if kind == "weather" else Position, update)
    return updates, reports


def sites_of(forecast):
    if "sites" in forecast:
        return np.array(forecast["sites"]["lon"]), np.array(forecast["sites"]["lat"])
    lon, lat = np.meshgrid(forecast["grid"]["lon"], forecast["grid"]["lat"])
    return lon.ravel(), lat.ravel()


def great_circle_m(lon, lat, to_lon, to_lat):
    lon, lat, to_lon, to_lat = map(np.radians, (lon, lat, to_lon, to_lat))
    haversine = (
        np.sin((lat - to_lat) / 2) ** 2 + np.cos(lat) * np.cos(to_lat) * np.sin((lon - to_lon) / 2) ** 2
    )
    return 2 * 6_371_000 * np.arcsin(np.sqrt(haversine))


def series_at(forecasts, variable, lon, lat, member=None):
    """The values at the nearest site, by the epoch second at which each step starts."""
    series = {}
    for forecast in forecasts:
        if forecast["variable"] == variable and forecast.get("member") == member:
            distances = great_circle_m(*sites_of(forecast), lon, lat)
            assert distances.min() <= forecast["radius_m"]
            for step, row in enumerate(forecast["values"]):
                series[parse_time(forecast["start"]) + step * forecast["step_s"]] = row[distances.argmin()]
    return series
