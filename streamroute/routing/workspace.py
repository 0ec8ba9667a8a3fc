"""The work arrays of one query at a time. They are reset by stamps, so a query costs what it touches."""

import numpy as np

from streamroute.arrays import Ints, sparse_zeros
from streamroute.cch import Metric, new_path_query
from streamroute.heap import new_heap
from streamroute.index import Network
from streamroute.messages import limits
from streamroute.network import SPOT, Spot
from streamroute.routing.conflicts import CALM
from streamroute.routing.first_arrivals import MARK
from streamroute.routing.nonstop import BRANCH
from streamroute.routing.potentials import BY_HIERARCHY, BY_PIVOTS, NO_PIVOTS, Potential
from streamroute.routing.safe_intervals import LABEL, RUN, LabelQueue
from streamroute.routing.summary import new_sheet
from streamroute.routing.trip import STEP, Trip, lay_hops
from streamroute.spatial import CANDIDATE

_LAST_STAMP = 2**30
_LABELS = 1_000_000
_SPARE_STEPS = 100_000
_FIRST_POINTS = 16_384
_FIRST_CHECKS = 64


class Workspace:
    """Memory that is never touched is never resident, so the arrays are sized for the worst case."""

    def __init__(self, network: Network) -> None:
        self.network = network
        vertices = network.vertex_count
        self.path_query = new_path_query(vertices)
        self.stacks = np.empty((2, vertices), np.int32)
        self.scratch = np.empty((limits.MEMBERS, 2))
        self.steps, self.path = np.empty((2, vertices + _SPARE_STEPS), STEP)
        self.branches = np.empty(2 * len(self.path), BRANCH)
        self.tree_heap = new_heap(network.entry_count)
        self.candidates = np.empty(2, CANDIDATE)
        self.sheet = new_sheet(_FIRST_POINTS, _FIRST_CHECKS)
        self._hops_per_leg = network.most_hops
        self._allocate(1)

    def _allocate(self, legs: int) -> None:
        states = legs * (self.network.vertex_count + 1) + 1
        labels = _LABELS + 4 * self.network.vertex_count
        self._legs = legs
        self._stamp = 0
        self.calm = np.zeros(self.network.entry_count, CALM)
        self.visited = sparse_zeros(states, np.int32)
        self.marks = sparse_zeros(states, MARK)
        self.potentials: list[Ints] = [sparse_zeros((states, 2), np.int32) for _ in range(2)]
        self._stage_arrays: list[tuple[Ints, Ints]] = []
        self.hop_rests = np.empty((2, legs * self._hops_per_leg), np.int32)
        self.main, self.aside = (
            LabelQueue(
                np.zeros(1, RUN),
                sparse_zeros((states, 2), np.int32),
                np.empty(labels, LABEL),
                new_heap(labels),
                sparse_zeros(states, np.int32),
            )
            for _ in range(2)
        )

    def potential(self, metric: Metric, pivots: Ints = NO_PIVOTS, *, forwards: bool = True) -> Potential:
        """Yet to be prepared. It makes the last one in that direction void."""
        side = int(forwards)
        arrays = self.potentials[side], self.stamp(), self.stacks[side], self.hop_rests[side]
        return Potential(BY_PIVOTS if len(pivots) else BY_HIERARCHY, forwards, metric, pivots, *arrays)

    def stage_arrays(self, index: int) -> tuple[Ints, Ints]:
        """A potential's table for one leg, and a byte for each vertex, in whole words."""
        vertices = self.network.vertex_count
        while len(self._stage_arrays) <= index:
            self._stage_arrays.append(
                (np.zeros((vertices + 2, 2), np.int32), np.zeros(-(-vertices // 8) * 8, np.uint8))
            )
        return self._stage_arrays[index]

    def enlarge_sheet(self) -> None:
        self.sheet = new_sheet(2 * len(self.sheet.line), 2 * len(self.sheet.worst))

    def stamp(self) -> int:
        """A number that no array holds yet, nor the one after it."""
        self._stamp += 2
        return self._stamp

    def trip(self, view: Network, stops: list[Spot]) -> Trip:
        """Begin a new trip, which makes all that was worked out for the last one void."""
        legs = len(stops) - 1
        if legs > self._legs or self._stamp > _LAST_STAMP:
            self._allocate(max(legs, self._legs))
        hops = np.empty(legs * self._hops_per_leg, STEP)
        first_hop = np.empty(legs + 1, np.int64)
        trip = Trip(
            np.array(stops, SPOT),
            hops,
            first_hop,
            view.vertex_count + 1,
            view.forward,
            view.roads.link_duration,
        )
        lay_hops(view.roads, view.copies, trip)
        return trip
