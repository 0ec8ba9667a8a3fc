"""Gathers the time series of single places into hourly forecasts that list many places at once."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats
from streamroute.errors import InputError
from streamroute.messages import limits
from streamroute_services.feeds.forecasts.crop import Crop
from streamroute_services.feeds.forecasts.hourly import Field, Series, Statistic, hourly_forecasts
from streamroute_services.feeds.request import Update

SITE_RADIUS_M = 25_000

Period = tuple[int, int]
Place = tuple[float, float]
"""Longitude and latitude."""


class ForecastKey(NamedTuple):
    source: str
    issued: float | None
    member: str | None
    variable: str


class SiteForecasts:
    def __init__(self) -> None:
        self._groups: dict[tuple[ForecastKey, Statistic, tuple[Period, ...]], dict[Place, Floats]] = {}

    def add(
        self,
        label: ForecastKey,
        statistic: Statistic,
        place: Place,
        periods: Sequence[Period],
        values: Floats,
    ) -> None:
        """`values` has one number for each period, as a `Field` wants them."""
        if not (abs(place[0]) <= 360 and abs(place[1]) <= 90):
            raise InputError(f"latitude {place[1]:g}, longitude {place[0]:g} is not on the earth")
        if len(periods) != len(values):
            raise InputError(f"{label.variable} has {len(values)} values for {len(periods)} times")
        if len(periods) > limits.STEPS:
            raise InputError(
                f"{label.variable} has {len(periods):,} times; the limit is {limits.STEPS:,}", "too_large"
            )
        if periods:
            self._groups.setdefault((label, statistic, tuple(periods)), {})[place] = values

    def updates(self) -> Iterator[Update]:
        for (label, statistic, periods), sites in self._groups.items():
            lon, lat = np.array(list(sites), float).T
            crop = Crop("sites", lon, lat, SITE_RADIUS_M, np.arange(len(sites)), True)
            table = np.column_stack(list(sites.values()))
            fields = [Field(*period, row) for period, row in zip(periods, table, strict=True)]
            yield from labelled_forecasts(label, crop, statistic, fields)


def labelled_forecasts(
    label: ForecastKey, crop: Crop, statistic: Statistic, fields: Sequence[Field]
) -> Iterator[Update]:
    """Without a time of issue none is sent, so the forecast counts as issued when it arrives."""
    series = Series(label.source, int(label.issued or 0), label.member, label.variable, crop)
    for update in hourly_forecasts(series, statistic, fields):
        if label.issued is None:
            del update["issued"]
        yield update
