"""What a handler is given besides its query."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from streamroute.arrays import Flags, Records
from streamroute.engine.world import World
from streamroute.errors import InputError
from streamroute.fleet import DistanceIndex, Fleet
from streamroute.index import Network, Profile, Role, Snapped, Snapper
from streamroute.messages import Period, Place, Query, Reply, WatchQuery, format_time, to_ms
from streamroute.network import Spot
from streamroute.routing import Constraints


class WatchedTrip(NamedTuple):
    """What was last reported of a watched route that starts at a vehicle."""

    watch: str
    vehicle: str
    error: str | None
    is_hindered: bool
    steps: Records | None = None
    depart: int = 0
    has_gaps: bool = False
    keeps_margin: bool = True


class _Watches(Protocol):
    def __len__(self) -> int: ...
    def start(self, request: "Request", terms: WatchQuery) -> Reply: ...
    def end(self, watch_id: str, now_ms: int) -> None: ...
    def trips(self) -> list[WatchedTrip]: ...


class Request(NamedTuple):
    world: World
    watches: _Watches
    now_ms: int
    deadline: float
    """By `working_time`."""
    profile: Profile | None = None
    banned: Flags | None = None
    """For each kind of road and direction. No place is snapped to those."""

    def for_vehicle(self, query: Query) -> "Request":
        """Places are then snapped, and distances measured, for the query's vehicle."""
        profile = self.world.profile(query)
        return Request(*self[:4], profile, profile.rules.is_too_small)

    def under(self, constraints: Constraints) -> "Request":
        """Likewise, and off the roads that the query avoids."""
        return Request(*self[:4], constraints.profile, constraints.banned)

    @property
    def network(self) -> Network:
        return self.profile.network if self.profile else self.world.network

    @property
    def distances(self) -> DistanceIndex:
        """The fleet's lock guards it."""
        return self.network.shared(DistanceIndex)

    def time_ms(self, time: float | None) -> int:
        """A query's time, which is now by default."""
        return self.now_ms if time is None else to_ms(time)

    def period(self, query: Period, default_ms: int) -> tuple[int, int]:
        start = self.time_ms(query.start)
        end = start + default_ms if query.end is None else to_ms(query.end)
        if end < start:
            raise InputError(
                f"end: {format_time(end)} is before the start, which is now: {format_time(start)}"
            )
        return start, end

    @contextmanager
    def fleet(self) -> Iterator[Fleet]:
        with self.world.fleet.lock:
            self.world.fleet.expire(self.now_ms)
            yield self.world.fleet

    def locate(self, field: str, place: Place, query: Query) -> Snapped:
        """A place's first choice of road."""
        try:
            if place.vehicle is not None:
                with self.fleet() as fleet:
                    return Snapped(fleet.spot(place.vehicle))
            with self.world.lock:
                return self.network.shared(Snapper).snap(place, query.max_snap_m, self.banned)
        except InputError as error:
            raise InputError(f"{field}: {error}", error.code) from None

    def connect(self, place: Place, first: Snapped, role: Role) -> Snapped:
        """Its second choice, for trips that the first does not allow. `first` itself if it has none."""
        with self.world.lock:
            return self.network.shared(Snapper).snap_to_mainland(place, first, role, self.banned)

    def reach(self, field: str, place: Place, query: Query) -> Spot:
        """Where a trip from the mainland to a place ends."""
        return self.connect(place, self.locate(field, place, query), Role.DESTINATION).spot
