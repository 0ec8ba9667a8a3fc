"""A network's distance oracles, and the work arrays for finding vehicles. One thread at a time."""

from collections.abc import Hashable

import numpy as np

from streamroute.arrays import Ints, Records, sparse_zeros
from streamroute.fleet.distances import DistanceOracle
from streamroute.fleet.nearest import FleetPositions, NearestCriteria, NearestWork, closest
from streamroute.fleet.occupancy import Occupancy, new_occupancy, refile, with_room
from streamroute.heap import new_heap
from streamroute.index import Network, arc_weights, link_weights
from streamroute.labels import Cuts, new_labels
from streamroute.labels.hamming import no_codes
from streamroute.network import SPOT, UNREACHABLE, Spot
from streamroute.routing import Bounds, Constraints

UNITS = {"duration": ("duration_s", 1000), "distance": ("distance_m", 10)}
"""For each metric, its field in replies, and how many of its weights make one of that field's unit."""
_LOWERED_KEPT = 2


class DistanceIndex:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._oracles: dict[str, DistanceOracle] = {}
        self._lowered: dict[Hashable, DistanceOracle] = {}
        self._occupancy: Occupancy | None = None
        self._moves_filed = 0
        self._vehicles = -1
        self._stamp = 0

    @property
    def cuts(self) -> Cuts:
        return self._network.cuts

    def filed(self, view: Network, vehicles: Records) -> FleetPositions:
        """It needs no lock."""
        occupancy = with_room(new_occupancy(self.cuts), len(vehicles))
        refile(occupancy, self.cuts, view.copies, vehicles, np.arange(len(vehicles)))
        return FleetPositions(vehicles, occupancy)

    def refiled(self, vehicles: Records, moved_in: Ints) -> FleetPositions:
        """The fleet as it is now. `moved_in` tells by a rising count when each vehicle last moved."""
        occupancy = self._occupancy or new_occupancy(self.cuts)
        if len(occupancy.entries) < 2 * len(vehicles):
            occupancy = with_room(occupancy, 2 * len(vehicles))
        refile(
            occupancy, self.cuts, self._network.copies, vehicles, np.flatnonzero(moved_in > self._moves_filed)
        )
        self._occupancy = occupancy
        self._moves_filed = moved_in.max(initial=0)
        return FleetPositions(vehicles, occupancy)

    def oracle(self, metric: str) -> DistanceOracle:
        if metric not in self._oracles:
            network = self._network
            self._oracles[metric] = DistanceOracle(
                new_labels(network.metrics[metric], self.cuts),
                network.copies,
                link_weights(network.roads, metric),
                network.copies.arc_turn[: None if metric == "duration" else 0],
                network.backward._replace(duration=arc_weights(network.roads, network.backward, metric)),
                network.hamming[metric],
            )
        return self._oracles[metric]

    def lowered(
        self, free: DistanceOracle, constraints: Constraints, period: tuple[int, int]
    ) -> DistanceOracle:
        """No trip within the period takes less, at the query's speeds. Making it needs no lock."""
        times = constraints.times
        metric = self._network.shared(Bounds).of(times, constraints.banned, period).metric
        key = times.key, period, id(metric)
        if oracle := self._lowered.get(key):
            return oracle
        link_weight = times.least(*period, at_best_pace=True)[0]
        backward = free.backward
        gain = (link_weight - free.link_weight)[backward.link]
        oracle = free._replace(
            labels=new_labels(metric, self.cuts),
            link_weight=link_weight,
            backward=backward._replace(duration=np.minimum(backward.duration + gain, UNREACHABLE)),
            hamming=no_codes(),
        )
        self._lowered = dict([*self._lowered.items(), (key, oracle)][-_LOWERED_KEPT:])
        return oracle

    def work(self, vehicles: int) -> NearestWork:
        if vehicles > self._vehicles:
            self._vehicles = 2 * vehicles
            self._heap = new_heap(
                4 * self._vehicles + len(self._network.backward.head) + 2 * self._network.vertex_count
            )
            self._seen = sparse_zeros(self._network.vertex_count + self._vehicles, np.int64)
            self._found = np.empty((self._vehicles, 2), np.int64)
        self._stamp += 2
        return NearestWork(self._heap, self._seen, self._stamp, self._found)

    def closest(
        self, positions: FleetPositions, target: Spot, oracle: DistanceOracle, criteria: NearestCriteria
    ) -> Ints:
        """Rows of (vehicle, cost), the nearest first."""
        work = self.work(len(positions.vehicles))
        count = closest(oracle, positions, criteria, np.array([target], SPOT)[0], work)
        return work.found[:count].copy()
