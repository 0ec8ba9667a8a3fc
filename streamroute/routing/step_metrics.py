"""A metric for each step of the forecasts, without the links that are shut throughout it.

Queries on the same terms share them. They are made in the background, one at a time, and only once
slow searches have spent about as much as one costs, so that a rare query pays for none.
"""

import threading
from bisect import bisect_right
from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints
from streamroute.cch import Metric
from streamroute.index import Network
from streamroute.kernel import helper, kernel, wide
from streamroute.network import UNREACHABLE
from streamroute.routing.conflicts import ON_TIME, Obstacles, can_cross, node_conflict
from streamroute.routing.constraints import Constraints
from streamroute.routing.metrics import KEPT_BYTES, MetricCache, digest_of
from streamroute.routing.trip import Way
from streamroute.routing.workspace import Workspace
from streamroute.weather import FOREVER, NONE, Window

SHUT, SHUT_AT_START = 1, 2
"""No crossing of a link lies within the step; no crossing of it, nor wait at a node, spans its start."""

_HOUR_MS = 3_600_000
_STEPS_KEPT = 64
_FEWEST_METRICS = 6
_BYTES_AN_EDGE = 8
_EDGES_A_LABEL = 3
"""Customising this many edges of the hierarchy takes about as long as expanding a label."""
_SHARE_FOR_FLAGS = 0.1


class Step(NamedTuple):
    first: int
    end: int
    flags: Ints
    """For each link, and then for each node."""
    metric: Metric


def step_around(constraints: Constraints, time: int) -> tuple[int, int]:
    """Its first moment and the next step's. Outside the forecasts, steps last an hour."""
    edges = constraints.step_edges
    index = bisect_right(edges, time)
    if 0 < index < len(edges):
        return edges[index - 1], edges[index]
    first = time - (time - edges[-1 if index else 0]) % _HOUR_MS
    return first, first + _HOUR_MS


class StepMetrics:
    """One view's. Threads may share it."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._metrics = network.shared(MetricCache)
        self._lock = threading.Lock()
        self._flags: OrderedDict[bytes, Ints] = OrderedDict()
        self._credit = 0.0
        edges = network.edge_count
        self._cost = edges / _EDGES_A_LABEL
        self.fit_in_memory = _FEWEST_METRICS * _BYTES_AN_EDGE * edges <= KEPT_BYTES

    def at(self, constraints: Constraints, time: int) -> Step | None:
        first, end = step_around(constraints, time)
        flags_key, metric_key = constraints.step_keys.get(first, (b"", b""))
        flags = self._flags.get(flags_key)
        metric = self._metrics.find(metric_key)
        return None if flags is None or metric is None else Step(first, end, flags, metric)

    def ask_for(self, constraints: Constraints, time: int, labels: int) -> None:
        """For want of it, a search has just expanded that many labels."""
        with self._lock:
            self._credit = min(self._credit + labels, _FEWEST_METRICS * self._cost)
            if self._credit >= self._cost and not self._metrics.background.is_busy:
                self._metrics.background.submit(lambda: self.make(constraints, time))

    def make(self, constraints: Constraints, time: int) -> None:
        network = self._network
        own = network.roads.link_duration
        first, end = step_around(constraints, time)
        flags = np.zeros(len(own) + network.node_count, np.uint8)
        longest_turn = int(network.copies.arc_turn.max(initial=0))
        _flag(constraints.obstacles(Workspace(network)), first, end, longest_turn, flags)
        times = np.where(flags[: len(own)] & SHUT, UNREACHABLE, own)
        flags_key, metric_key = digest_of(flags), digest_of(times)
        is_known = self._metrics.find(metric_key) is not None
        self._metrics.bounding(metric_key, times)
        with self._lock:
            self._credit -= self._cost * (_SHARE_FOR_FLAGS if is_known else 1)
            self._flags[flags_key] = flags
            self._flags.move_to_end(flags_key)
            if len(self._flags) > _STEPS_KEPT:
                self._flags.popitem(last=False)
        constraints.step_keys[first] = flags_key, metric_key


@helper
def _is_shut(obstacles: Obstacles, link: int, first: int, last: int) -> bool:
    """For every moment of entering it between these two, and at the first in any case."""
    way = Way(link, 0.0, 1.0, 0, wide(obstacles.roads.link_duration[link]))
    return not can_cross(obstacles, -1, way, ON_TIME, (first, max(first, last)), FOREVER)


@kernel
def _flag(obstacles: Obstacles, first: int, end: int, longest_turn: int, flags: Ints) -> None:
    roads = obstacles.roads
    for link, duration in enumerate(roads.link_duration):
        node = roads.link_tail[link]
        if duration >= 0:
            flags[link] = SHUT * _is_shut(obstacles, link, first, end - duration)
            flags[link] |= SHUT_AT_START * _is_shut(obstacles, link, first - duration, first + longest_turn)
        if node_conflict(obstacles, node, link >> 1, Window(first - 1, first, True)) != NONE:
            flags[len(roads.link_duration) + node] = SHUT_AT_START
