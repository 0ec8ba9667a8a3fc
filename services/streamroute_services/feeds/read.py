"""From files of any known format to payloads for the engine or the bus."""

import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from streamroute.errors import InputError
from streamroute.files import UNSTATED, TimeStyle
from streamroute.messages import UpdateKind
from streamroute_services.feeds import (
    alerts,
    closures,
    forecasts,
    json_lines,
    positions,
    segment_speeds,
    unread,
)
from streamroute_services.feeds.area import Area
from streamroute_services.feeds.format import Format, singly
from streamroute_services.feeds.memory import Memory
from streamroute_services.feeds.notices import MapCheck
from streamroute_services.feeds.payloads import Payload, updates_in
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source, open_source, sheets_of

# The first match wins, so a provider's own JSON belongs above ours.
_FORMATS = [
    *forecasts.FORMATS,
    *closures.FORMATS,
    *alerts.FORMATS,
    *positions.FORMATS,
    Format("OSRM's segment speeds", "roads", segment_speeds.recognises, singly(segment_speeds.read)),
    closures.TABLE,
    Format("JSON Lines", None, json_lines.recognises, singly(json_lines.read)),
]


def read_updates(
    kind: UpdateKind,
    sources: Sequence[Path],
    *,
    area: Area | None,
    report: Callable[[str], None],
    warn: Callable[[str], None] | None = None,
    source_name: str | None = None,
    end: Callable[[], float] | None = None,
    time_style: TimeStyle = UNSTATED,
    memory: Memory | None = None,
    now_s: float | None = None,
    min_severity: str | None = None,
) -> Iterator[Payload]:
    """Yield payloads of at most `PAYLOAD_BYTES` each. The path `-` is standard input.

    `report` is told of input that was left out, and `warn` (by default `report` too) of input that
    deserves a look. Every file is recognised before the first payload; one that is not is an InputError.
    `end` gives the end of the updates that state none, as they are read.
    """
    memory = memory or Memory()
    memory.begin()
    now_s = time.time() if now_s is None else now_s
    request = ReadRequest(
        kind, area, source_name, report, warn or report, memory, now_s, min_severity, time_style
    )
    on_map = MapCheck(area)
    by_format: dict[Format, list[Source]] = {}
    for source in map(open_source, dict.fromkeys(sources)):
        if sheets := sheets_of(source):
            for sheet, file_format in _sheet_formats(sheets, request):
                by_format.setdefault(file_format, []).append(sheet)
        elif source.start:
            by_format.setdefault(_format_of(source, kind), []).append(source)
        else:
            request.warn(f"{source.name}: is empty")
    for file_format, files in by_format.items():
        for payload in file_format.read(files, request):
            if end is not None:
                _set_ends(updates_in(payload), end())
            if kind == "zones":
                for zone in updates_in(payload):
                    on_map.meets(zone)
            yield payload
    on_map.tell("zones that miss the map", request.warn)


def _set_ends(updates: list[Update], end_s: float) -> None:
    for update in updates:
        if "end" not in update and update.get("start", 0) < end_s:
            update["end"] = end_s


def _sheet_formats(sheets: list[Source], request: ReadRequest) -> list[tuple[Source, Format]]:
    """Workbooks often have notes or totals beside their data, so one sheet that fits is enough."""
    fitting = []
    faults = []
    for sheet in sheets:
        try:
            fitting.append((sheet, _format_of(sheet, request.kind)))
        except InputError as error:
            faults.append((sheet, error))
    if not fitting:
        raise faults[0][1]
    for sheet, _ in faults:
        request.warn(f"{sheet.name}: is no table of {request.kind}, so it was passed over")
    return fitting


def _format_of(source: Source, kind: UpdateKind) -> Format:
    if what := unread.never_read(source.start):
        raise InputError(f"{source.name}: {what}")
    # A table may look like several kinds, so the formats of the wanted kind are asked first.
    for candidate in sorted(_FORMATS[:-1], key=lambda known: known.only_kind != kind) + _FORMATS[-1:]:
        if candidate.recognises(source.start):
            if candidate.only_kind not in (None, kind):
                raise InputError(
                    f"{source.name}: is {candidate.name}, which holds {candidate.only_kind}, not {kind}"
                )
            return candidate
    found, advice = unread.describe(source.start)
    readable = " or ".join(known.name for known in _FORMATS if known.only_kind in (None, kind))
    raise InputError(f"{source.name}: {found}, but {kind} can be read only from {readable}{advice}")
