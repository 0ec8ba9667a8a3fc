"""All that a service needs of the engine, beyond what the library offers."""

from functools import cached_property
from typing import Any

from streamroute.engine.carry_over import Outliner
from streamroute.engine.engine import Engine, Retention
from streamroute.engine.updates import apply_update
from streamroute.messages import Track, UpdateResult, encode
from streamroute.zones import CarriedUpdate

WatchRecord = dict[str, Any]


class ServiceEngine(Engine):
    """An engine that speaks in encoded messages, and whose state can be stored and given back.

    A track is a position with its time, tags and `match` filled in, so it stands on its own.
    """

    @property
    def fingerprint(self) -> str:
        """Equal for engines on the same network."""
        return self._world.network.fingerprint

    @property
    def retention(self) -> Retention:
        return self._retention

    @cached_property
    def outliner(self) -> Outliner:
        return Outliner(self._world.network)

    def verify_network(self) -> None:
        """Raise `MapError` if the file is damaged, also where no query has needed it yet."""
        self._world.network.verify()

    def now_ms(self) -> int:
        return self._now_ms()

    def apply(self, kind: str, payload: object, arrival_ms: int) -> UpdateResult:
        """Like `update`, as of the time when the message arrived."""
        return apply_update(self._world, kind, payload, arrival_ms)

    def replay(self, kind: str, payload: object, arrival_ms: int) -> UpdateResult:
        """Like `apply`, for a new engine whose window of time follows the stored updates.

        A roads update may have `carried`, the stretches that `outliner` found for it.
        """
        self._world.advance(arrival_ms)
        self._world.forecasts.is_restoring = True
        try:
            return apply_update(
                self._world, kind, payload, arrival_ms, CarriedUpdate if kind == "roads" else None
            )
        finally:
            self._world.forecasts.is_restoring = False

    def apply_carried(self, roads: object, arrival_ms: int) -> UpdateResult:
        """Like `apply`, for roads updates that may have `carried`."""
        return apply_update(self._world, "roads", roads, arrival_ms, CarriedUpdate)

    def answer(self, query: object) -> bytes:
        """The encoded reply. It never raises."""
        return self._answer(query)

    def track(self, positions: object) -> tuple[UpdateResult, list[dict[str, Any]]]:
        """Apply positions, and return a track for each that counted, in order."""
        tracks = list[dict[str, Any]]()
        return apply_update(self._world, "positions", positions, self._now_ms(), tracks=tracks), tracks

    def apply_tracks(self, tracks: object, arrival_ms: int | None = None) -> UpdateResult:
        """Like positions, but a match made on the same network is taken as it is."""
        now_ms = self._now_ms() if arrival_ms is None else arrival_ms
        return apply_update(self._world, "positions", tracks, now_ms, Track)

    def vias_passed(self, vehicle: str) -> int:
        fleet = self._world.fleet
        with fleet.lock:
            itinerary = fleet.itineraries.assigned.get(fleet.number(vehicle)) if vehicle in fleet else None
            return itinerary.passed if itinerary else 0

    def restore_vias_passed(self, counts: dict[str, int]) -> None:
        fleet = self._world.fleet
        with fleet.lock:
            for number, itinerary in list(fleet.itineraries.assigned.items()):
                if itinerary.passed < (count := counts.get(fleet.ids[number], 0)) < len(itinerary.stops):
                    itinerary.passed = count
                    fleet.itineraries.assign(number, itinerary)
                    fleet.itineraries.update(number, fleet.vehicles[number])

    @property
    def learns_speeds(self) -> bool:
        return self._world.learner is not None

    def take_speed_snapshot(self, *, only_if_due: bool = True) -> bytes | None:
        """All that is learned, unless too little has been since the last call."""
        learner = self._world.learner
        return learner.take_snapshot(self._now_ms(), only_if_due=only_if_due) if learner else None

    def restore_speeds(self, snapshot: bytes) -> None:
        """Go on learning from a snapshot of any network, before any position is applied."""
        if self._world.learner:
            self._world.learner.restore(snapshot)

    def follow_speed_snapshots(self) -> None:
        """From now on, answer only from the snapshots given to `adopt_speeds`."""
        if self._world.learner:
            self._world.learner.follows_snapshots = True

    def adopt_speeds(self, snapshot: bytes) -> None:
        if self._world.learner:
            self._world.learner.adopt(snapshot)

    def encoded_events(self, *, looks_at_all: bool = False) -> list[tuple[str, bytes]]:
        """Like `events`, each with the id of its watch."""
        events = self._watches.events(self._request(), looks_at_all=looks_at_all)
        return [(event["watch"], encode(event)) for event in events]

    def take_watch_records(self) -> dict[str, WatchRecord | None]:
        """What to store for each watch that changed since the last call; None for one that ended."""
        return self._watches.take_records()

    def restore_watch(self, record: WatchRecord) -> None:
        self._watches.restore(record)

    def end_lost_watch(self, watch_id: str, sequence: int) -> bytes:
        """The `ended` of a watch that an earlier process had. One under that id then numbers on from it."""
        return encode(self._watches.end_lost(watch_id, sequence, self._now_ms()))

    def release_watch(self, watch_id: str) -> None:
        """Forget a watch with no event, since another process owns it now."""
        self._watches.release(watch_id)
