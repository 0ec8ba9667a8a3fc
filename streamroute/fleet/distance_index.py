"""A network's distance oracles, and the work arrays for finding vehicles. One thread at a time."""

from functools import cached_property

import numpy as np

from streamroute.arrays import Ints
from streamroute.fleet.distances import DistanceOracle
from streamroute.fleet.nearest import FleetPositions, NearestCriteria, NearestWork, closest
from streamroute.heap import new_heap
from streamroute.index import Network, arc_weights, link_weights
from streamroute.labels import Cuts, find_cuts, new_labels
from streamroute.network import SPOT, Spot

UNITS = {"duration": ("duration_s", 1000), "distance": ("distance_m", 10)}
"""For each metric, its field in replies, and how many of its weights make one of that field's unit."""


class DistanceIndex:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._oracles: dict[str, DistanceOracle] = {}
        self._vehicles = -1
        self._stamp = 0

    @cached_property
    def cuts(self) -> Cuts:
        return find_cuts(self._network.hierarchy)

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

    def work(self, vehicles: int) -> NearestWork:
        if vehicles > self._vehicles:
            self._vehicles = 2 * vehicles
            self._heap = new_heap(
                4 * self._vehicles + len(self._network.backward.head) + 2 * self._network.vertex_count
            )
            self._seen = np.zeros(self._network.vertex_count + self._vehicles, np.int64)
            self._found = np.empty((self._vehicles, 2), np.int64)
        self._stamp += 2
        return NearestWork(self._heap, self._seen, self._stamp, self._found)

    def closest(
        self, positions: FleetPositions, target: Spot, metric: str, criteria: NearestCriteria
    ) -> Ints:
        """Rows of (vehicle, cost), the nearest first."""
        work = self.work(len(positions.vehicles))
        count = closest(self.oracle(metric), positions, criteria, np.array([target], SPOT)[0], work)
        return work.found[:count].copy()
