"""A thousand zones on one another in Porto, through a real broker."""

import asyncio
import threading

import numpy as np
from pyproj import Geod

from streamroute import Client
from streamroute.bus.settings import bus_settings
from streamroute.engine import ServiceEngine
from streamroute.zones import Overlay
from streamroute_services.mqtt.service import running_router
from tests.services.messages import NOW_S

GEOD = Geod(ellps="WGS84")
RADIUS_M = 3_000
CENTRES = np.array([-8.61, 41.17]) + np.random.default_rng(1).uniform(-0.004, 0.004, (1_000, 2))
WEST, EAST = {"lon": -8.675, "lat": 41.17}, {"lon": -8.55, "lat": 41.17}
NORTH, SOUTH = {"lon": -8.61, "lat": 41.215}, {"lon": -8.61, "lat": 41.125}
TRIPS = [
    {"type": "route", "from": origin, "to": destination}
    for origin, destination in [(WEST, EAST), (EAST, WEST), (NORTH, SOUTH), (SOUTH, NORTH)]
]


def to_first_m(points):
    return GEOD.inv(*points.T, *np.tile(CENTRES[0], (len(points), 1)).T)[2]


def clearance_m(reply):
    """From the route's points to the nearest zone; negative inside one."""
    points = np.array(reply["routes"][0]["geometry"]["coordinates"])
    away_m = to_first_m(points)
    points = points[away_m <= away_m.min() + to_first_m(CENTRES).max()]  # no other can be the nearest
    pairs = np.repeat(points, len(CENTRES), axis=0), np.tile(CENTRES, (len(points), 1))
    return GEOD.inv(*pairs[0].T, *pairs[1].T)[2].min() - RADIUS_M


async def test_routes_go_round_a_thousand_zones_while_status_is_answered(built, mosquitto, monkeypatch):
    engine = ServiceEngine(built("porto.osm.pbf"), clock=lambda: NOW_S, timeout_s=60)
    assert all(clearance_m(engine.query(trip | {"id": 1})) < 0 for trip in TRIPS)
    zones = [
        {"set": "fires", "id": i, "circle": {"center": {"lon": lon, "lat": lat}, "radius_m": RADIUS_M}}
        for i, (lon, lat) in enumerate(CENTRES.tolist())
    ]
    is_laying = threading.Event()
    may_go_on = threading.Event()
    merge = Overlay._merge_zone

    def pausing(overlay, zone):
        is_laying.set()
        may_go_on.wait(60)
        merge(overlay, zone)

    async def avoiding(trip):
        """A busy machine may need more than a second, and each try goes on from the last."""
        for _ in range(30):
            reply = await client.ask(trip | {"avoid_zones": ["fires"], "timeout_s": 1})
            if reply["status"] != "error":
                break
            assert reply["error"]["code"] == "timeout"
        return reply

    monkeypatch.setattr(Overlay, "_merge_zone", pausing)
    async with (
        running_router(engine, bus_settings(mosquitto.url), workers=4),
        Client(mosquitto.url) as client,
    ):
        await client.publish("zones", zones)
        routes = asyncio.gather(*map(avoiding, TRIPS))
        try:
            assert await asyncio.to_thread(is_laying.wait, 60)
            assert (await client.ask({"type": "status"}))["zones"] == {"fires": len(zones)}
            assert not routes.done()
        finally:
            may_go_on.set()
        for reply in await routes:
            assert (reply["status"], reply["optimal"]) == ("ok", True)
            assert clearance_m(reply) > -1
