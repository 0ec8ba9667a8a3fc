"""The vehicles. Whoever uses a fleet holds its lock, and takes a snapshot for anything slow."""

import struct
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.errors import InputError
from streamroute.fleet.bins import Bins
from streamroute.fleet.distance_index import DistanceIndex
from streamroute.fleet.legs import LegRouter, new_leg_router
from streamroute.fleet.matching import HYPOTHESES, HYPOTHESIS, OFF_MAP_M, Matcher, new_matcher
from streamroute.fleet.nearest import FleetPositions
from streamroute.fleet.occupancy import Occupancy, new_occupancy, refile, with_room
from streamroute.fleet.plain_fixes import PlainFix
from streamroute.fleet.plans import Itineraries, Itinerary
from streamroute.fleet.records import (
    FIX,
    NEVER,
    VACANT,
    VehicleTable,
    new_vehicle_table,
    record,
    spot_of,
)
from streamroute.fleet.screening import Point, Screen
from streamroute.fleet.snapshot import Snapshot, Spares, Tools
from streamroute.fleet.tags import TagSets
from streamroute.index import ALL_BINS, Network, Role, Snapper, coordinates
from streamroute.labels import NO_LABEL, RoadLabels, format_label, label_roads
from streamroute.messages import Position, Track, brief, format_time, limits, to_ms
from streamroute.network import Spot
from streamroute.routing import Constraints
from streamroute.speeds import Learner
from streamroute.zones import Withdrawals

_REFUSED_AHEAD_MS = 86_400_000
DOUBTED_AHEAD_MS = 900_000
_MOST_BYTES_COPIED = 2**27
_label_text = lru_cache(2**15)(format_label)
_pack_fix = struct.Struct("".join(FIX[field].char for field in FIX.names or ())).pack


_Fix = tuple[Position, int, Itinerary | None]
"""A position, its node or -1, and its itinerary."""


class _Tags(NamedTuple):
    time: int
    tags: list[str]


def off_map_error(snapper: Snapper, vehicle_id: str, vehicle: Records) -> InputError:
    cause = snapper.too_far(float(vehicle["x"]), float(vehicle["y"]), OFF_MAP_M)
    return InputError(f"vehicle {brief(vehicle_id)} is kept, but is off the map: {cause}", "off_map")


class Fleet:
    def __init__(
        self, network: Network, ttl_ms: int, history: int, free_roads: Callable[[int], Constraints]
    ) -> None:
        self._network = network
        self._free_roads = free_roads
        self._ttl_ms = ttl_ms
        self.lock = threading.RLock()
        self.distances = network.shared(DistanceIndex)
        self.ids: list[str] = []
        self.table = self._reserved = new_vehicle_table(0, history)
        self.tags = TagSets()
        self._tag_sets = self.table.vehicles["tag_set"]
        self._snapper = Snapper(network)
        self._snapshots: weakref.WeakSet[Snapshot] = weakref.WeakSet()
        self._tools = Tools(Spares(partial(new_leg_router, network)), Spares(partial(DistanceIndex, network)))
        self._number: dict[str, int] = {}
        self._screens: dict[int, Screen[_Fix]] = {}
        self._held_tags: dict[int, _Tags] = {}
        self._unused: list[int] = []
        self._pending: list[bytes] = []
        self._matched: list[Ints] = []
        """The numbers of the fixes since the last `flush`."""
        self._moves = 0
        self._moved_in: Ints = np.zeros(0, np.int64)
        """For each vehicle, the count of `_moves` when it was last filed."""
        self._oldest = NEVER
        self._withdrawn = Withdrawals()
        self._changed: set[str] = set()
        self.is_watched = False
        """Only then are changes noted, since only then does anyone take them."""
        self._tracks: list[dict[str, Any]] | None = None
        self.learner: Learner | None = None
        """It gets the matched fixes. Set it before the first."""
        self._now_ms = 0

    def __len__(self) -> int:
        return len(self._number)

    def __contains__(self, vehicle_id: str) -> bool:
        return vehicle_id in self._number

    @property
    def vehicles(self) -> Records:
        return self.table.vehicles[: len(self.ids)]

    @property
    def off_map(self) -> Flags:
        vehicles = self.vehicles
        return (vehicles["node"] < 0) & (vehicles["road"] < 0) & (vehicles["time"] < NEVER)

    @cached_property
    def labels(self) -> RoadLabels:
        return label_roads(self.distances.cuts, self._network.roads, self._network.copies)

    @cached_property
    def bins(self) -> Bins:
        """They never change, so they need no lock."""
        return Bins(self.labels.of_road)

    @cached_property
    def _occupancy(self) -> Occupancy:
        return new_occupancy(self.distances.cuts)

    @cached_property
    def _matcher(self) -> Matcher:
        return new_matcher(self._network)

    @cached_property
    def _leg_router(self) -> LegRouter:
        return new_leg_router(self._network)

    @cached_property
    def itineraries(self) -> Itineraries:
        return Itineraries(self._leg_router, self.bins, self._free_roads)

    @contextmanager
    def tracking(self, tracks: list[dict[str, Any]] | None) -> Iterator[None]:
        """Hold the lock. Meanwhile `tracks`, if given, gets a track for each position that counts."""
        with self.lock:
            self._tracks = tracks
            try:
                yield
            finally:
                self._tracks = None

    def accept_plain(self, fix: PlainFix, now_ms: int) -> bool:
        """Like `accept`, if the fix only moves a known vehicle on. If not, False, and nothing is changed.

        `fix` becomes its track.
        """
        number = self._number.get(fix["id"])
        time = round(fix["time"] * 1000)
        if number is None or time > now_ms + _REFUSED_AHEAD_MS:
            return False
        if number in self._held_tags or number in self.itineraries.assigned:
            return False
        tags = self.tags[self._tag_sets.item(number)]
        if "tags" in fix and sorted(fix["tags"]) != tags:
            return False
        network = self._network
        link = -1
        along = 0.0
        if match := fix.get("match"):
            link = match["link"]
            along = match["along"]
            durations = network.roads.link_duration
            if match["network"] != network.fingerprint or link >= len(durations) or durations.item(link) < 0:
                return False
        x, y = (fix["lon"], fix["lat"]) if network.geographic else (fix["x"], fix["y"])
        accuracy = fix.get("accuracy_m", 0.0)
        accuracy = accuracy if accuracy > 0 else 0.0
        if not self._screens[number].pass_plain((time, x, y, accuracy)):
            return False
        self._now_ms = now_ms
        heading = fix.get("heading_deg", -1.0)
        speed = fix.get("speed_mps", -1.0)
        self._pending.append(
            _pack_fix(number, time, -1, False, NO_LABEL, link, along, x, y, heading, speed, accuracy)
        )
        if self._tracks is not None:
            fix["time"] = time / 1000
            fix["tags"] = tags
            self._tracks.append(fix)
        if self.is_watched:
            self._changed.add(fix["id"])
        return True

    def accept(self, position: Position, now_ms: int) -> bool:
        """Queue a fix for `flush`. False if it is too old to count. Raises if it is held back."""
        self._now_ms = now_ms
        time = now_ms if position.time is None else to_ms(position.time)
        if time > now_ms + _REFUSED_AHEAD_MS:
            raise InputError(f"time: {format_time(time)} is over a day ahead of {format_time(now_ms)}")
        number = self._number.get(position.id)
        if position.delete:
            self._withdraw(position, time, now_ms)
            return True
        if position.node is None:
            node = -1
            x, y = coordinates(self._network, position)
        else:
            node = self._network.find_node(position.node)
            x, y = self._network.xy(Spot(node))
        if number is None and time < max(now_ms - self._ttl_ms, self._withdrawn.get(position.id, 0)):
            return False
        itinerary = self._itinerary(position, number) if position.destination else None
        accuracy = position.accuracy_m
        point = time, x, y, accuracy if accuracy and accuracy > 0 else 0.0
        if number is None:
            number = self._add(position.id, isinstance(position, Track))
            self._screens[number] = Screen(point, self._network.geographic)
        screen = self._screens[number]
        if node < 0 and screen.pass_plain(point):
            self._queue(number, point, (position, node, itinerary), False)
            return True
        # A fix from a tracker whose clock ran ahead must not shut out the true ones after it.
        ran_ahead = screen.newest[0] > now_ms + DOUBTED_AHEAD_MS >= time
        fixes = [(point, (position, node, itinerary))]
        # A track was judged when it was made. To judge it again, on less history, could give another place.
        if node < 0 and not ran_ahead and not isinstance(position, Track):
            fixes = self._judge(number, *fixes[0])
        for point, fix in fixes:
            is_late = point[0] < screen.newest[0] and not ran_ahead
            screen.take(point, is_late, starts_anew=node >= 0)
            self._queue(number, point, fix, is_late)
        return True

    def _withdraw(self, position: Position, time: int, now_ms: int) -> None:
        self._match_pending()
        number = self._number.get(position.id)
        newest = time if number is None else self._screens[number].newest[0]
        if position.time is not None:
            if time < newest:
                return
            earlier = self._withdrawn.get(position.id, 0)
            self._withdrawn.note(position.id, max(min(time, now_ms + DOUBTED_AHEAD_MS), earlier))
        self._remove([] if number is None else [number])
        if self._tracks is not None:
            self._tracks.append({"id": position.id, "delete": True, "time": max(time, newest) / 1000})

    def _judge(self, number: int, point: Point, fix: _Fix) -> list[tuple[Point, _Fix]]:
        screen = self._screens[number]
        history = self.table.history[number, : self.table.vehicles["sightings"][number]]
        try:
            return screen.judge(point, fix, history)
        except InputError:
            # Only the place is in doubt, and tags are sent just once, so the next fix brings them in.
            time = point[0]
            tags = fix[0].tags
            held = self._held_tags.get(number)
            if tags is not None and time >= max(screen.newest[0], held.time if held else 0):
                self._held_tags[number] = _Tags(time, tags)
            raise

    def _queue(self, number: int, point: Point, fix: _Fix, is_late: bool) -> None:
        position, node, itinerary = fix
        time, x, y, accuracy = point
        if not is_late:
            tags = position.tags
            if number in self._held_tags and self._held_tags[number].time <= time:
                waiting = self._held_tags.pop(number).tags
                tags = waiting if tags is None else tags
            if tags is not None:
                held = self._tag_sets.item(number)
                self._tag_sets[number] = self.tags.acquire(tags)
                self.tags.release(held)
            if itinerary is not self.itineraries.assigned.get(number):
                self.itineraries.assign(number, itinerary) if itinerary else self.itineraries.drop(number)
        heading = position.heading_deg
        speed = position.speed_mps
        hints = -1 if heading is None else heading, -1 if speed is None else speed, accuracy
        link, along = (
            position.match.on(self._network.fingerprint, self._network.roads.link_duration)
            if isinstance(position, Track) and position.match
            else (-1, 0)
        )
        self._pending.append(_pack_fix(number, time, node, is_late, NO_LABEL, link, along, x, y, *hints))
        if self._tracks is not None:
            fields = position.__pydantic_serializer__.to_python(
                position, exclude_unset=True, exclude_none=True
            )
            tags = self.tags[self._tag_sets.item(number)]
            self._tracks.append(fields | {"time": time / 1000, "tags": tags})
        if self.is_watched:
            self._changed.add(position.id)

    def flush(self) -> list[str]:
        """Match the queued fixes. Return the vehicles that have just left the map."""
        self._match_pending()
        if not self._matched:
            return []
        numbers = np.concatenate(self._matched)
        self._matched = []
        vehicles = self.table.vehicles
        is_off_map = np.maximum(vehicles["node"][numbers], vehicles["road"][numbers]) < 0
        is_off_map &= vehicles["time"][numbers] < NEVER
        left = numbers[is_off_map > vehicles["was_off_map"][numbers]]
        vehicles["was_off_map"][numbers] = is_off_map
        return [self.ids[number] for number in dict.fromkeys(left.tolist())]

    def _match_pending(self) -> None:
        if not self._pending:
            return
        fixes = np.frombuffer(bytearray().join(self._pending), FIX)
        self._pending = []
        vehicles = self.table.vehicles
        numbers = fixes["vehicle"].copy()
        self._oldest = min(self._oldest, int(fixes["time"].min()))
        for snapshot in self._snapshots:
            snapshot.preserve(numbers)
        record(self._matcher, self.labels, self.table, fixes, np.empty(HYPOTHESES, HYPOTHESIS))
        if self.learner:
            self.learner.observe(fixes, self._now_ms + DOUBTED_AHEAD_MS)
        if self._tracks is not None:
            self._complete(self._tracks[-len(fixes) :], fixes)
        self._refile(numbers)
        for number in self.itineraries.assigned.keys() & numbers.tolist():
            self.itineraries.update(number, vehicles[number])
        self._matched.append(numbers)

    def _complete(self, tracks: list[dict[str, Any]], fixes: Records) -> None:
        """The label is for subscribers. A router finds its own from the match, which names its network."""
        network = self._network.fingerprint
        columns = (fixes[field].tolist() for field in ("label", "link", "along"))
        for track, label, link, along in zip(tracks, *columns, strict=True):
            if link >= 0:
                track["match"] = {"network": network, "link": link, "along": along}
            if label != NO_LABEL:
                track["label"] = _label_text(label)

    def expire(self, now_ms: int) -> None:
        if self._oldest < now_ms - self._ttl_ms:
            self._remove(np.flatnonzero(self.vehicles["time"] < now_ms - self._ttl_ms).tolist())
            self._oldest = int(self.vehicles["time"].min())

    def take_changed(self) -> set[str]:
        """The vehicles that have moved or gone since the last call."""
        changed = self._changed
        self._changed = set()
        return changed

    def bins_of(self, vehicle_ids: set[str]) -> Ints:
        """Where they are and plan to go. One that is gone or off the map could matter anywhere."""
        numbers = np.array([self._number.get(name, -1) for name in vehicle_ids])
        if numbers.min() < 0:
            return ALL_BINS
        planned = np.bitwise_or.reduce(self.itineraries.plans.bins[numbers])
        return self.bins.of_labels(self.vehicles["label"][numbers]) | planned

    def has_fix_after(self, time_ms: int) -> bool:
        return bool(((self.vehicles["time"] > time_ms) & (self.vehicles["time"] < NEVER)).any())

    def number(self, vehicle_id: str) -> int:
        if vehicle_id not in self._number:
            raise InputError(f"no vehicle {brief(vehicle_id)} is known, or it has expired", "unknown_vehicle")
        return self._number[vehicle_id]

    def spot(self, vehicle_id: str) -> Spot:
        if not (spot := spot_of(self.vehicles[self.number(vehicle_id)])):
            raise self.off_map_error(vehicle_id)
        return spot

    def off_map_error(self, vehicle_id: str) -> InputError:
        return off_map_error(self._snapper, vehicle_id, self.vehicles[self.number(vehicle_id)])

    def tagged(self, tags: list[str]) -> Flags:
        """For each number, whether it is a vehicle with all of these."""
        qualifies, _ = self.tags.having(tags, len(self))
        return qualifies[self.vehicles["tag_set"]] & (self.vehicles["time"] < NEVER)

    def snapshot(self, numbers: Ints) -> Snapshot:
        """Of these vehicles, in ascending order. It stays as it is for as long as it is referred to."""
        snapshot = Snapshot(self._network, numbers, self.ids, self.table, self.itineraries, self._tools)
        self._snapshots.add(snapshot)
        return snapshot

    def positions(self, view: Network) -> FleetPositions:
        """The last known ones."""
        if view.is_view:
            return view.shared(DistanceIndex).refiled(self.vehicles, self._moved_in[: len(self.ids)])
        return FleetPositions(self.vehicles, self._occupancy)

    def _itinerary(self, position: Position, number: int | None) -> Itinerary:
        places = [*(position.via or ()), position.destination] if position.destination else []
        key = [(place.lat, place.lon, place.x, place.y, place.node) for place in places]
        held = self.itineraries.assigned.get(-1 if number is None else number)
        if held and held.key == key:
            return held
        stops = []
        for index, place in enumerate(places):
            is_via = index < len(places) - 1
            try:
                nearest = self._snapper.snap(place, limits.SNAP_M)
                role = Role.VIA if is_via else Role.DESTINATION
                stops.append(self._snapper.snap_to_mainland(place, nearest, role).spot)
            except InputError as error:
                field = f"via[{index}]" if is_via else "destination"
                raise InputError(f"{field}: {error}", error.code) from None
        return Itinerary(key, stops)

    def _add(self, vehicle_id: str, was_admitted: bool) -> int:
        history = self.table.history.shape[1]
        most = limits.TRACKED_VEHICLES if was_admitted else min(limits.VEHICLES, limits.FIXES // history)
        if len(self) >= most:
            cause = f"the fleet is at its limit of {most:,} vehicles with {history:,} fixes of history"
            raise InputError(cause, "too_large")
        if not self._unused:
            if len(self.ids) == len(self.table.vehicles):
                self._make_room(
                    min(len(self.ids) + max(64, len(self.ids) // 2), most), min(most, limits.FIXES // history)
                )
            self._unused.append(len(self.ids))
            self.ids.append(vehicle_id)
        number = self._number[vehicle_id] = self._unused.pop()
        self.ids[number] = vehicle_id
        self.tags.acquire([])
        if self.learner:
            self.learner.add_vehicle(number, vehicle_id)
        return number

    def _make_room(self, vehicles: int, limit: int) -> None:
        if vehicles > len(self._reserved.vehicles):
            # Queries wait for this copy, so a large table is copied a last time. Unused rows take no memory.
            is_large = self.table.history.nbytes + self.table.hypotheses.nbytes > _MOST_BYTES_COPIED
            rows = max(vehicles, limit) if is_large else vehicles
            self._reserved = new_vehicle_table(rows, self.table.history.shape[1])
            for new, old in zip(self._reserved, self.table, strict=True):
                new[: len(old)].view(np.uint8)[:] = old.view(np.uint8)
        self.table = VehicleTable._make(column[:vehicles] for column in self._reserved)
        self._tag_sets = self.table.vehicles["tag_set"]
        self._occupancy = with_room(self._occupancy, vehicles)
        self._moved_in = np.pad(self._moved_in, (0, vehicles - len(self._moved_in)))
        self.itineraries.make_room(vehicles)

    def _remove(self, numbers: list[int]) -> None:
        vehicles = self.table.vehicles
        for number, tag_set in zip(numbers, vehicles["tag_set"][numbers].tolist(), strict=True):
            del self._number[self.ids[number]], self._screens[number]
            self._held_tags.pop(number, None)
            self._changed.update([self.ids[number]] * self.is_watched)
            self.tags.release(tag_set)
            if number in self.itineraries.assigned:
                self.itineraries.drop(number)
        if self.learner:
            self.learner.remove_vehicles(numbers)
        self._unused += numbers
        vehicles[numbers] = VACANT
        self._refile(np.array(numbers, np.int64))

    def _refile(self, numbers: Ints) -> None:
        """For a car. Any other view catches up when it is asked."""
        self._moves += 1
        self._moved_in[numbers] = self._moves
        refile(self._occupancy, self.distances.cuts, self._network.copies, self.table.vehicles, numbers)
