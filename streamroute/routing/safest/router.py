"""Safest routes on roads, and the customisations that they share.

A zone protects a route if it is in force at the departure and until the vehicle has last left it.
Customising holds only the lock of its own entry, so it delays no query that needs another.
"""

import math
import threading
from collections import OrderedDict
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Flags, Ints
from streamroute.cch import PathQuery, new_path_query
from streamroute.errors import InputError
from streamroute.index import Network
from streamroute.kernel import working_time
from streamroute.routing.journey import Journey
from streamroute.routing.result import SearchResult, Verdict
from streamroute.routing.safest.cheapest import Cheapest, cheapest
from streamroute.routing.safest.costs import Costs, ZoneWeights, customised, measure, new_zone_weights
from streamroute.routing.safest.lapses import lapsed
from streamroute.routing.trip import arrival
from streamroute.zones import Contents, Zone, still_laying, union

_KEPT_BYTES = 256 * 2**20
_MOST_KEPT = 16
_MOST_ROUNDS = 4


class Safest(NamedTuple):
    plan: SearchResult
    unsafe_m: float = 0.0
    cost_m: float = 0.0
    least_cost_m: float = 0.0


@dataclass
class _Entry:
    lock: threading.Lock = field(default_factory=threading.Lock)
    costs: Costs | None = None


def _times_of(zones: Contents[Zone]) -> Ints:
    return np.array([zone.times for zone in zones], np.int64).reshape(-1, 2).T


class RoadRouter:
    """Threads may share it."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._lock = threading.Lock()
        self._recent: OrderedDict[tuple[Any, ...], _Entry] = OrderedDict()
        self._times = lru_cache(_MOST_KEPT)(_times_of)
        self._idle_queries: list[PathQuery] = []

    def safest(self, journey: Journey, zones: Contents[Zone], inside_cost: float) -> Safest:
        """Plan with every zone in force, and then without those that ended under the route."""
        first, last = self._times(zones)
        in_force = (first <= journey.depart) & (journey.depart <= last)
        trusted = in_force.copy()
        best = None
        best_weight = math.inf
        least_weight = 0.0
        for attempt in range(_MOST_ROUNDS):
            try:
                costs = self._costs(zones, trusted, inside_cost, journey)
            except InputError:
                if best is None:
                    raise
                break
            found = self._cheapest(journey, costs)
            steps = found.plan.steps
            if steps is None:
                return best or Safest(found.plan)
            if attempt == 0:
                least_weight = found.least_weight
            ended = lapsed(zones, np.flatnonzero(in_force & (last < arrival(steps))), steps)
            zone_weights = costs.zone_weights
            if attempt or ended:
                protecting = in_force.copy()
                protecting[ended] = False
                zone_weights = self._zone_weights(zones, protecting, inside_cost, math.inf)
            weight, unsafe_m, safe_m = measure(zone_weights, steps)
            if weight < best_weight:
                verdict = Verdict.OPTIMAL if weight <= least_weight else Verdict.UNPROVED
                cost_m = unsafe_m + inside_cost * safe_m
                best = Safest(SearchResult(verdict, steps), unsafe_m, cost_m, min(least_weight / 10, cost_m))
                best_weight = weight
            if best_weight <= least_weight or not trusted[ended].any() or journey.is_late:
                break
            trusted[ended] = False
        assert best is not None
        return best

    def _cheapest(self, journey: Journey, costs: Costs) -> Cheapest:
        try:
            path_query = self._idle_queries.pop()
        except IndexError:
            path_query = new_path_query(self._network.vertex_count)
            path_query = path_query._replace(distance=path_query.distance.astype(float))
        found = cheapest(journey, costs, path_query)
        self._idle_queries.append(path_query)
        return found

    def _zone_weights(
        self, zones: Contents[Zone], counted: Flags, inside_cost: float, deadline: float
    ) -> ZoneWeights:
        safe = union(self._network, [zones[number] for number in np.flatnonzero(counted).tolist()], deadline)
        return new_zone_weights(self._network, safe, inside_cost)

    def _costs(self, zones: Contents[Zone], counted: Flags, inside_cost: float, journey: Journey) -> Costs:
        banned = journey.constraints.banned
        key = zones, np.packbits(counted).tobytes(), inside_cost, banned.tobytes()
        with self._lock:
            entry = self._recent.setdefault(key, _Entry())
            self._recent.move_to_end(key)
            self._evict()
            ready = entry.costs
        if ready is not None:
            return ready
        if not entry.lock.acquire(timeout=max(journey.deadline - working_time(), 0)):
            raise still_laying()
        try:
            if entry.costs is None:
                zone_weights = self._zone_weights(zones, counted, inside_cost, journey.deadline)
                entry.costs = customised(self._network, zone_weights, banned)
            return entry.costs
        finally:
            entry.lock.release()

    def _evict(self) -> None:
        held = [entry.costs for entry in self._recent.values() if entry.costs is not None]
        most = min(max(2, _KEPT_BYTES // held[0].nbytes), _MOST_KEPT) if held else _MOST_KEPT
        while len(self._recent) > most:
            self._recent.popitem(last=False)
