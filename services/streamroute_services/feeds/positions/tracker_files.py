"""Saved messages of OwnTracks and Traccar, and the OwnTracks Recorder's .rec files."""

import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from streamroute.errors import InputError
from streamroute.files import preview
from streamroute.messages import decode
from streamroute_services.feeds import documents
from streamroute_services.feeds.payloads import gather
from streamroute_services.feeds.positions.trackers import owntracks_fix, traccar_fix
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source

# What stands before the message: the Recorder's time and label, or the topic from `mosquitto_sub -v`.
_PREFIX = re.compile(r"^(?:\d{4}-\d\d-\d\dT\S+\t[^\t\n]*\t|(owntracks/[^{\n]+) )(?=\{)", re.MULTILINE)

_FixOf = Callable[[Any, str | None], Update | None]


def is_owntracks(start: bytes) -> bool:
    text = preview(start)
    keys = documents.first_keys(start)
    is_recorder_reply = "data" in keys and '"_type"' in text
    # Our own positions have an `id`, and may carry any other field.
    return {"_type", "id"} & keys == {"_type"} or is_recorder_reply or _PREFIX.search(text) is not None


def is_traccar(start: bytes) -> bool:
    keys = documents.first_keys(start)
    if {"deviceId", "fixTime", "latitude"} <= keys or ("positions" in keys and '"fixTime"' in preview(start)):
        return True
    return {"position", "device"} <= keys or ("position" in keys and '"deviceId"' in preview(start))


def read_owntracks(source: Source, request: ReadRequest) -> Iterator[list[Update]]:
    # The Recorder stores a vehicle's fixes as rec/<user>/<device>/<month>.rec.
    folders = Path(source.name).absolute().parts[-4:-1]
    stored_as = "/".join(folders[1:]) if len(folders) == 3 and folders[0] == "rec" else None
    yield from _read(source, request, owntracks_fix, stored_as)


def read_traccar(source: Source, request: ReadRequest) -> Iterator[list[Update]]:
    yield from _read(source, request, lambda message, _: traccar_fix(message), None)


def _read(
    source: Source, request: ReadRequest, fix_of: _FixOf, vehicle: str | None
) -> Iterator[list[Update]]:
    def fixes(messages: Iterable[tuple[int, Any]]) -> Iterator[Update]:
        for line, content in messages:
            try:
                for message in _unwrapped(content):
                    try:
                        if fix := fix_of(message, vehicle):
                            yield fix
                    except InputError as error:
                        request.report(f"{source.name}, line {line}: {error}")
            except InputError as error:
                request.report(f"{source.name}, line {line}: {error}")

    if not _has_one_message_a_line(source.start):
        yield from gather(fixes(documents.json_objects(source, request)))
        return
    first_line = 1
    for burst in source.line_bursts(request.warn):
        yield from gather(fixes(line for line in enumerate(burst, first_line) if line[1].strip()))
        first_line += len(burst)


def _has_one_message_a_line(start: bytes) -> bool:
    text = preview(start).replace("\r", "\n").strip()
    first = text.partition("\n")[0].strip()
    is_whole = first.startswith("{") and first.count("{") == first.count("}")
    return is_whole or _PREFIX.search(text) is not None


def _unwrapped(content: Any) -> list[Any]:
    """The messages in a line of text, a parsed object, or a reply of the Recorder or Traccar."""
    if isinstance(content, str):
        prefix = _PREFIX.match(content := content.strip())
        content = decode(content[prefix.end() :] if prefix else content)
        if prefix and prefix[1] and isinstance(content, dict):
            content["topic"] = prefix[1]
    if isinstance(content, dict) and "_type" not in content:
        for key in ("data", "positions"):
            if isinstance(content.get(key), list):
                return list(content[key])
    return content if isinstance(content, list) else [content]
