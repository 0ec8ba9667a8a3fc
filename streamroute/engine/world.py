"""The network and all that the updates have said about it.

The fleet has its own lock, and one more guards the rest. A search holds them only while it takes what
it needs, so it holds up neither updates nor other queries, and never sees half an update.
"""

import math
import threading
from collections.abc import Container, Hashable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain

import orjson

from streamroute.arrays import Flags
from streamroute.engine.quiet_feeds import QuietFeeds
from streamroute.engine.road_updates import RoadUpdater
from streamroute.errors import InputError
from streamroute.fleet import Fleet
from streamroute.index import Network, Profile, Profiles
from streamroute.kernel import working_time
from streamroute.messages import (
    DrivingQuery,
    Forecast,
    ObstacleQuery,
    Query,
    Reply,
    VehicleQuery,
    brief,
    limits,
    suggestion,
)
from streamroute.network import STANDARD_KEYWORDS, VEHICLE_TYPES, Vehicle
from streamroute.routing import Constraints, Margin, Workspace
from streamroute.speeds import NOTHING_LEARNED, Learner, SentSpeedStore, Speeds, Spread
from streamroute.weather import KEPT_PAST_MS, Forecasts, bind, hold
from streamroute.zones import (
    Barriers,
    Contents,
    Overlay,
    Polygonal,
    RoadChange,
    RoadChanges,
    Zone,
    Zones,
    barriers_among,
    days_around,
    join,
    scheduled,
    to_shapes,
)
from streamroute.zones.plane import PlaneRouter

_SIZES = Vehicle._fields[1:-1]
_CAR = Vehicle()
_OF_THE_VEHICLE = frozenset(VehicleQuery.model_fields) - set(Query.model_fields)
_NOT_IN_FORMAT_1 = ("vehicle_type", "width_m", "length_m", "axle_load_t", "steps")
_TERMS = sorted({*DrivingQuery.model_fields, *_NOT_IN_FORMAT_1} - set(Query.model_fields))
_CONSTRAINTS_KEPT = 16
_DAY_MS = 86_400_000
_NO_DAYS = range(0)
_SHARE_FOR_OBSTACLES = 0.9
_SPANS_WORTH_KEEPING = 500_000
_USUAL_SPREAD = Spread()


class World:
    def __init__(
        self,
        network: Network,
        forecast_window_ms: int,
        vehicle_ttl_ms: int,
        history_fixes: int,
        timeout_s: float = 5,
    ) -> None:
        self.network = network
        self.lock = threading.RLock()
        self.revision = 0
        """Counts the updates other than positions."""
        self._profiles = Profiles(network)
        self._now_ms = 0
        self._timeout_s = timeout_s
        self.forecasts = Forecasts(network, forecast_window_ms)
        self.feeds = QuietFeeds(self.forecasts)
        self._no_weather = bind([], [])
        self.fleet = Fleet(network, vehicle_ttl_ms, history_fixes, self.free_roads)
        self.learner: Learner | None = None
        self._idle_workspaces: list[Workspace] = []
        self.zones = Zones(network)
        self.plane_router = PlaneRouter()
        self.road_changes = RoadChanges(network)
        self.sent_speeds = SentSpeedStore(2 * network.road_count)
        self.road_updater = RoadUpdater(network, self.road_changes, self.sent_speeds, self.lock)
        self._speeds = self._speeds_taken = Speeds(network)
        self._keywords = STANDARD_KEYWORDS.union(network.keywords)
        self._banned_kinds = lru_cache(64)(self._find_banned_kinds)
        self._areas = lru_cache(4)(self._overlay_of)
        self._barriers = lru_cache(16)(self._join_barriers)
        self._constraints: tuple[object, dict[Hashable, Constraints]] = None, {}

    def advance(self, now_ms: int) -> None:
        with self.lock:
            self._now_ms = now_ms
            self.forecasts.advance(now_ms)
            self.zones.forget_before(now_ms - KEPT_PAST_MS)
            self.road_changes.ledger.forget_before(now_ms - KEPT_PAST_MS)
        self.road_updater.forget_before(now_ms - KEPT_PAST_MS)

    def apply_forecast(self, forecast: Forecast, now_ms: int) -> int:
        """The caller holds the lock."""
        self._constraints = None, {}  # their leases would have the forecast copied
        revision = self.forecasts.revision
        dropped = self.forecasts.apply(forecast, now_ms, self._unlocked)
        if self.forecasts.revision != revision:
            self.feeds.note(forecast, now_ms)
        return dropped

    @contextmanager
    def _unlocked(self) -> Iterator[None]:
        self.lock.release()
        try:
            yield
        finally:
            self.lock.acquire()

    def with_feed_warnings(self, reply: Reply, query: Query, now_ms: int) -> Reply:
        reply = self.feeds.with_missing_wind(reply)
        if not self.feeds.suspects(query, now_ms):
            return reply
        with self.lock:
            return self.feeds.warned(reply, query, now_ms)

    @contextmanager
    def workspace(self) -> Iterator[Workspace]:
        """One that failed is not reused, since its arrays may be in any state."""
        try:
            workspace = self._idle_workspaces.pop()
        except IndexError:
            workspace = Workspace(self.network)
        yield workspace
        self._idle_workspaces.append(workspace)

    def profile(self, query: Query) -> Profile:
        """Of the query's vehicle, which by default is a car."""
        if self.network.format == 1:
            for field in _NOT_IN_FORMAT_1:
                if getattr(query, field, None):
                    raise InputError(
                        f"{field}: a network of format 1 lacks this; rebuild it with `streamroute build`"
                    )
        if not isinstance(query, VehicleQuery) or _OF_THE_VEHICLE.isdisjoint(query.model_fields_set):
            return self._profiles.of(_CAR)
        vehicle = VEHICLE_TYPES[query.vehicle_type or "car"].vehicle
        if sizes := {field: size for field in _SIZES if (size := getattr(query, field))}:
            vehicle = vehicle._replace(**sizes)
        return self._profiles.of(vehicle._replace(hazmat=True) if query.hazmat else vehicle)

    @property
    def spread(self) -> Spread:
        return self.learner.spread() if self.learner else _USUAL_SPREAD

    def speeds(self) -> Speeds:
        """The same object for as long as nothing changes."""
        learned = self.learner.pace(self._now_ms) if self.learner else NOTHING_LEARNED
        with self.lock:
            sent = self.sent_speeds.tables()
            if sent is not self._speeds.sent or learned is not self._speeds.learned:
                self._speeds = Speeds(self.network, sent, learned)
            return self._speeds

    def take_changed_speeds(self) -> tuple[bool, bool]:
        """Whether the sent ones have changed since the last call, and whether the learned ones have."""
        before = self._speeds_taken
        now = self._speeds_taken = self.speeds()
        return now.sent is not before.sent, now.learned is not before.learned

    def lay_forecasts_on_roads(self, variables: Container[str] | None = None) -> None:
        """Ahead of their first use under the lock, since for a large grid it takes seconds."""
        with self.lock:
            leases = self.forecasts.hold_unprepared(variables)
        for lease in leases:
            lease.layer.prepare()

    def free_roads(self, depart: int) -> Constraints:
        """A car's, with nothing in the way."""
        profile = self._profiles.of(_CAR)
        times = self.speeds().times(self.network, math.inf, (depart, depart))
        banned = self._banned_kinds(profile, frozenset())
        return Constraints(profile, frozenset(), banned, self._no_weather, False, Barriers(), times)

    def take_constraints(self, query: ObstacleQuery, departs: tuple[int, int] | None = None) -> Constraints:
        """Fix the query's obstacles as they are now, for trips that set off between two times.

        Queries on the same terms share them, until anything but a position changes.
        """
        departs = departs or (self._now_ms, self._now_ms)
        if query.avoid_areas:
            return self._make_constraints(query, departs)
        # Read first, so that an update which comes in between voids what is made now.
        counts = self.revision, self.forecasts.revision, len(self.zones), len(self.road_changes.ledger)
        state = counts, self.speeds(), self.spread
        kept_in, kept = self._constraints
        if state != kept_in or len(kept) >= _CONSTRAINTS_KEPT:
            kept = {}
            self._constraints = state, kept
        terms = orjson.dumps(list(map(vars(query).get, _TERMS)), default=vars)
        key = type(query), terms, departs[0] // _DAY_MS, max(departs) // _DAY_MS
        if (constraints := kept.get(key)) is None:
            constraints = self._make_constraints(query, departs)
            if len(constraints.barriers.spans.rows) <= _SPANS_WORTH_KEEPING:
                kept[key] = constraints
        return constraints

    def _make_constraints(self, query: ObstacleQuery, departs: tuple[int, int]) -> Constraints:
        """The slow part is done outside the lock."""
        profile = self.profile(query)
        avoid = frozenset(keyword.lower() for keyword in query.avoid)
        slowing = query.slowdowns if isinstance(query, DrivingQuery) else []
        deadline = working_time() + _SHARE_FOR_OBSTACLES * (query.timeout_s or self._timeout_s)
        with self.lock:
            if unknown := avoid - self._keywords - self.road_changes.keywords:
                hint = suggestion(min(unknown), self._keywords | self.road_changes.keywords)
                raise InputError(f"avoid: unknown keyword {brief(min(unknown))}{hint}", "unknown_keyword")
            overlays = tuple(
                self.zones.overlay(name, "avoid_zones") for name in dict.fromkeys(query.avoid_zones)
            )
            changes = self.road_changes.ledger.contents
            live = avoid & self.road_changes.keywords
            for_weather = hold(self.forecasts, query.weather, "weather")
            for_slowdowns = hold(self.forecasts, slowing, "slowdowns")
            revision = self.forecasts.revision
        weather = slowdowns = self._no_weather
        if query.weather or slowing:
            persists = query.unknown == "persist"
            self.forecasts.prepare(chain(*for_weather, *for_slowdowns), persists, deadline)
            weather = bind(query.weather, for_weather, persists) if query.weather else weather
            slowdowns = bind(slowing, for_slowdowns, persists) if slowing else slowdowns
        if overlays or query.avoid_areas:
            if query.avoid_areas:
                overlays += (self._areas(tuple(to_shapes(self.network, query.avoid_areas, "avoid_areas"))),)
            for overlay in overlays:
                overlay.finish(deadline)
        days = self._days(profile, *departs)
        barriers = self._barriers(changes, live, overlays, profile if days else None, days)
        top_kmh = self.network.top_speed_kmh[query.vehicle_type] if query.vehicle_type else math.inf
        if slowdowns.rules:
            times = self.speeds().slowed(profile.network, top_kmh, departs, slowdowns, revision)
        else:
            times = self.speeds().times(profile.network, top_kmh, departs)
        margin = query.margin if isinstance(query, DrivingQuery) else None
        return Constraints(
            profile,
            avoid,
            self._banned_kinds(profile, avoid),
            weather,
            query.unknown == "avoid",
            barriers,
            times,
            self.spread,
            Margin(float(margin.early), float(margin.late)) if margin else None,
            may_drive_about=not query.vehicle_type,
        )

    @staticmethod
    def _days(profile: Profile, first: int, last: int) -> range:
        return days_around(first, last) if profile.timed_links or profile.timed_turns else _NO_DAYS

    @staticmethod
    def _find_banned_kinds(profile: Profile, avoid: frozenset[str]) -> Flags:
        is_avoided = [[bool(avoid & one.keywords) for one in both] for both in profile.rules.passages]
        return profile.rules.is_too_small | is_avoided

    def _overlay_of(self, areas: tuple[Polygonal, ...]) -> Overlay:
        zones = [Zone(self.network, area, {"cause": "area", "index": i}) for i, area in enumerate(areas)]
        return Overlay(self.network, zones)

    def _join_barriers(
        self,
        changes: Contents[RoadChange],
        avoid: frozenset[str],
        overlays: tuple[Overlay, ...],
        profile: Profile | None,
        days: range,
    ) -> Barriers:
        network = self.network
        barriers = [
            *barriers_among(changes, avoid),
            *(one for overlay in overlays for one in overlay.barriers),
        ]
        spans = sum(overlay.span_count for overlay in overlays)
        if spans > 2 * limits.ZONE_SPANS:
            raise InputError(
                f"avoid_zones: together they lie on over {2 * limits.ZONE_SPANS:,} stretches of road",
                "too_large",
            )
        if spans > _SPANS_WORTH_KEEPING:
            # Sixteen of this size would take gigabytes.
            self._barriers.cache_clear()
        if profile:
            barriers += scheduled(profile, days)
        return join(network, barriers)
