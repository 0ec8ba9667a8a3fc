"""Tables of positions: a fix to a row, or a trip to a row as in the Porto taxi data."""

import math
import re
from collections.abc import Iterator

from streamroute.errors import InputError
from streamroute.files import (
    MAX_TABLE_BYTES,
    Columns,
    Table,
    find_headings,
    has_header,
    parse_table,
    plain_heading,
    preview,
)
from streamroute.messages import decode
from streamroute_services.feeds.positions import traccar_csv
from streamroute_services.feeds.positions.columns import read_times, time_columns, vehicle_column
from streamroute_services.feeds.positions.fixes import KMH, KNOT, MPH, checked_fix
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source, stem, whole_text

_SPEEDS = {"speed_mps": 1, "speed_kmh": KMH, "speed_mph": MPH, "speed_knots": KNOT}
_FIX_COLUMNS: Columns = dict.fromkeys(["speed_mph", "speed"], ()) | {
    "lat": ["latitude", "lat_deg", "latitude_deg", "gps_lat", "position_latitude"],
    "lon": ["longitude", "lng", "long", "lon_deg", "longitude_deg", "gps_lon", "position_longitude"],
    "speed_mps": ["speed (m/s)"],
    "speed_kmh": ["speed_kph", "speed_kmph"],
    "speed_knots": ["speed_kn", "speed_kt", "speed_kts"],
    "heading_deg": ["heading", "bearing", "course", "cog", "bearing_deg", "course_deg"],
    "accuracy_m": ["accuracy", "acc", "horizontal_accuracy"],
    "valid": ["is_valid", "gps_valid", "fix_valid", "valid_fix", "position_valid", "validity"],
    "tags": [],
}
_PLACE = ["lat", "lon"]
# A and V are NMEA's marks. Spreadsheets translate TRUE and FALSE.
_VALID = {
    "",
    "true",
    "t",
    "yes",
    "y",
    "1",
    "1.0",
    "a",
    "valid",
    "ok",
    "wahr",
    "vrai",
    "verdadero",
    "verdadeiro",
}
_TRIP_COLUMNS: Columns = dict.fromkeys(["trip_id", "taxi_id", "timestamp", "missing_data", "polyline"], ())
_TRIP_STEP_S = 15
"""The data set's description gives this; its files do not."""


def holds_fixes(start: bytes) -> bool:
    text = preview(start)
    # A list of JSON strings could pass for a header.
    return not text.lstrip().startswith(("{", "[")) and has_header(
        text, _FIX_COLUMNS, required=["lat", "lon"]
    )


def holds_trips(start: bytes) -> bool:
    return has_header(preview(start), _TRIP_COLUMNS, required=list(_TRIP_COLUMNS))


def _table(source: Source, text: str, columns: Columns, required: list[str], request: ReadRequest) -> Table:
    table = parse_table(source.name, text, columns, required=required, time_style=request.time_style)
    if not len(table):
        request.warn(f"{source.name}: has no rows")
    return table


def _tell_notes(table: Table, request: ReadRequest) -> None:
    if table.notes:
        request.warn(f"{table.path}: {'; '.join(table.notes)}")


def read_fixes(source: Source, request: ReadRequest) -> Iterator[Update]:
    text = traccar_csv.with_even_rows(whole_text(source, request.warn, MAX_TABLE_BYTES))
    others = _other_headings(text)
    table = _table(source, text, {**_FIX_COLUMNS, **dict.fromkeys(others, ())}, _PLACE, request)
    if not len(table):
        return
    id_column = vehicle_column(table, others)
    stamps = time_columns(table, [heading for heading in others if heading != id_column])
    unused = [heading for heading in others if heading not in (id_column, *stamps)]
    table.notes.update(f"columns named {heading[:60]!r} ignored" for heading in unused)
    times = read_times(table, stamps) if stamps else None
    vehicles = table.texts(id_column) if id_column else [stem(source)] * len(table)
    if times is None and len(set(vehicles)) < len(table):
        raise InputError(
            f"{source.name}: has several fixes of one vehicle but no times; "
            "add a column named time, or one named id if each row is another vehicle"
            + (f"; it has {str(unused)[:200]}" if unused else "")
        )
    if times is None:
        table.notes["has no time column, so its fixes are taken as of now"] += 1
    if not id_column:
        _check_one_vehicle(table, unused, times or [])
        table.notes[f"has no id column, so all its fixes are of the vehicle {stem(source)!r}"] += 1
    speed_column, speed_unit = _speed_column(table, others)
    lats, lat_faults = _numbers(table, "lat")
    lons, lon_faults = _numbers(table, "lon")
    hints = [_hints(table, name) for name in (speed_column, "heading_deg", "accuracy_m")]
    _tell_notes(table, request)
    cells = zip(lats, lons, *hints, table.texts("valid"), table.texts("tags"), strict=True)
    for row, (lat, lon, speed, heading, accuracy, valid, tags) in enumerate(cells):
        time = times[row] if times else None
        try:
            if fault := lat_faults.get(row) or lon_faults.get(row) or (isinstance(time, InputError) and time):
                raise InputError(str(fault))
            if not vehicles[row]:
                raise InputError(f"the vehicle's column {id_column!r} is empty")
            if valid.lower() not in _VALID:
                raise InputError(f"the fix is marked as not valid ({valid[:60]!r})")
            yield checked_fix(
                vehicles[row],
                time,
                lat,
                lon,
                speed=speed,
                speed_unit=speed_unit,
                heading=heading,
                accuracy=accuracy,
                tags=[tag.strip() for tag in re.split("[,;|]", tags) if tag.strip()] if tags else None,
            )
        except InputError as error:
            request.report(str(table.error(row, str(error))))


def _other_headings(text: str) -> list[str]:
    """Those that may name the vehicle or the time, each once."""
    known = {plain_heading(name) for column, names in _FIX_COLUMNS.items() for name in (column, *names)}
    others = {plain_heading(name): name for name in find_headings(text, _FIX_COLUMNS, required=_PLACE)}
    return [heading for plain, heading in others.items() if plain and plain not in known]


def _check_one_vehicle(table: Table, unused: list[str], times: list[float | InputError]) -> None:
    """A column of names that differ at one moment tells vehicles apart."""
    moments = {time for time in times if isinstance(time, float)}
    for heading in unused:
        names = table.texts(heading)
        if all(any(map(str.isalpha, name)) for name in names):
            shared = {(time, name) for time, name in zip(times, names, strict=False) if time in moments}
            if len(shared) > len(moments):
                raise InputError(
                    f"{table.path}: has no vehicle column, but rows of one time differ in {heading[:60]!r}; "
                    "name the vehicles' column vehicle"
                )


def _speed_column(table: Table, others: list[str]) -> tuple[str, float]:
    for name, unit in _SPEEDS.items():
        if name in table:
            return name, unit
    if traccar_csv.is_export(others):
        return "speed", KNOT
    if "speed" in table:
        table.notes[f"speed has no unit and was not used; name it {' or '.join(_SPEEDS)}"] += 1
    return "speed_mps", 1


def _numbers(table: Table, column: str) -> tuple[list[float | None], dict[int, str]]:
    values, faults = table.numbers_or_faults(column)
    return [None if math.isnan(value) else value for value in values.tolist()], faults


def _hints(table: Table, column: str) -> list[float | None]:
    values, faults = _numbers(table, column)
    if faults:
        row, cause = next(iter(faults.items()))
        table.notes[f"line {table.lines[row]}: {cause}; cells taken as unknown: {len(faults):,}"] += 1
    return values


def read_trips(source: Source, request: ReadRequest) -> Iterator[Update]:
    text = whole_text(source, request.warn, MAX_TABLE_BYTES)
    table = _table(source, text, _TRIP_COLUMNS, list(_TRIP_COLUMNS), request)
    columns = table.texts("taxi_id"), table.flags("missing_data"), table.texts("polyline")
    trips = zip(read_times(table, ["timestamp"]), *columns, strict=True)
    _tell_notes(table, request)
    for row, (start, taxi, has_gaps, polyline) in enumerate(trips):
        try:
            if has_gaps or isinstance(start, InputError):
                raise InputError("the trip lacks its start or some fixes, so their times are unknown")
            yield from [
                checked_fix(taxi, start + step * _TRIP_STEP_S, lat, lon)
                for step, (lon, lat) in enumerate(_points(polyline))
            ]
        except InputError as error:
            request.report(str(table.error(row, str(error))))


def _points(polyline: str) -> list[list[object]]:
    points = decode(polyline)
    if not isinstance(points, list) or not all(isinstance(pair, list) and len(pair) == 2 for pair in points):
        raise InputError("POLYLINE is not a list of [longitude, latitude]")
    if not points:
        raise InputError("the trip has no fixes")
    return points
