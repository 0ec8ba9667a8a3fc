"""From files of any known format to payloads for the engine or the bus."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from streamroute.errors import InputError
from streamroute.files import UNSTATED, TimeStyle, preview
from streamroute.messages import UpdateKind, brief
from streamroute_services.feeds import alerts, forecasts, json_lines, positions, segment_speeds
from streamroute_services.feeds.area import Area
from streamroute_services.feeds.format import Format, Payload
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source, open_source

# The first match wins, so a provider's own JSON belongs above ours.
_FORMATS = [
    *forecasts.FORMATS,
    *alerts.FORMATS,
    *positions.FORMATS,
    Format("OSRM's segment speeds", "roads", segment_speeds.recognises, segment_speeds.read),
    Format("JSON Lines", None, json_lines.recognises, json_lines.read),
]
_UNREAD_SIGNATURES = {
    b"PK\x03\x04": "a zip archive",
    b"BUFR": "BUFR",
    b"<": "XML or HTML",
}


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
) -> Iterator[Payload]:
    """Yield payloads of at most `PAYLOAD_BYTES` each. The path `-` is standard input.

    `report` is told of input that was left out, and `warn` (by default `report` too) of input that
    deserves a look. Every file is recognised before the first payload; one that is not is an InputError.
    `end` gives the end of the updates that state none, as they are read.
    """
    request = ReadRequest(kind, area, source_name, report, warn or report, time_style)
    by_format: dict[Format, list[Source]] = {}
    for source in map(open_source, dict.fromkeys(sources)):
        if source.start:
            by_format.setdefault(_format_of(source, kind), []).append(source)
        else:
            request.warn(f"{source.name}: is empty")
    for file_format, files in by_format.items():
        for payload in file_format.read(files, request):
            if end is not None:
                _set_ends(payload if isinstance(payload, list) else [payload], end())
            yield payload


def _set_ends(updates: list[Update], end_s: float) -> None:
    for update in updates:
        if "end" not in update and update.get("start", 0) < end_s:
            update["end"] = end_s


def _format_of(source: Source, kind: UpdateKind) -> Format:
    # A table may look like several kinds, so the formats of the wanted kind are asked first.
    for candidate in sorted(_FORMATS[:-1], key=lambda known: known.only_kind != kind) + _FORMATS[-1:]:
        if candidate.recognises(source.start):
            if candidate.only_kind not in (None, kind):
                raise InputError(
                    f"{source.name}: is {candidate.name}, which holds {candidate.only_kind}, not {kind}"
                )
            return candidate
    found = next(
        (
            f"is {name}"
            for signature, name in _UNREAD_SIGNATURES.items()
            if source.start.startswith(signature)
        ),
        f"begins with {brief(preview(source.start)[:40])}",
    )
    readable = " or ".join(known.name for known in _FORMATS if known.only_kind in (None, kind))
    raise InputError(f"{source.name}: {found}, but {kind} can be read only from {readable}")
