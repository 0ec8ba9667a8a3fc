"""What is known of speeds, as flat arrays. None is changed once it has been handed out."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints, Records

HOURS_A_WEEK = 168
FADE_STEP_MS = 900_000

SENT = np.dtype(
    [
        ("link", "i4"),
        ("previous", "i4"),
        ("start", "f8"),  # fractions of the link
        ("end", "f8"),
        ("first", "i8"),  # milliseconds, both included
        ("last", "i8"),
        ("kmh", "f8"),  # of a typical week, its highest speed
        ("week", "i8"),  # where its speeds begin in `weeks`
        ("steps", "i8"),  # how many it has: 24 for every day, and 0 if it is no typical week
    ]
)


class SentSpeeds(NamedTuple):
    rows: Records = np.empty(0, SENT)
    latest: Ints = np.empty(0, np.int32)
    """For each link, one more than the index of its last row, or 0. `previous` continues the list."""
    weeks: Floats = np.empty(0, np.float32)


class LearnedPace(NamedTuple):
    """A link takes a car the map's time, times `of_link`, times `of_class`, times its present departure.

    Hours count from Monday 00:00 in the map's time zone. The floats are single.
    """

    of_link: Floats = np.empty((0, 0), np.float32)
    """Shape (links, periods). Empty while nothing is learned."""
    period: Ints = np.empty(0, np.int32)
    """Of each hour."""
    of_class: Floats = np.empty((0, HOURS_A_WEEK), np.float32)
    link_class: Ints = np.empty(0, np.uint8)
    present: Floats = np.empty(0, np.float32)
    """For each link. The departure is `1 + fade[step] * (present - 1)`, and 1 outside those steps."""
    fade: Floats = np.empty(0, np.float32)
    fade_start: int = 0
    """A multiple of `FADE_STEP_MS`."""


class Spread(NamedTuple):
    """Eight trips in ten take from `1 - early` to `1 + late` times their planned time."""

    early: float = 0.2
    late: float = 0.5


NO_SENT_SPEEDS = SentSpeeds()
NOTHING_LEARNED = LearnedPace()
