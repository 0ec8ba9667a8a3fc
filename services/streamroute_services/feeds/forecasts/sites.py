"""Gathers the time series of single places into forecasts that list many places at once."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from streamroute.arrays import Floats
from streamroute.errors import InputError
from streamroute.messages import limits
from streamroute_services.feeds.forecasts.crop import crop_stations
from streamroute_services.feeds.forecasts.periods import Period
from streamroute_services.feeds.forecasts.steps import Field, Series, Statistic, stepped_forecasts
from streamroute_services.feeds.request import Update

Place = tuple[float, float]
"""Longitude and latitude."""
_Timing = tuple[tuple[Statistic, tuple[Period, ...]], ...]


class SiteForecasts:
    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._series: dict[tuple[Series, Place], dict[Statistic, dict[Period, float]]] = {}

    def add(
        self,
        label: Series,
        statistic: Statistic,
        place: Place,
        periods: Sequence[Period],
        values: Floats,
    ) -> None:
        """`values` has one number for each period, as a `Field` wants them.

        What is added for the same label and place later fills the gaps.
        """
        if not (abs(place[0]) <= 360 and abs(place[1]) <= 90):
            raise InputError(f"latitude {place[1]:g}, longitude {place[0]:g} is not on the earth")
        if len(periods) != len(values):
            raise InputError(f"{label.variable} has {len(values)} values for {len(periods)} times")
        if len(periods) > limits.STEPS:
            raise InputError(
                f"{label.variable} has {len(periods):,} times; the limit is {limits.STEPS:,}", "too_large"
            )
        if periods:
            known = self._series.setdefault((label, place), {}).setdefault(statistic, {})
            for period, value in zip(periods, values.tolist(), strict=True):
                if math.isnan(known.get(period, math.nan)):
                    known[period] = value

    def updates(self) -> Iterator[Update]:
        groups: dict[tuple[Series, _Timing], list[Place]] = {}
        for (label, place), series in self._series.items():
            timing = tuple((statistic, tuple(known)) for statistic, known in series.items())
            groups.setdefault((label, timing), []).append(place)
        for (label, timing), places in groups.items():
            crop = crop_stations(*np.array(places, float).T)
            fields = {}
            for statistic, periods in timing:
                table = np.array([list(self._series[label, place][statistic].values()) for place in places])
                fields[statistic] = [Field(*at, row) for at, row in zip(periods, table.T, strict=True)]
            yield from stepped_forecasts(label, crop, fields, self._warn)
