"""Finds a position table's vehicle and time: by their headings, else by their cells."""

import re
from collections.abc import Iterable
from contextlib import suppress

from streamroute.errors import InputError
from streamroute.files import Table, TimeStyle, parse_times, plain_heading, zone_note

# Where a table has several, the first counts: beside a vehicle column, `id` numbers the rows.
_VEHICLES = re.compile(
    r"(vehicleid)|(vehicle)|(deviceid)|(device)|(trackerid)|(taxiid)|(unitid)|(imei)|(uniqueid)"
    r"|((?:vehicle|device|tracker|unit|asset|truck|van|car|bus|taxi|object|fleet)"
    r"(?:name|id|no|nr|num|number|label|code|ref|reg|registration)|asset|truck|van|car|bus|taxi|tracker)"
    r"|((?:licen[cs]e|number)?plate(?:no|number)?|reg(?:istration)?(?:no|number)?|vrn|vin|callsign)"
    r"|(fahrzeug|kennzeichen|v[eé]hicule|immatriculation|veh[ií]culo|ve[ií]culo|viatura|matr[ií]cula|veicolo)"
)
_PERHAPS_VEHICLES = re.compile(r"(unit)|(name|label)|(driver(?:name|id)?)")
_TIMES = re.compile(
    r"(fixtime)|(timestamp)|(datetime)|(recordedat)|(tst)|(time)"
    r"|((?:gps|fix|position|location)(?:date)?(?:time|timestamp))"
    r"|((?:device|event|report|local)(?:date)?(?:time|timestamp)|dateandtime|ts|epoch|unixtime)"
    r"|(last(?:update|updated|seen|report|reported|fix|position)(?:at|time)?|updated(?:at)?)"
    r"|((?:gps|fix)?date|day)"
)
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")
_ZONE_OR_UNIT = re.compile(r"^utc|(?:utc|gmt|local|ms)$")
_NO_ZONE = re.compile(r"|utc|gmt|z|local(time)?|iso(8601)?|unix(time)?|epoch|m?s|seconds|[ymdhs]{4,}")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?(z|utc|[+-][\d:]+)?", re.IGNORECASE)
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,9}\1\d{2,4}")
_EPOCH = re.compile(r"1[2-9]\d{8}(\d{3}|\.\d+)?")
_SAMPLED_CELLS = 20


def vehicle_column(table: Table, headings: list[str]) -> str | None:
    """Notes what it had to assume."""
    named = _best(_VEHICLES, headings)
    own_id = next((heading for heading in headings if plain_heading(heading) == "id"), None)
    ids = table.texts(own_id) if own_id else []
    numbers_rows = all(map(str.isdigit, ids)) and len(set(ids)) == len(ids)
    if named and (numbers_rows or _rank(_VEHICLES, named) <= _rank(_VEHICLES, "imei")):
        return named
    perhaps = _best(_PERHAPS_VEHICLES, [heading for heading in headings if all(table.texts(heading))])
    if perhaps and (not own_id or (numbers_rows and len(set(table.texts(perhaps))) < len(table))):
        table.notes[f"the column {perhaps[:60]!r} was taken for the vehicle"] += 1
        return perhaps
    return own_id


def time_columns(table: Table, headings: list[str]) -> list[str]:
    """No column, one with whole times, or one of days and one of clocks."""
    first = _best(_TIMES, headings) or _only(table, [h for h in headings if _holds_dates(table, h)])
    clocks = [heading for heading in headings if _holds_clocks(table, heading)]
    if first is None:
        if clocks:
            raise InputError(f"{table.path}: the column {clocks[0][:60]!r} has no dates; add one named date")
        return []
    if first in clocks:
        days = [heading for heading in headings if _holds_dates(table, heading)]
        day = _best(_TIMES, days) or _only(table, days)
        return [day, first] if day else [first]
    lacks_clocks = all(":" not in text and not text.isdigit() for text in _sample(table, first))
    clock = (_best(_TIMES, clocks) or _only(table, clocks)) if lacks_clocks else None
    return [first, clock] if clock else [first]


def read_times(table: Table, columns: list[str]) -> list[float | InputError]:
    """A row's time, or why it has none. A column that cannot be read at all is refused."""
    texts = table.texts(columns[-1])
    if len(columns) == 2:
        texts = [
            f"{re.sub(r'[T ]00:00(:00)?$', '', day)} {clock}" if ":" in clock[:3] else clock
            for day, clock in zip(table.texts(columns[0]), texts, strict=True)
        ]
    style = table.style_of(*columns)
    filled = [text for text in dict.fromkeys(texts) if text]
    faults = {"": InputError("has no time")}
    try:
        try:
            seconds = parse_times(filled, style)
        except InputError:
            faults |= {text: fault for text in filled if (fault := _time_fault(text))}
            filled = [text for text in filled if text not in faults]
            if not filled:
                raise
            seconds = parse_times(filled, style)
    except InputError as error:
        raise InputError(f"{table.path}, column {columns[-1]}: {error}") from None
    if note := zone_note(filled, style):
        zone = unit_of(columns[-1])
        if style.zone is None and not _NO_ZONE.fullmatch(plain_heading(zone)):
            raise InputError(f"{table.path}: the time's heading says {zone[:60]!r}; give --table-timezone")
        table.notes[note] += 1
    known: dict[str, float | InputError] = {**faults, **dict(zip(filled, seconds, strict=True))}
    return [known[text] for text in texts]


def unit_of(heading: str) -> str:
    found = _BRACKETS.search(heading)
    return found[1].strip() if found else ""


def names_a_time(key: str) -> bool:
    return _rank(_TIMES, key) > 0


def is_date(text: str) -> bool:
    is_number = re.fullmatch(r"[\d.,]+", text) and not _DATE.fullmatch(text)
    return bool(_EPOCH.fullmatch(text)) if is_number else _time_fault(text) is None


def _rank(names: re.Pattern[str], heading: str) -> int:
    """From 1 for the best name; 0 for none."""
    stem = plain_heading(_BRACKETS.sub("", heading))
    found = names.fullmatch(stem) or names.fullmatch(_ZONE_OR_UNIT.sub("", stem))
    return (found and found.lastindex) or 0


def _best(names: re.Pattern[str], headings: Iterable[str]) -> str | None:
    return min(
        (heading for heading in headings if _rank(names, heading)),
        key=lambda heading: (_rank(names, heading), "utc" not in heading.lower()),
        default=None,
    )


def _only(table: Table, candidates: list[str]) -> str | None:
    if len(candidates) > 1:
        raise InputError(
            f"{table.path}: any of the columns {str(candidates)[:200]} could hold the fixes' times; "
            "name the right one time"
        )
    for heading in candidates:
        table.notes[f"the column {heading[:60]!r} was taken for the fixes' times"] += 1
    return next(iter(candidates), None)


def _sample(table: Table, heading: str) -> list[str]:
    return list(filter(None, table.texts(heading)))[:_SAMPLED_CELLS]


def _holds_clocks(table: Table, heading: str) -> bool:
    sample = _sample(table, heading)
    return 2 * sum(bool(_CLOCK.fullmatch(text)) for text in sample) > len(sample)


def _holds_dates(table: Table, heading: str) -> bool:
    sample = _sample(table, heading)
    return 2 * sum(map(is_date, sample)) > len(sample)


def _time_fault(text: str) -> InputError | None:
    with suppress(InputError):
        parse_times([text], TimeStyle(day_first=False))
        return None
    try:
        parse_times([text], TimeStyle(day_first=True))
    except InputError as error:
        return error
    return None
