"""The map's own timed closures and turn bans, as barriers."""

from collections.abc import Hashable, Iterator
from functools import lru_cache

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.index import Profile
from streamroute.network import SPAN, closed_times, describe_schedule
from streamroute.weather import FOREVER
from streamroute.zones.barriers import ALWAYS, Barrier

_DAY_MS = 86_400_000
_DAYS_AHEAD = 16
_MOST_DAYS = 400


def days_around(first_ms: int, last_ms: int) -> range:
    """The days in which trips that set off between two times are taken to run."""
    first = first_ms // _DAY_MS - 1
    return range(first, min(max(first_ms, last_ms) // _DAY_MS + _DAYS_AHEAD, first + _MOST_DAYS))


def scheduled(profile: Profile, days: range) -> Iterator[Barrier]:
    """Outside these days, whatever has a schedule counts as closed."""
    links = {schedule: (own, np.full(len(own), -1)) for schedule, own in profile.timed_links.items()}
    turns = {schedule: (own[:, 1], own[:, 0]) for schedule, own in profile.timed_turns.items()}
    for schedule, (link, after) in [*links.items(), *turns.items()]:
        rows = _rows(link, after, _closed(schedule, profile.network.time_zone, days))
        yield Barrier(rows, {"cause": "schedule", "condition": describe_schedule(schedule)})


def closed_links(links: Ints) -> Barrier:
    """For good, and with no cause to name."""
    return Barrier(_rows(links, np.full(len(links), -1), np.array([ALWAYS])), {})


@lru_cache(4_096)
def _closed(schedule: Hashable, time_zone: str, days: range) -> Ints:
    first, last = days.start * _DAY_MS, days.stop * _DAY_MS - 1
    times = np.array(
        [(-FOREVER, first - 1), *closed_times(schedule, time_zone, first, last), (last + 1, FOREVER)]
    )
    is_apart = times[1:, 0] > times[:-1, 1] + 1
    return np.column_stack([times[np.append(True, is_apart), 0], times[np.append(is_apart, True), 1]])


def _rows(link: Ints, after: Ints, times: Ints) -> Records:
    """A turn is made at the very start of its link."""
    rows = np.zeros((len(times), len(link)), SPAN)
    rows["place"] = link >> 1
    rows["after"] = after
    rows["start"] = (after >= 0) & (link & 1 == 1)
    rows["end"] = (after < 0) | (link & 1 == 1)
    rows["blocks"] = 1 << (link & 1)
    rows["first"], rows["last"] = times.T[:, :, None]
    return rows.ravel()
