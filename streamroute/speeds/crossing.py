"""How long a link takes, at the speed in force at each moment and place on it.

A *pace* is the milliseconds that the whole link would take at one speed. Paces are constant in steps
of time and a crossing integrates over them, so entering later never leaves sooner.
"""

from functools import cache
from typing import Any

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.kernel import helper, inline, kernel
from streamroute.network import UNREACHABLE
from streamroute.pointers import callback, pointer, record_at, within
from streamroute.speeds.tables import FADE_STEP_MS, HOURS_A_WEEK, SENT
from streamroute.weather import CHECK, CLEAR, FOREVER, breaks_at, slot_of, step_at, step_span, verdict

ADDRESSES = (
    *("link_duration", "car_duration", "link_tail", "length", "road_leaf", "clock_changes", "clock_offsets"),
    *("sent", "latest", "weeks"),
    *("of_link", "period", "of_class", "link_class", "present", "fade", "least_of_class"),
    *("slowdowns", "factors"),
)
SIZES = "links", "clock_settings", "sent_rows", "week_values", "periods", "fade_steps", "slowdown_count"
TIMES = np.dtype(
    [(name, "i8") for name in (*ADDRESSES, *SIZES, "fade_start", "drive_time", "latest_start")]
    + [("top_kmh", "f8")]
)
"""All that one query knows of speeds, with the addresses of its arrays and of the `entry_points`."""

_HOUR_MS = 3_600_000
_DAY_MS = 24 * _HOUR_MS
_WEEK_MS = 7 * _DAY_MS
_EPOCH_IN_WEEK_MS = 3 * _DAY_MS  # it was a Thursday
_MS_PER_DM_AT_1_KMH = 360.0
_NEVER_MS = 2.0**36
_SENT_BYTES = SENT.itemsize
_CHECK_BYTES = CHECK.itemsize


@inline
def _of_link(times: Records, address: int, link: int) -> int:
    return pointer(address, np.int32)[within(link, times["links"])]


@inline
def _at_speed(times: Records, link: int, kmh: float) -> float:
    return _MS_PER_DM_AT_1_KMH * _of_link(times, times["length"], link >> 1) / min(kmh, times["top_kmh"])


@inline
def _time_of_week(times: Records, time: int) -> tuple[int, int]:
    """By the local clock, and when that clock is next set."""
    changes = pointer(times["clock_changes"], np.int64)
    index = 0
    while changes[within(index, times["clock_settings"])] <= time:
        index += 1
    local = time + pointer(times["clock_offsets"], np.int64)[index]
    return (local + _EPOCH_IN_WEEK_MS) % _WEEK_MS, changes[index]


@inline
def _typical(times: Records, row: Records, time: int) -> tuple[float, int]:
    """The speed, and the first moment when it may be another."""
    in_week, until = _time_of_week(times, time)
    step_ms = _HOUR_MS if row["steps"] == 24 else _WEEK_MS // row["steps"]
    index = within(row["week"] + in_week // step_ms % row["steps"], times["week_values"])
    return pointer(times["weeks"], np.float32)[index], min(until, time + step_ms - in_week % step_ms)


@inline
def _as_learned(times: Records, link: int, factor: float) -> float:
    """The factor is a car's. A slower type gains what a car gains, and is never ahead of the traffic."""
    own = _of_link(times, times["link_duration"], link) * min(factor, 1.0)
    pace = max(_of_link(times, times["car_duration"], link) * factor, own)
    return max(pace, _at_speed(times, link, np.inf))


@inline
def _learned(times: Records, link: int, time: int) -> tuple[float, int]:
    in_week, until = _time_of_week(times, time)
    hour = in_week // _HOUR_MS
    until = min(until, time + _HOUR_MS - in_week % _HOUR_MS)
    period = pointer(times["period"], np.int32)[hour]
    factor = np.float64(pointer(times["of_link"], np.float32)[link * times["periods"] + period])
    link_class = np.int64(pointer(times["link_class"], np.uint8)[within(link, times["links"])])
    factor *= pointer(times["of_class"], np.float32)[link_class * HOURS_A_WEEK + hour]
    step = (time - times["fade_start"]) // FADE_STEP_MS
    if step < 0:
        until = min(until, times["fade_start"])
    elif step < times["fade_steps"]:
        present = np.float64(pointer(times["present"], np.float32)[link])
        factor *= 1 + pointer(times["fade"], np.float32)[step] * (present - 1)
        until = min(until, times["fade_start"] + (step + 1) * FADE_STEP_MS)
    return _as_learned(times, link, factor), until


@inline
def _slowdown(times: Records, link: int, time: int) -> tuple[float, int]:
    lowest = 1.0
    until = FOREVER
    for index in range(times["slowdown_count"]):
        check = record_at(times["slowdowns"] + index * _CHECK_BYTES, CHECK)
        factor = pointer(times["factors"], np.float64)[index]
        if factor < lowest:
            step = step_at(check, time)
            slot = slot_of(check, step)
            until = min(until, step_span(check, step)[1] + 1)
            if verdict(check, _of_link(times, times["road_leaf"], link >> 1), slot) != CLEAR and (
                breaks_at(check, _of_link(times, times["link_tail"], link), slot)
                or breaks_at(check, _of_link(times, times["link_tail"], link ^ 1), slot)
            ):
                lowest = factor
    return lowest, until


@inline
def _pace(times: Records, link: int, along: float, time: int) -> tuple[float, float, int]:
    """Also up to which fraction it holds, whatever the time, and the first moment when it may not."""
    sent = typical = np.inf
    bound = 1.0
    until = FOREVER
    index = _of_link(times, times["latest"], link) if times["sent_rows"] else 0
    while index:
        row = record_at(times["sent"] + within(index - 1, times["sent_rows"]) * _SENT_BYTES, SENT)
        index = row["previous"]
        if along < row["start"]:
            bound = min(bound, row["start"])
        elif along < row["end"]:
            bound = min(bound, row["end"])
            if time < row["first"]:
                until = min(until, row["first"])
            elif time <= row["last"]:
                until = min(until, row["last"] + 1)
                if row["steps"]:
                    kmh, changes = _typical(times, row, time)
                    typical = min(typical, kmh)
                    until = min(until, changes)
                else:
                    sent = min(sent, row["kmh"])
    if min(sent, typical) < np.inf:
        pace = _at_speed(times, link, sent if sent < np.inf else typical)
    elif times["periods"]:
        pace, changes = _learned(times, link, time)
        until = min(until, changes)
    else:
        pace = np.float64(_of_link(times, times["link_duration"], link))
    factor, changes = _slowdown(times, link, time)
    return pace / factor, bound, min(until, changes)


@helper
def drive_time(times: Records, link: int, start: float, end: float, time: int) -> int:
    """Between two fractions of a link, setting off at `time`."""
    along = start
    spent = 0.0
    moment = time
    while along < end and spent < _NEVER_MS:
        pace, bound, until = _pace(times, link, along, moment)
        stop = min(bound, end)
        if spent + (stop - along) * pace <= until - time:
            spent += (stop - along) * pace
            along = stop
            moment = time + int(min(spent, _NEVER_MS))
        else:
            along += (until - time - spent) / pace
            spent = np.float64(until - time)
            moment = until
    return int(np.rint(min(spent, _NEVER_MS)))


@helper
def latest_start(times: Records, link: int, start: float, end: float, arrival: int) -> int:
    """The last moment to set off and be at `end` by `arrival`."""
    low = high = arrival - drive_time(times, link, start, end, arrival - 1)
    stride = 1
    while low + drive_time(times, link, start, end, low) > arrival:
        high = low
        low -= stride
        stride *= 8
    if low == high:
        high += 1
        while high + drive_time(times, link, start, end, high) <= arrival:
            low = high
            high += stride
            stride *= 8
    while high - low > 1:
        middle = (low + high) >> 1
        if middle + drive_time(times, link, start, end, middle) <= arrival:
            low = middle
        else:
            high = middle
    return low


def _drive_time_at(address: int, link: int, start: float, end: float, time: int) -> int:
    return drive_time(record_at(address, TIMES), link, start, end, time)


def _latest_start_at(address: int, link: int, start: float, end: float, arrival: int) -> int:
    return latest_start(record_at(address, TIMES), link, start, end, arrival)


@cache
def entry_points() -> dict[str, Any]:
    signature = "int64(int64, int64, float64, float64, int64)"
    return {
        "drive_time": callback(_drive_time_at, signature),
        "latest_start": callback(_latest_start_at, signature),
    }


@inline
def _least_pace_ever(times: Records, link: int, along: float, since: int) -> float:
    pace = np.inf
    is_always_sent = False
    index = _of_link(times, times["latest"], link) if times["sent_rows"] else 0
    while index:
        row = record_at(times["sent"] + within(index - 1, times["sent_rows"]) * _SENT_BYTES, SENT)
        index = row["previous"]
        if row["start"] <= along < row["end"] and row["last"] >= since:
            # A week's speeds are single, and may have been rounded up.
            pace = min(pace, _at_speed(times, link, max(row["kmh"], np.float64(np.float32(row["kmh"])))))
            is_always_sent |= row["first"] <= since and row["last"] >= FOREVER
    if is_always_sent:
        return pace
    if not times["periods"]:
        return min(pace, _of_link(times, times["link_duration"], link))
    factor = np.inf
    for period in range(times["periods"]):
        factor = min(factor, pointer(times["of_link"], np.float32)[link * times["periods"] + period])
    factor *= pointer(times["least_of_class"], np.float32)[pointer(times["link_class"], np.uint8)[link]]
    if times["fade_steps"]:
        factor *= min(pointer(times["present"], np.float32)[link], 1.0)
    return min(pace, _as_learned(times, link, factor))


@helper
def least_time(
    times: Records, link: int, start: float, end: float, period: tuple[int, int]
) -> tuple[int, int, bool]:
    """No crossing within a period takes less. Also the least pace on the way, and whether none changes."""
    along = start
    total = 0.0
    best = np.inf
    is_steady = period[1] < FOREVER
    while along < end:
        least, bound, until = _pace(times, link, along, period[0])
        if period[1] >= FOREVER:
            least = _least_pace_ever(times, link, along, period[0])
        while until <= period[1] < FOREVER:
            pace, _, until = _pace(times, link, along, until)
            is_steady &= pace == least
            least = min(least, pace)
        total += (min(bound, end) - along) * least
        best = min(best, least)
        along = bound
    return int(np.rint(min(total, UNREACHABLE // 2))), int(min(best, UNREACHABLE // 2)), is_steady


@kernel
def least_times(times: Records, period: tuple[int, int], at_best_pace: bool, found: Ints) -> bool:
    """Of every link; negative where it is closed. Return whether none changes."""
    row = times[0]
    are_steady = True
    for link in range(len(found)):
        found[link] = _of_link(row, row["link_duration"], link)
        if found[link] >= 0:
            least, best, is_steady = least_time(row, link, 0.0, 1.0, period)
            found[link] = best if at_best_pace else least
            are_steady &= is_steady
    return are_steady


@kernel
def lower_steps(times: Records, steps: Records, period: tuple[int, int]) -> None:
    """Give each its least duration in the period."""
    for step in steps:
        if step["link"] >= 0:
            step["duration"] = (
                step["turn"] + least_time(times[0], step["link"], step["start"], step["end"], period)[0]
            )


@kernel
def mark_ever_broken(checks: Records, found: Ints) -> None:
    """Whether each check may be broken somewhere, at some time."""
    for index, check in enumerate(checks):
        found[index] = False
        for step in range(check["slots"]):
            found[index] |= verdict(check, 0, slot_of(check, step)) != CLEAR
