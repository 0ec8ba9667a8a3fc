"""Each weather provider's address, limits and way of being asked."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from streamroute.errors import InputError
from streamroute_services.feeds.live.grid import GridPoint

_DAY_S = 86_400
_SHORTEST_INTERVAL_S = 60
_OPEN_METEO_VARIABLES = "temperature_2m,precipitation,snowfall,wind_speed_10m,wind_gusts_10m,visibility"
_OPEN_METEO_DAYS = 14
"""Beyond this a place counts as more than one call."""

Question = tuple[str, dict[str, str]]
"""A path below the base URL, and its query."""


class Provider(NamedTuple):
    base_url: str
    question: Callable[[Sequence[GridPoint], float], Question]
    """From the places of one request and the hours wanted."""
    places_a_request: int
    places_a_poll: int
    places_a_day: int
    finest_m: float
    credit: str
    every_s: float = 3600

    def most_places(self, every_s: float) -> int:
        return max(1, min(self.places_a_poll, self.places_a_day // math.ceil(_DAY_S / every_s)))

    def check_budget(self, every_s: float | None, places: int | None) -> None:
        every_s = every_s or self.every_s
        if every_s < _SHORTEST_INTERVAL_S:
            raise InputError(f"--every must be at least {_SHORTEST_INTERVAL_S} for a public provider")
        if places and places > (most := self.most_places(every_s)):
            raise InputError(f"the provider's limits allow at most {most} places every {every_s:g} s")


def _open_meteo(places: Sequence[GridPoint], hours: float) -> Question:
    return "/v1/forecast", {
        "latitude": ",".join(_degrees(place.lat) for place in places),
        "longitude": ",".join(_degrees(place.lon) for place in places),
        "hourly": _OPEN_METEO_VARIABLES,
        # Days count from the last midnight, and the last hour's rain is stamped in the next.
        "forecast_days": str(min(math.ceil((hours + 1) / 24) + 1, _OPEN_METEO_DAYS)),
        "timeformat": "unixtime",
        "cell_selection": "nearest",
    }


def _met_norway(places: Sequence[GridPoint], _hours: float) -> Question:
    (place,) = places
    return "/weatherapi/locationforecast/2.0/complete", {
        "lat": _degrees(place.lat),
        "lon": _degrees(place.lon),
    }


def _nws(places: Sequence[GridPoint], _hours: float) -> Question:
    (place,) = places
    return f"/points/{_degrees(place.lat)},{_degrees(place.lon)}", {}


def _degrees(value: float) -> str:
    return f"{value:.4f}".rstrip("0").rstrip(".")


PROVIDERS = {
    "open-meteo": Provider(
        "https://api.open-meteo.com",
        _open_meteo,
        places_a_request=100,
        places_a_poll=300,  # half of the 600 calls a minute
        places_a_day=8000,  # of 10,000, which leaves room for restarts
        finest_m=3000,
        credit="Weather data by Open-Meteo.com, CC BY 4.0",
    ),
    "met-norway": Provider(
        "https://api.met.no",
        _met_norway,
        places_a_request=1,
        places_a_poll=100,
        places_a_day=4800,
        finest_m=5000,
        credit="Based on data from MET Norway, CC BY 4.0",
    ),
    "nws": Provider(
        "https://api.weather.gov",
        _nws,
        places_a_request=1,
        places_a_poll=60,
        places_a_day=2880,
        finest_m=5000,
        credit="Data from the US National Weather Service",
    ),
}
