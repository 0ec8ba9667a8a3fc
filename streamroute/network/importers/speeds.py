"""How fast each type of vehicle drives a way: by `speeds.toml`, and by what a user puts in its place."""

import json
import math
import os
import tomllib
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from streamroute.errors import MapError
from streamroute.files import read_text
from streamroute.network.importers.osm_rules import RuleReader
from streamroute.network.importers.osm_values import size_limit_m, speed_limit_kmh
from streamroute.network.rules import readings
from streamroute.network.vehicles import VEHICLE_TYPES

MAX_SPEED_LIMIT_KMH = 140
MAX_SPEED_KMH = 300
MAX_FILE_BYTES = 1 << 20
NARROW_M = 4.5

Profile = dict[str, Any]
"""One type's settings and tables, as in `speeds.toml`."""
Speeds = dict[str, Profile]
SpeedSource = str | os.PathLike[str] | Mapping[str, Any]

_CAPS = ("surface", "tracktype", "smoothness", "service")


@cache
def default_speeds() -> Speeds:
    document = tomllib.loads(files(__package__).joinpath("speeds.toml").read_text(encoding="utf-8"))
    return _overlaid({name: {} for name in VEHICLE_TYPES}, document)


def read_speeds(source: SpeedSource | None) -> Speeds:
    """The defaults, changed by a TOML or JSON file, or by a mapping of the same form."""
    if source is None:
        return default_speeds()
    is_file = isinstance(source, str | os.PathLike)
    document = _document(Path(source)) if isinstance(source, str | os.PathLike) else source
    place = f"{source}: " if is_file else "speeds: "
    known = default_speeds()["car"]
    for name, profile in _entries(document, place, "the top level", ["all", *VEHICLE_TYPES]):
        for setting, value in _entries(profile, place, name, known):
            if isinstance(known[setting], dict):
                names = None if setting in _CAPS else known[setting]
                for tag, kmh in _entries(value, place, f"{name}.{setting}", names):
                    _check_number(kmh, f"{place}{name}.{setting}.{tag}", 1, MAX_SPEED_KMH)
            elif setting.startswith("share"):
                _check_number(value, f"{place}{name}.{setting}", 0.05, 1.5)
            else:
                _check_number(value, f"{place}{name}.{setting}", 1, MAX_SPEED_KMH)
    return _overlaid(default_speeds(), document)


def top_speeds_kmh(speeds: Speeds | None = None) -> dict[str, float]:
    return {name: float(profile["top_speed"]) for name, profile in (speeds or default_speeds()).items()}


def speed_kmh(reader: RuleReader, direction: str, vehicle_type: str, profile: Profile) -> float:
    """On a road, by its class, its limits and its surface."""
    tags = reader.tags
    general = ("maxspeed:motorcar", "maxspeed")
    keys = (f"maxspeed:{direction}", *(general[::-1] if vehicle_type == "truck" else general))
    limit = next(filter(None, (speed_limit_kmh(tags[key]) for key in keys if key in tags)), None)
    if limit:
        speed = min(limit, MAX_SPEED_LIMIT_KMH) * profile["share_of_limit"]
    else:
        speed = profile["highway"][tags["highway"]]
    if vehicle_type != "car" and any(key.startswith("maxspeed:") for key in tags):
        speed = min(speed, _own_limit_kmh(reader, direction, vehicle_type) * profile["share_of_own_limit"])
    caps = (profile[key].get(tags[key], math.inf) for key in _CAPS if key in tags)
    return min(speed, profile["top_speed"], *caps)


def is_narrow(tags: Mapping[str, str]) -> bool:
    return "width" in tags and size_limit_m(tags["width"], unreadable=math.inf) < NARROW_M


def _own_limit_kmh(reader: RuleReader, direction: str, vehicle_type: str) -> float:
    """By mode or by size. Limits that hold only at some times are left out."""
    vehicle = VEHICLE_TYPES[vehicle_type].vehicle
    modes = [mode for modes in readings(vehicle) for mode in modes if mode != "motorcar"]
    for value, clause, _ in reader.statements("maxspeed", direction, noting=False):
        is_own = (clause.mode or clause.comparisons) and clause.concerns(modes, vehicle)
        is_steady = not (clause.times or clause.purpose or clause.certainty)
        if is_own and is_steady and (limit := speed_limit_kmh(value)):
            return limit
    return math.inf


def _overlaid(speeds: Speeds, document: Mapping[str, Any]) -> Speeds:
    changed = {name: dict(profile) for name, profile in speeds.items()}
    for name, profile in changed.items():
        for section in "all", name:
            for setting, value in document.get(section, {}).items():
                is_table = isinstance(value, Mapping)
                profile[setting] = {**profile.get(setting, {}), **value} if is_table else value
    return changed


def _document(path: Path) -> Any:
    text = read_text(path, limit=MAX_FILE_BYTES).content
    is_json = text.lstrip().startswith("{")
    try:
        return json.loads(text) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise MapError(f"{path}: is not valid {'JSON' if is_json else 'TOML'}: {error}") from None


def _entries(table: Any, place: str, name: str, known: Collection[str] | None) -> Iterator[tuple[str, Any]]:
    if not isinstance(table, Mapping):
        raise MapError(f"{place}{name} must be a table, not {table!r:.40}")
    for key, value in table.items():
        if known is not None and key not in known:
            raise MapError(f"{place}{name} has {key!r:.40}, which is none of {', '.join(known)}")
        yield key, value


def _check_number(value: Any, place: str, least: float, most: float) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value <= most:
        raise MapError(f"{place} must be a number from {least} to {most}, not {value!r:.40}")
