"""Tables of positions: a fix to a row, or a trip to a row as in the Porto taxi data."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from streamroute.errors import InputError
from streamroute.files import Columns, Table, has_header, parse_times, preview, read_table, zone_note
from streamroute.messages import decode
from streamroute_services.feeds.documents import stem, whole_bytes
from streamroute_services.feeds.payloads import gather
from streamroute_services.feeds.positions.fixes import KMH, KNOT, MPH, checked_fix
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source

# Where a table has several, the first counts: beside a vehicle column, `id` numbers the rows.
_IDS = ("vehicle_id", "vehicle", "device_id", "device", "tracker_id", "taxi_id", "unit_id", "imei", "id")
_TIMES = ("fix_time", "timestamp", "datetime", "time_utc", "recorded_at", "tst", "time", "date")
_SPEEDS = {"speed_mps": 1, "speed_kmh": KMH, "speed_mph": MPH, "speed_knots": KNOT}
_FIX_COLUMNS: Columns = dict.fromkeys([*_IDS, *_TIMES, "speed_mph", "speed"], ()) | {
    "lat": ["latitude", "lat_deg", "latitude_deg", "gps_lat", "position_latitude"],
    "lon": ["longitude", "lng", "long", "lon_deg", "longitude_deg", "gps_lon", "position_longitude"],
    "speed_mps": ["speed (m/s)"],
    "speed_kmh": ["speed_kph", "speed_kmph"],
    "speed_knots": ["speed_kn", "speed_kt", "speed_kts"],
    "heading_deg": ["heading", "bearing", "course", "cog", "bearing_deg", "course_deg"],
    "accuracy_m": ["accuracy", "acc", "horizontal_accuracy"],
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


def read_fixes(sources: Sequence[Source], request: ReadRequest) -> Iterator[list[Update]]:
    for source in sources:
        yield from gather(_fixes(source, _table(source, _FIX_COLUMNS, ["lat", "lon"], request), request))


def read_trips(sources: Sequence[Source], request: ReadRequest) -> Iterator[list[Update]]:
    for source in sources:
        yield from gather(_trip_fixes(_table(source, _TRIP_COLUMNS, list(_TRIP_COLUMNS), request), request))


def _table(source: Source, columns: Columns, required: list[str], request: ReadRequest) -> Table:
    if Path(source.name).is_file():
        table = read_table(Path(source.name), columns, required=required)
    else:
        with TemporaryDirectory() as folder:
            copy = Path(folder, "piped table")
            copy.write_bytes(whole_bytes(source))
            table = read_table(copy, columns, required=required)
    if table.notes:
        request.warn(f"{source.name}: {'; '.join(table.notes)}")
    if not len(table):
        request.warn(f"{source.name}: has no rows")
    return table


def _fixes(source: Source, table: Table, request: ReadRequest) -> Iterator[Update]:
    id_column = next((name for name in _IDS if name in table), None)
    vehicles = table.texts(id_column) if id_column else [stem(source)] * len(table)
    times = _times(table, request)
    if times is None and len(set(vehicles)) < len(table):
        raise InputError(
            f"{source.name}: has several fixes of one vehicle but no times; "
            "add a column named time, or one named id if each row is another vehicle"
        )
    if not id_column:
        request.warn(f"{source.name}: has no id column, so all its fixes are of the vehicle {stem(source)!r}")
    speed_column = next((name for name in _SPEEDS if name in table), "speed_mps")
    if "speed" in table and speed_column not in table:
        request.warn(f"{source.name}: speed has no unit and was not used; name it {' or '.join(_SPEEDS)}")
    columns = [_numbers(table, name) for name in ("lat", "lon", speed_column, "heading_deg", "accuracy_m")]
    for row, (lat, lon, speed, heading, accuracy) in enumerate(zip(*columns, strict=True)):
        try:
            if times and times[row] is None:
                raise InputError("has no time")
            yield checked_fix(
                vehicles[row],
                times[row] if times else None,
                lat,
                lon,
                speed=speed,
                speed_unit=_SPEEDS[speed_column],
                heading=heading,
                accuracy=accuracy,
            )
        except InputError as error:
            request.report(str(table.error(row, str(error))))


def _numbers(table: Table, column: str) -> list[float | None]:
    return [None if math.isnan(value) else value for value in table.numbers(column, optional=True).tolist()]


def _times(table: Table, request: ReadRequest) -> list[float | None] | None:
    column = next((name for name in _TIMES if name in table), None)
    if column is None:
        return None
    texts = table.texts(column)
    if column == "time" and "date" in table:
        days_and_clocks = zip(table.texts("date"), texts, strict=True)
        texts = [f"{day} {clock}" if ":" in clock[:3] else clock for day, clock in days_and_clocks]
    filled = [text for text in texts if text]
    try:
        seconds = dict(zip(filled, parse_times(filled), strict=True))
    except InputError as error:
        raise InputError(f"{table.path}, column {column}: {error}") from None
    if column != "time_utc" and (note := zone_note(filled)):
        request.warn(f"{table.path}: {note}")
    return [seconds.get(text) for text in texts]


def _trip_fixes(table: Table, request: ReadRequest) -> Iterator[Update]:
    columns = table.texts("taxi_id"), table.flags("missing_data"), table.texts("polyline")
    trips = zip(_times(table, request) or [], *columns, strict=True)
    for row, (start, taxi, has_gaps, polyline) in enumerate(trips):
        try:
            if has_gaps or start is None:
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
