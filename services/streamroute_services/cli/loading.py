"""Fills an engine from files, for the commands that run without a bus."""

from collections.abc import Sequence
from pathlib import Path

from streamroute.engine import PARTLY_APPLIED, Engine
from streamroute.files import TimeStyle
from streamroute.messages import UpdateKind, parse_time
from streamroute_services.cli.options import FileOptions
from streamroute_services.cli.streams import say
from streamroute_services.feeds import event_of, read_updates

_REJECTIONS_SHOWN = 10


def load_files(engine: Engine, files: FileOptions) -> None:
    time_style = files.style()
    for kind in "weather", "positions", "zones", "roads":
        if paths := getattr(files, kind):
            _load(engine, kind, paths, time_style, files.min_severity)


def _load(
    engine: Engine, kind: UpdateKind, paths: Sequence[Path], time_style: TimeStyle, min_severity: str | None
) -> None:
    status = engine.status()
    network = status["network"]
    area = tuple(network["bounds"]) if network["geographic"] else None
    rejected = dropped_values = 0
    unmatched = set()
    for payload in read_updates(
        kind,
        paths,
        area=area,
        report=say,
        time_style=time_style,
        now_s=parse_time(status["now"]),
        min_severity=min_severity,
    ):
        result = engine.update(kind, payload)
        dropped_values += result.dropped_values
        for notice in result.rejected:
            if notice["error"]["code"] == PARTLY_APPLIED:
                say(f"--{kind}: in {notice['id']!r}, {notice['error']['message']}")
                continue
            rejected += 1
            if kind == "roads" and notice["error"]["code"] == "off_map":
                unmatched.add(event_of(notice["id"]))
            if rejected <= _REJECTIONS_SHOWN:
                item = f" {notice['id']!r}" if notice["id"] else " an update"
                say(f"--{kind}: refused{item}: {notice['error']['message']}")
    if rejected > _REJECTIONS_SHOWN:
        say(f"--{kind}: refused {rejected - _REJECTIONS_SHOWN:,} more")
    if unmatched:
        say(f"--roads: {len(unmatched):,} matched no road")
    if dropped_values:
        say(
            f"--{kind}: dropped {dropped_values:,} values outside the time that is kept, "
            f"which is set by --now and {'--forecast-hours' if kind == 'weather' else '--vehicle-ttl-s'}"
        )
