"""Costs from many spots to many: each source climbs the hierarchy, and then many descend it together.

Only the ancestors of the spots take part. Each has a row with a lane for every source of a batch, so
one shortcut is relaxed for the whole batch in a few vector instructions.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.cch import IN, OUT, Metric, sweep_up
from streamroute.fleet.distances import DistanceOracle, along_one_road, cost_out, way_in, way_out, ways_in
from streamroute.kernel import inline, kernel, unsigned
from streamroute.network import NO_SPANS, UNREACHABLE, Spans, may_leave, on_link

_LANES = 64


class Closed(NamedTuple):
    """Some of the spans, taken as closed at all times."""

    spans: Spans = NO_SPANS
    counts: Flags = np.empty(0, bool)


def cost_matrix(
    oracle: DistanceOracle,
    closed: Closed,
    sources: Records,
    targets: Records,
    keep_deadline: Callable[[], None],
) -> Ints:
    """`UNREACHABLE` where there is no way. It changes nothing in the oracle, so it needs no lock.

    The oracle's metric must leave out the closed links. Only the spots' own roads are checked here.
    """
    is_above = np.zeros((2, len(oracle.labels.metric.parent)), bool)
    _mark_ancestors(oracle, sources, targets, is_above)
    descent = np.flatnonzero(is_above[IN])[::-1].copy()
    taking_part = np.flatnonzero(is_above[OUT] | is_above[IN])
    row_of = np.empty(is_above.shape[1], np.int32)
    row_of[taking_part] = np.arange(len(taking_part))
    lanes = np.empty((len(taking_part), min(_LANES, len(sources))), np.int32)
    costs = np.empty((len(sources), len(targets)), np.int32)
    for first in range(0, len(sources), _LANES):
        keep_deadline()
        batch = slice(first, first + _LANES)
        lanes.fill(UNREACHABLE)
        _climb(oracle, closed, sources[batch], row_of, lanes)
        _descend(oracle.labels.metric, descent, row_of, lanes)
        _arrive(oracle, closed, sources[batch], targets, row_of, lanes, costs[batch])
    return costs


@inline
def _mark(metric: Metric, vertex: int, is_above: Flags) -> None:
    while vertex >= 0 and not is_above[vertex]:
        is_above[vertex] = True
        vertex = metric.parent[vertex]


@kernel
def _mark_ancestors(oracle: DistanceOracle, sources: Records, targets: Records, is_above: Flags) -> None:
    for source in sources:
        for direction in range(2):
            _mark(oracle.labels.metric, way_out(oracle.copies, source, direction), is_above[OUT])
    for target in targets:
        first, end = ways_in(oracle.copies, target)
        for index in range(first, end):
            _mark(oracle.labels.metric, way_in(oracle, target, index)[0], is_above[IN])


@inline
def _is_open(closed: Closed, after: int, road: int, direction: int, one: float, other: float) -> bool:
    """Whether a road can be driven between two of its fractions. Road -1 is no drive at all."""
    index = closed.spans.latest[road] if road >= 0 and len(closed.counts) else 0
    while index:
        span = closed.spans.rows[index - 1]
        overlaps = span["start"] <= max(one, other) and span["end"] >= min(one, other)
        is_its_turn = span["after"] < 0 or span["after"] == after
        if overlaps and is_its_turn and closed.counts[index - 1] and span["blocks"] >> direction & 1:
            return False
        index = span["previous"]
    return True


@inline
def _is_open_between(oracle: DistanceOracle, closed: Closed, source: Records, target: Records) -> bool:
    """For two spots on one road."""
    for direction in range(2):
        link = 2 * source["road"] + direction
        if (
            oracle.link_weight[link] >= 0
            and may_leave(source, direction)
            and on_link(link, source["fraction"]) <= on_link(link, target["fraction"])
            and _is_open(closed, -1, source["road"], direction, source["fraction"], target["fraction"])
        ):
            return True
    return False


@kernel
def _climb(oracle: DistanceOracle, closed: Closed, sources: Records, row_of: Ints, lanes: Ints) -> None:
    for lane, source in enumerate(sources):
        one, other = way_out(oracle.copies, source, 0), way_out(oracle.copies, source, 1)
        for direction, start in enumerate((one, other)):
            if start >= 0 and _is_open(
                closed, -1, source["road"], direction, source["fraction"], 1.0 - direction
            ):
                cost = cost_out(oracle.link_weight, source, direction)
                lanes[row_of[start], lane] = min(lanes[row_of[start], lane], cost)
        sweep_up(oracle.labels.metric, OUT, one, other, row_of, lanes[:, lane])


@kernel
def _descend(metric: Metric, descent: Ints, row_of: Ints, lanes: Ints) -> None:
    for vertex in descent:
        low = lanes[row_of[vertex]]
        for shortcut in range(metric.first[IN, vertex], metric.first[IN, vertex + 1]):
            high = lanes[row_of[metric.high[shortcut]]]
            weight = metric.weight[shortcut]
            for lane in range(len(low)):
                low[unsigned(lane)] = min(low[unsigned(lane)], np.int32(high[unsigned(lane)] + weight))


@kernel
def _arrive(
    oracle: DistanceOracle,
    closed: Closed,
    sources: Records,
    targets: Records,
    row_of: Ints,
    lanes: Ints,
    costs: Ints,
) -> None:
    for column, target in enumerate(targets):
        for lane, source in enumerate(sources):
            costs[lane, column] = along_one_road(oracle.link_weight, source, target)
            if costs[lane, column] < UNREACHABLE and not _is_open_between(oracle, closed, source, target):
                costs[lane, column] = UNREACHABLE
        first, end = ways_in(oracle.copies, target)
        for index in range(first, end):
            direction = int(target["road"] >= 0 and index >= oracle.copies.first_arc[2 * target["road"] + 1])
            last, cost = way_in(oracle, target, index)
            if not _is_open(closed, last, target["road"], direction, float(direction), target["fraction"]):
                continue
            for lane in range(len(sources)):
                costs[lane, column] = min(costs[lane, column], lanes[row_of[last], lane] + cost)
