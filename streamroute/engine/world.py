"""The network and all that the updates have said about it.

The fleet has its own lock, and one more guards the rest. A search holds them only while it takes what
it needs, so it holds up neither updates nor other queries, and never sees half an update.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np

from streamroute.arrays import Flags
from streamroute.errors import InputError
from streamroute.fleet import Fleet
from streamroute.index import Network, Snapper
from streamroute.messages import ObstacleQuery, brief, suggestion
from streamroute.network import STANDARD_KEYWORDS
from streamroute.routing import Bans, Constraints, MetricCache, Workspace
from streamroute.routing.safest import RoadRouter
from streamroute.weather import KEPT_PAST_MS, Forecasts, bind
from streamroute.zones import (
    ALWAYS,
    BEING_THERE,
    Barrier,
    Barriers,
    Contents,
    Polygonal,
    RoadChange,
    RoadChanges,
    Zone,
    Zones,
    barriers_among,
    cover,
    join,
    to_rows,
    to_shapes,
)
from streamroute.zones.plane import PlaneRouter


class World:
    def __init__(
        self, network: Network, forecast_window_ms: int, vehicle_ttl_ms: int, history_fixes: int
    ) -> None:
        self.network = network
        self.lock = threading.RLock()
        self.revision = 0
        """Counts the updates other than positions."""
        self.snapper = Snapper(network)
        self.forecasts = Forecasts(network, forecast_window_ms)
        self.fleet = Fleet(network, vehicle_ttl_ms, history_fixes)
        self.metrics = MetricCache(network)
        self.road_router = RoadRouter(network, self.metrics)
        self._idle_workspaces: list[Workspace] = []
        self.zones = Zones(network)
        self.plane_router = PlaneRouter()
        self.road_changes = RoadChanges(network)
        self._keywords = STANDARD_KEYWORDS.union(network.keywords)
        self._banned_kinds = lru_cache(256)(self._find_banned_kinds)
        self._barriers = lru_cache(16)(self._join_barriers)

    def advance(self, now_ms: int) -> None:
        with self.lock:
            self.forecasts.advance(now_ms)
            self.zones.forget_before(now_ms - KEPT_PAST_MS)
            self.road_changes.ledger.forget_before(now_ms - KEPT_PAST_MS)

    @contextmanager
    def workspace(self) -> Iterator[Workspace]:
        """One that failed is not reused, since its arrays may be in any state."""
        try:
            workspace = self._idle_workspaces.pop()
        except IndexError:
            workspace = Workspace(self.network)
        yield workspace
        self._idle_workspaces.append(workspace)

    def take_constraints(self, query: ObstacleQuery) -> Constraints:
        """Fix the query's obstacles as they are now. The slow part is done outside the lock."""
        avoid = frozenset(keyword.lower() for keyword in query.avoid)
        with self.lock:
            if unknown := avoid - self._keywords - self.road_changes.keywords:
                hint = suggestion(min(unknown), self._keywords | self.road_changes.keywords)
                raise InputError(f"avoid: unknown keyword {brief(min(unknown))}{hint}", "unknown_keyword")
            zone_sets = tuple(self.zones.named(name, "avoid_zones") for name in query.avoid_zones)
            changes = self.road_changes.ledger.contents
            live = avoid & self.road_changes.keywords
            weather = bind(self.forecasts, query.weather, query.unknown == "persist")
        bans = Bans(avoid, query.height_m or 0, query.weight_t or 0, query.hazmat)
        areas = to_shapes(self.network, query.avoid_areas, "avoid_areas") if query.avoid_areas else []
        barriers = self._barriers(changes, live, zone_sets, tuple(areas))
        return Constraints(bans, self._banned_kinds(bans), weather, query.unknown == "avoid", barriers)

    def _find_banned_kinds(self, bans: Bans) -> Flags:
        return np.array([bool(bans.cause(kind)) for kind in self.network.kinds])

    def _join_barriers(
        self,
        changes: Contents[RoadChange],
        avoid: frozenset[str],
        zone_sets: tuple[Contents[Zone], ...],
        areas: tuple[Polygonal, ...],
    ) -> Barriers:
        network = self.network
        barriers = [*barriers_among(changes, avoid), *(zone.barrier for zones in zone_sets for zone in zones)]
        for index, area in enumerate(areas):
            rows = to_rows(network, cover(network, area), ALWAYS, BEING_THERE)
            barriers.append(Barrier(rows, {"cause": "area", "index": index}))
        return join(network, barriers)
