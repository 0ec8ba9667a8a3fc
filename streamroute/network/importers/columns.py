"""Steps that several importers take on the way from a file's columns to a `RoadMap`."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from streamroute.arrays import Flags, Floats, Ints
from streamroute.earth import distances_m

MAX_PLANE_COORDINATE_M = 1e9
ASSUMED_SPEED_KMH = 50
"""On maps that give lengths but no times."""

Value = TypeVar("Value", bound=Hashable)


def numbered(values: Iterable[Value], first: Value) -> tuple[list[Value], Ints]:
    """The distinct values, starting with `first`, and the position of each value among them."""
    positions = {first: 0}
    codes = np.fromiter((positions.setdefault(value, len(positions)) for value in values), np.int32)
    return list(positions), codes


def locate(wanted: Ints, among: Ints) -> tuple[Ints, Flags]:
    """Where each wanted id is in the sorted `among`, and whether it is there at all."""
    if not len(among):
        return np.zeros(len(wanted), np.int64), np.zeros(len(wanted), bool)
    positions = np.searchsorted(among, wanted).clip(max=len(among) - 1)
    return positions, among[positions] == wanted


def on_earth(xy: Floats) -> Flags:
    return np.all(np.abs(xy) <= (180, 90), axis=1)


def on_plane(xy: Floats) -> Flags:
    return np.all(np.abs(xy) <= MAX_PLANE_COORDINATE_M, axis=1)


def line_lengths_m(first_point: Ints, points: Floats, geographic: bool) -> Floats:
    steps = np.append(distances_m(points[:-1], points[1:], geographic), 0)
    steps[first_point[1:] - 1] = 0
    return np.add.reduceat(steps, first_point[:-1])


def rounded(values: Floats) -> Ints:
    return np.rint(values).astype(np.int32)


def assumed_duration_ms(length_dm: Floats) -> Floats:
    return length_dm * 360 / ASSUMED_SPEED_KMH


def id_texts(ids: Ints) -> NDArray[np.bytes_]:
    """Whole-number ids as text, no wider than the longest."""
    return ids.astype(f"S{max(len(str(ids.min())), len(str(ids.max())))}")
