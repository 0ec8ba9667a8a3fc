"""Forecast tables: wide, with a column for each variable, or long, with `variable` and `value` columns."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamroute.arrays import Floats
from streamroute.errors import InputError
from streamroute.files import (
    PeriodRule,
    Table,
    has_header,
    parse_table,
    parse_times,
    plain_heading,
    preview,
    readings,
    zone_note,
)
from streamroute.messages import DEFAULT_UNITS
from streamroute_services.feeds.forecasts.periods import RUNNING_TOTALS, Period, assumed, periods_of
from streamroute_services.feeds.forecasts.plausible import possible_values
from streamroute_services.feeds.forecasts.sites import Place, SiteForecasts
from streamroute_services.feeds.forecasts.steps import Series, Statistic
from streamroute_services.feeds.forecasts.units import FALLING, in_default_unit, is_amount, known_unit
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source, naming, whole_text

_VARIABLES = {
    "wind_speed": ["wind", "wind_speed_10m", "wspd", "wind_spd", "ws", "si10"],
    "wind_gust": ["gust", "gusts", "wind_gusts", "wind_gusts_10m", "gust_speed", "wind_speed_of_gust"],
    "temperature": ["temp", "air_temperature", "air_temp", "temperature_2m", "t2m"],
    "precipitation": ["precip", "prcp", "rain", "rainfall", "precipitation_amount", "precipitation_rate"],
    "snowfall": ["snowfall_water_equivalent", "snowfall_rate"],
    "visibility": ["vis"],
}
_COLUMNS = _VARIABLES | {
    "lat": ["latitude"],
    "lon": ["longitude", "lng", "long"],
    "time": [
        *("valid_time", "valid", "valid_at", "timestamp", "datetime", "time_utc", "forecast_time"),
        *("start", "start_time", "valid_from", "period_start"),
    ],
    "date": ["day"],
    "end": ["end_time", "valid_to", "valid_until", "period_end"],
    "issued": ["issue_time", "issued_at", "reference_time", "init_time", "run_time"],
    "source": ["model", "provider"],
    "member": ["ensemble_member", "realization"],
    "variable": ["parameter", "param", "element", "var"],
    "value": [],
    "unit": ["units", "uom"],
}
_VARIABLE_NAMES = {
    plain_heading(name): variable for variable, others in _VARIABLES.items() for name in (variable, *others)
}
_UNKNOWN = {"na", "n/a", "#n/a", "nan", "null", "none", "-", "--"}
_STAND_INS = (-99, 999)
"""Numbers from these outwards are usual for "unknown"."""
_PLAIN_TIME_UNITS = {"utc", "gmt", "z", "iso8601", "iso 8601", "unixtime", "epoch", "s", "ms"}


def recognises(start: bytes) -> bool:
    text = preview(start)
    if "\0" in text or text.lstrip().startswith(("{", "<")):
        return False
    return any(
        has_header(text, _COLUMNS, required=[column, other], is_unit=known_unit)
        for column in ("variable", *_VARIABLES)
        for other in ("lat", "time")
    )


def read(source: Source, request: ReadRequest) -> Iterator[Update]:
    text = whole_text(source, request.warn)
    table = parse_table(
        source.name,
        text,
        _COLUMNS,
        required=["lat", "lon"],
        is_unit=known_unit,
        time_style=request.time_style,
    )
    with naming(source):
        updates = list(_forecasts(table, request).updates())
    for note in table.notes:
        request.warn(f"{source.name}: {note}")
    if not updates:
        request.report(f"{source.name}: has no rows for any of {', '.join(_VARIABLES)}")
    yield from updates


def _forecasts(table: Table, request: ReadRequest) -> SiteForecasts:
    lon, lat = table.numbers("lon"), table.numbers("lat")
    table.require(np.abs(lat) <= 90, "lat", "is not a latitude; are lat and lon swapped?")
    table.require(np.abs(lon) <= 360, "lon", "is not a longitude")
    places = list(zip(lon.tolist(), lat.tolist(), strict=True))
    starts = _times(table, "time", _time_texts(table))
    ends = _times(table, "end", table.texts("end")) if "end" in table else None
    if ends:
        table.require(np.greater(ends, starts), "end", "is not after the row's time")
    issued = _times(table, "issued", table.texts("issued")) if any(table.texts("issued")) else None
    sources = table.texts("source")
    members = table.texts("member")

    series: dict[tuple[Series, Place, bool], dict[Period, float]] = {}
    for variable, amount, rows, values in _readings(table):
        for row, value in zip(rows, values.tolist(), strict=True):
            source = request.source_name or unicodedata.normalize("NFC", sources[row]) or "csv"
            label = Series(source, issued[row] if issued else None, members[row] or None, variable)
            known = series.setdefault((label, places[row], amount), {})
            earlier = known.setdefault((starts[row], (ends or starts)[row]), value)
            if not np.isnan([earlier, value]).all() and earlier != value:
                raise table.error(
                    row,
                    f"{variable} has another value for this place and time in an earlier row; "
                    "tell them apart with a member, source or issued column, or with the time's offset",
                )

    sites = SiteForecasts(lambda warning: table.notes.update([warning]))
    for (label, place, amount), known in series.items():
        periods = sorted(known)
        values = np.array([known[period] for period in periods])
        statistic: Statistic = "total" if amount else "mean"
        if not ends:
            rule = _rule_for(table, label.variable, amount, request.time_style.period)
            if rule is None:
                statistic = "instant"
            else:
                issued_s = None if label.issued_s is None else int(label.issued_s)
                periods = periods_of([time for time, _ in periods], rule, issued_s)
                if periods[0][0] == periods[0][1]:
                    periods = periods[1:]
                    values = values[1:] - np.nan_to_num(values[0])
        sites.add(label, statistic, place, periods, values)
    return sites


def _rule_for(table: Table, variable: str, amount: bool, given: PeriodRule | None) -> PeriodRule | None:
    """The period of a row without an end, or None for an instant."""
    if variable not in (*FALLING, "wind_gust"):
        return None
    if given and (amount or given not in RUNNING_TOTALS):
        return given
    if variable == "wind_gust":
        table.notes["each gust was read as holding from its time; for maxima give --period step-before"] += 1
        return None
    if amount:
        table.notes[f"each {variable} amount {assumed('step-after')}, or with an end column"] += 1
    return "step-after"


def _time_texts(table: Table) -> list[str]:
    if "time" not in table and "date" not in table:
        others = "".join(f"; {note}" for note in table.notes if note.startswith("columns named"))
        raise InputError(f"the header lacks time, so give the column of times that name{others[:400]}")
    if "time" not in table and not any(":" in date or date.isdigit() for date in table.texts("date")):
        table.notes["there is a date but no time column, so each row was read as 00:00"] += 1
    return [
        f"{date} {time}".strip() if not time or re.match(r"\d\d?:", time) else time
        for date, time in zip(table.texts("date"), table.texts("time"), strict=True)
    ]


def _times(table: Table, column: str, texts: list[str]) -> list[int]:
    zone = table.units.get(column, "").lower()
    seconds = parse_times(texts, table.style_of(column))
    if zone not in ("utc", "gmt", "z") and (note := zone_note(texts, table.style_of(column))):
        if zone and zone not in _PLAIN_TIME_UNITS:
            raise InputError(f"the {column} heading says {zone!r}; give each time its offset, as in +01:00")
        table.notes[note] += 1
    return [round(time) for time in seconds]


def _readings(table: Table) -> Iterator[tuple[str, bool, Sequence[int], Floats]]:
    """Each variable, whether it is an amount, and its rows with their values in the default unit."""
    if "variable" not in table:
        for variable in filter(table.__contains__, _VARIABLES):
            unit = table.units.get(variable, "")
            if "unit" in table and not unit:
                raise InputError(f"a unit column needs a variable column; or write {variable} (UNIT) above")
            yield _converted(table, variable, unit, range(len(table)), cell_numbers(table, variable))
        return
    if "value" not in table:
        raise InputError("the header has variable, but lacks value")
    groups: dict[tuple[str, str], list[int]] = {}
    for row, (name, unit) in enumerate(zip(table.texts("variable"), table.texts("unit"), strict=True)):
        if known := _VARIABLE_NAMES.get(plain_heading(name)):
            groups.setdefault((known, unit or table.units.get("value", "")), []).append(row)
        else:
            table.notes[f"rows of the variable {name[:60]!r} ignored"] += 1
    wanted = {row for rows in groups.values() for row in rows}
    values = cell_numbers(table, "value", wanted.__contains__)
    for (variable, unit), rows in groups.items():
        yield _converted(table, variable, unit, rows, values[rows])


def cell_numbers(table: Table, column: str, is_wanted: Callable[[int], bool] = lambda _: True) -> Floats:
    """A cell that holds no number is unknown, and is noted. A column with no number at all is refused."""
    texts = [
        text if is_wanted(row) and text.lower() not in _UNKNOWN else ""
        for row, text in enumerate(table.texts(column))
    ]
    unreadable = {text for text in set(texts) if text and not readings(text)}
    if unreadable and set(texts) - unreadable - {""}:
        rows = [row for row, text in enumerate(texts) if text in unreadable]
        table.notes[
            f"line {table.lines[rows[0]]}: {column} {texts[rows[0]][:60]!r} is not a number. "
            f"Such cells read as unknown: {len(rows):,}"
        ] += 1
        texts = ["" if text in unreadable else text for text in texts]
    return replace(table, cells=table.cells | {column: texts}).numbers(column, optional=True)


def _converted(
    table: Table, variable: str, unit: str, rows: Sequence[int], values: Floats
) -> tuple[str, bool, Sequence[int], Floats]:
    if not unit:
        unit = DEFAULT_UNITS[variable]
        table.notes[f"{variable} has no unit, so it was read as {unit}"] += 1
    if variable == "snowfall":
        table.notes["snowfall was read as water equivalent, not as depth of snow"] += 1
    converted = in_default_unit(values, variable, unit)
    # With no possible value at all, the unit is wrong. Stand-ins become unknown later.
    is_given = (values > _STAND_INS[0]) & (values < _STAND_INS[1])
    if is_given.any() and np.isnan(possible_values(variable, converted)).all():
        at = int(is_given.argmax())
        raise table.error(
            rows[at],
            f"{variable} cannot be {values[at]:g} {unit}; check the unit, and leave unknown values empty",
        )
    return variable, is_amount(variable, unit), rows, converted
