"""Times as tables spell them.

A time without an offset is read in the user's time zone, else as UTC. A reader passes `zone_note` on to the
user. Unless the user says whether the day or the month comes first, the whole column decides that once.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Literal, NamedTuple, cast, get_args
from zoneinfo import ZoneInfo

from streamroute.errors import InputError

_LONGEST_TEXT = 80
# Smaller numbers are more likely a count, a spreadsheet's day number or 20240131 than a time before 1974.
_EPOCH_S = (1e8, 1e11)
_FIRST_SHORT_YEAR = 1970
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_NUMBER = re.compile(r"\d+([.,]\d+)?", re.ASCII)
_COMPACT = re.compile(r"(19[7-9]\d|2[01]\d\d)(\d\d)(\d\d)(?:(\d\d)(\d\d)(\d\d)?)?")
_DATE_AND_HOUR = re.compile(r"20[0-3]\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-3])")
# Python would take a date's offset for its time of day, and the 30 of 12.30 for a part of a second.
_MISREAD_AS_ISO = re.compile(r"\d{4}-?\d\d-?\d\d([+-]|.\d\d(:?\d\d)?[.,])")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_CLOCK = re.compile(
    r"(?:t|,? +(?:at )?)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(z|utc|gmt)? ?(?:([+-])(\d\d?):?([0-5]\d)?)?$"
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])")


PeriodRule = Literal["step-before", "step-after", "hour-before", "since-start", "since-midnight"]


class TimeStyle(NamedTuple):
    """What the user says about times that leave it open."""

    zone: tzinfo | None = None
    day_first: bool | None = None
    period: PeriodRule | None = None
    """What a forecast's amount or maximum covers, if it has only one time."""


UNSTATED = TimeStyle()


def time_style(zone: str | None, date_order: str | None, period: str | None = None) -> TimeStyle:
    """From the flags `--table-timezone`, `--date-order` and `--period`."""
    if date_order not in (None, "dmy", "mdy"):
        raise InputError("--date-order is dmy or mdy")
    if period not in (None, *get_args(PeriodRule)):
        raise InputError(f"--period is one of {', '.join(get_args(PeriodRule))}")
    day_first = date_order == "dmy" if date_order else None
    return TimeStyle(None if zone is None else _zone(zone), day_first, cast(PeriodRule | None, period))


def parse_times(texts: Sequence[str], style: TimeStyle = UNSTATED) -> list[float]:
    """Epoch seconds of a column of epoch seconds or milliseconds, ISO 8601 times or other written dates."""
    seconds = {
        text: moment.replace(tzinfo=moment.tzinfo or style.zone or UTC).timestamp()
        for text, moment in _moments(texts, style)
    }
    return [seconds[text] for text in texts]


def zone_note(texts: Sequence[str], style: TimeStyle = UNSTATED) -> str | None:
    """What to tell the user if a column that `parse_times` accepts has times whose offset is in doubt."""
    for text, moment in _moments(texts, style):
        if moment.tzinfo is not None:
            continue
        if style.zone is None:
            return (
                f"times such as {text.strip()!r} have no offset, so they were read as UTC; "
                "add one, as in +01:00, or give --table-timezone"
            )
        if style.zone.utcoffset(moment) != style.zone.utcoffset(moment.replace(fold=1)):
            return f"the clocks change at {text.strip()!r}, so it was read with the offset before the change"
    return None


def _zone(name: str) -> tzinfo:
    with suppress(ValueError, KeyError, OSError):
        if name.startswith(("+", "-")):
            return datetime.strptime(name, "%z").tzinfo or UTC
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    raise InputError(
        f"--table-timezone: {name[:_LONGEST_TEXT]!r} is neither a zone like Europe/Lisbon "
        "nor an offset like +01:00"
    )


def _moments(texts: Sequence[str], style: TimeStyle) -> Iterator[tuple[str, datetime]]:
    plain = {text: _WEEKDAY.sub("", " ".join(text.lower().split())) for text in dict.fromkeys(texts)}
    numbers = list(filter(str.isdigit, plain.values()))
    if numbers and all(map(_DATE_AND_HOUR.fullmatch, numbers)):
        raise InputError(
            f"time {numbers[0]!r} could be a date and hour, or seconds since 1970; "
            "write it as 2026-01-31T14:00:00Z"
        )
    day_first = style.day_first
    if day_first is None:
        day_first = _day_comes_first(plain)
    return ((text, _moment(text, plain[text], day_first)) for text in plain)


def _day_comes_first(plain: dict[str, str]) -> bool:
    matches = {text.strip(): found for text in plain if (found := _YEAR_LAST.match(plain[text]))}
    dates = [(int(found[1]), int(found[3]), text) for text, found in matches.items()]
    day_first = next((text for first, second, text in dates if first > 12 >= second), None)
    month_first = next((text for first, second, text in dates if second > 12 >= first), None)
    if day_first and month_first:
        raise InputError(
            f"time {day_first[:_LONGEST_TEXT]!r} has the day first, "
            f"but {month_first[:_LONGEST_TEXT]!r} the month; write dates as YYYY-MM-DD"
        )
    if not day_first and not month_first:
        for first, second, text in dates:
            # Where dates are written with dots, the day comes first.
            if first != second and max(first, second) <= 12 and matches[text][2] != ".":
                raise InputError(
                    f"time {text[:_LONGEST_TEXT]!r} could have the day or the month first, "
                    "and no other row settles it; write dates as YYYY-MM-DD, or give --date-order"
                )
    return not month_first


def _moment(text: str, plain: str, day_first: bool) -> datetime:
    if len(text) <= _LONGEST_TEXT:
        with suppress(ValueError, OverflowError):
            if _NUMBER.fullmatch(plain):
                return _from_number(plain)
            if not _MISREAD_AS_ISO.match(plain):
                with suppress(ValueError):
                    return datetime.fromisoformat(plain.upper())
            return _from_words(plain, day_first)
    raise InputError(
        f"time {text[:_LONGEST_TEXT]!r} cannot be read; "
        "write it as 2026-01-31T14:00:00Z, or in seconds since 1970"
    )


def _from_number(text: str) -> datetime:
    # As milliseconds, twelve digits that begin with a year would fall in 1976.
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second = map(int, compact.groups("0"))
        return datetime(year, month, day, hour, minute, second)
    number = float(text.replace(",", "."))
    for seconds in (number, number / 1000):
        if _EPOCH_S[0] <= seconds < _EPOCH_S[1]:
            return datetime.fromtimestamp(seconds, UTC)
    raise ValueError(text)


def _from_words(text: str, day_first: bool) -> datetime:
    clock = _CLOCK.search(text)
    if clock is None:
        return _date(text, day_first)
    hours, minutes, seconds, half, utc, sign, offset_hours, offset_minutes = clock.groups("")
    hour = int(hours)
    minute = int(minutes)
    second = float(seconds.replace(",", ".") or 0)
    if (hour, minute, second) > (24, 0, 0) or minute > 59 or second >= 61 or (half and hour > 12):
        raise ValueError(text)
    if half:
        hour = hour % 12 + 12 * (half == "p")
    moment = _date(text[: clock.start()], day_first) + timedelta(hours=hour, minutes=minute, seconds=second)
    offset = timedelta(hours=int(offset_hours or 0), minutes=int(offset_minutes or 0))
    return moment.replace(tzinfo=timezone(-offset if sign == "-" else offset)) if utc or sign else moment


def _date(text: str, day_first: bool) -> datetime:
    first, second, year = re.split(r"[-/., ]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text).strip(". "))
    if len(first) == 4 and first.isdigit():
        return datetime(int(first), _MONTHS.get(second) or int(second), int(year))
    if first in _MONTHS:
        month = _MONTHS[first]
        day = int(second)
    elif second in _MONTHS:
        month = _MONTHS[second]
        day = int(first)
    elif _YEAR_LAST.fullmatch(text):
        month, day = (int(second), int(first)) if day_first else (int(first), int(second))
    else:
        raise ValueError(text)
    if len(year) not in (2, 4):
        raise ValueError(text)
    full_year = int(year) if len(year) == 4 else _FIRST_SHORT_YEAR + (int(year) - _FIRST_SHORT_YEAR) % 100
    return datetime(full_year, month, day)
