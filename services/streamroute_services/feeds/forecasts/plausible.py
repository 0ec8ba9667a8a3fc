"""What weather can physically be. Anything else is a stand-in such as -9999, or in another unit."""

import numpy as np

from streamroute.arrays import Floats

_POSSIBLE = {
    "wind_speed": (0, 150),
    "wind_gust": (0, 150),
    "temperature": (-95, 65),
    "precipitation": (0, 2000),
    "snowfall": (0, 2000),
    "visibility": (0, 1e6),
}
PACKING_NOISE = 0.5
_MOST_IN_AN_HOUR_MM = 1000
"""Over twice the record. Record amounts grow with about the square root of their period."""


def possible_values(variable: str, values: Floats) -> Floats:
    """`values` are in the default unit. The impossible ones become NaN."""
    return _between(values, *_POSSIBLE[variable])


def possible_amounts(millimetres: Floats, hours: float) -> Floats:
    return _between(millimetres, 0, _MOST_IN_AN_HOUR_MM * hours**0.5)


def _between(values: Floats, low: float, high: float) -> Floats:
    return np.where((values >= low - PACKING_NOISE) & (values <= high), np.maximum(values, low), np.nan)
