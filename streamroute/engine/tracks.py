"""Matched positions, as trackers publish them and routers take them in."""

from typing import Any

from streamroute.engine.engine import Engine
from streamroute.engine.updates import apply_update
from streamroute.messages import Track, UpdateResult


def track(engine: Engine, payload: object) -> tuple[UpdateResult, list[dict[str, Any]]]:
    """Apply positions, and return a track for each that counted, in order.

    A track is its position with the time, the tags and the `match` filled in, so it stands on its own.
    """
    fleet = engine._world.fleet
    tracks = list[dict[str, Any]]()
    with fleet.lock:
        fleet.tracks = tracks
        try:
            return apply_update(engine._world, "positions", payload, engine._now_ms()), tracks
        finally:
            fleet.tracks = None


def apply_tracks(engine: Engine, payload: object) -> UpdateResult:
    """Like positions, but a match made on the same network is taken as it is."""
    return apply_update(engine._world, "positions", payload, engine._now_ms(), Track)
