"""A map's time zone, and the side that it drives on."""

from datetime import datetime
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from streamroute.errors import MapError
from streamroute.network.countries import country_of
from streamroute.network.roadmap import RoadMap

_SAMPLES = 64


def check_region(time_zone: str | None, driving_side: str | None) -> None:
    if driving_side not in (None, "left", "right"):
        raise MapError(f"the driving side must be left or right, not {driving_side!r:.40}")
    if time_zone is not None and not _is_zone(time_zone):
        raise MapError(f"the time zone {time_zone!r:.60} is unknown; give a name such as Europe/Lisbon")


def set_region(roads: RoadMap, time_zone: str | None, driving_side: str | None) -> None:
    """Take what is not given from where most of the map's nodes lie."""
    driving_side = driving_side or roads.tagged_side
    zones = _zones(roads) if roads.geographic and not (time_zone and driving_side) else []
    local = max(zones, key=zones.count, default=time_zone or "UTC")
    roads.time_zone = time_zone or local
    if time_zone is None and len({_clocks(zone) for zone in zones if country_of(zone)}) > 1:
        roads.notes[f"maps that span time zones, read in {local}"] = 1
    country = country_of(local) or country_of(roads.time_zone)
    roads.drives_on_left = (
        driving_side == "left" if driving_side else bool(country and country.drives_on_left)
    )


def _zones(roads: RoadMap) -> list[str]:
    from tzfpy import get_tz

    sample = np.linspace(0, len(roads.node_xy) - 1, min(_SAMPLES, len(roads.node_xy))).astype(int)
    zones = [get_tz(lon, lat) for lon, lat in roads.node_xy[sample].tolist()]
    return [zone for zone in zones if _is_zone(zone)]


def _clocks(zone: str) -> tuple[object, ...]:
    year = datetime.now().year
    return tuple(datetime(year, month, 1, tzinfo=ZoneInfo(zone)).utcoffset() for month in (1, 7))


def _is_zone(name: str) -> bool:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError, TypeError):
        return False
    return True
