"""A trip's stops, tied into the graph.

Searches run on *states*. With `width = vertices + 1`, state `k * width` is stop k, and state
`k * width + 1 + v` is vertex v on the leg that follows it. *Hops* are the trip's own arcs: they
join stops to vertices, over part of a link or over none (link -1).
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.kernel import helper, inline, kernel, momentary, wide
from streamroute.network import Copies, Graph, Roads, may_leave, on_link

STEP = np.dtype(
    [
        ("tail", "i8"),
        ("head", "i8"),
        ("link", "i8"),
        ("duration", "i8"),
        ("start", "f8"),  # fractions of the link
        ("end", "f8"),
        ("enter", "i8"),  # epoch milliseconds
        ("turn", "i8"),  # the part of the duration that is spent at the node, before the drive
    ]
)
"""A hop, or one piece of a route."""


def copy_steps(steps: Records) -> Records:
    """As bytes: numpy copies records field by field, five times slower, and lets other threads in."""
    return np.frombuffer(bytearray(steps.view(np.uint8).data), STEP)


def arrival(steps: Records) -> int:
    _, _, _, duration, _, _, enter, _ = steps.item(-1)
    return enter + duration


class Trip(NamedTuple):
    stops: Records
    hops: Records
    first_hop: Ints
    """Of each leg."""
    width: int
    graph: Graph
    """Forward."""
    link_duration: Ints


class Way(NamedTuple):
    """An arc or a hop, with the map's own times."""

    link: int
    start: float
    end: float
    turn: int
    duration: int


@inline
def set_step(step: Records, tail: int, head: int, way: Way) -> None:
    step["tail"] = tail
    step["head"] = head
    step["link"] = way.link
    step["duration"] = way.duration
    step["start"] = way.start
    step["end"] = way.end
    step["turn"] = way.turn


@inline
def way_along(link_duration: Ints, link: int, start: float, end: float, turn: int) -> Way:
    drive = int(np.rint(link_duration[link] * (end - start))) if link >= 0 else 0
    return Way(link, start, end, turn, turn + drive)


@inline
def way_taken(link_duration: Ints, step: Records) -> Way:
    """Whatever time the step was given."""
    return way_along(link_duration, step["link"], step["start"], step["end"], step["turn"])


@helper
def _add_hop(
    roads: Roads,
    trip: Trip,
    leg: int,
    states: tuple[int, int],
    link: int,
    part: tuple[float, float],
    turn: int,
) -> None:
    way = way_along(roads.link_duration, link, part[0], part[1], turn)
    set_step(trip.hops[trip.first_hop[leg + 1]], states[0], states[1], way)
    trip.first_hop[leg + 1] += 1


@momentary
def lay_hops(roads: Roads, copies: Copies, trip: Trip) -> None:
    trip.first_hop[0] = 0
    for leg in range(len(trip.stops) - 1):
        trip.first_hop[leg + 1] = trip.first_hop[leg]
        origin = trip.stops[leg]
        target = trip.stops[leg + 1]
        here, there = leg * trip.width, (leg + 1) * trip.width
        if origin["road"] < 0 and leg == 0:
            root = copies.node_vertex[copies.first_vertex[origin["node"]]]
            _add_hop(roads, trip, leg, (here, here + 1 + root), -1, (0.0, 0.0), 0)
        for direction in range(2):
            link = 2 * origin["road"] + direction
            if (
                origin["road"] >= 0
                and roads.link_duration[link] >= 0
                and (leg or may_leave(origin, direction))
            ):
                start, end = on_link(link, origin["fraction"]), on_link(link, target["fraction"])
                _add_hop(roads, trip, leg, (here, here + 1 + copies.link_vertex[link]), link, (start, 1.0), 0)
                if target["road"] == origin["road"] and start <= end:
                    _add_hop(roads, trip, leg, (here, there), link, (start, end), 0)
            link = 2 * target["road"] + direction
            if target["road"] >= 0:
                part = 0.0, on_link(link, target["fraction"])
                for arc in range(copies.first_arc[link], copies.first_arc[link + 1]):
                    turn = copies.arc_turn[arc] if len(copies.arc_turn) else 0
                    _add_hop(roads, trip, leg, (here + 1 + copies.arc_tail[arc], there), link, part, turn)
        if target["road"] < 0:
            node = target["node"]
            for vertex in copies.node_vertex[copies.first_vertex[node] : copies.first_vertex[node + 1]]:
                # Passing through a via node keeps the way of arriving, and with it the rules for the turn.
                resumed = copies.resumed[vertex] if len(copies.resumed) else vertex
                head = there if leg == len(trip.stops) - 2 else there + 1 + resumed
                _add_hop(roads, trip, leg, (here + 1 + vertex, head), -1, (0.0, 0.0), 0)


@inline
def last_state(trip: Trip) -> int:
    return (len(trip.stops) - 1) * trip.width


@inline
def exits(graph: Graph, trip: Trip, state: int) -> tuple[int, int, int, int]:
    """The candidates for leaving a state, as a range for `take_exit`: its arcs, then the hops nearby.

    Returns where the range starts, where its hops start, where it ends, and the index of the first hop.
    """
    leg = state // trip.width
    vertex = state - leg * trip.width - 1
    first, end = (graph.first_out[vertex], graph.first_out[vertex + 1]) if vertex >= 0 else (0, 0)
    first_hop = trip.first_hop[max(leg - 1, 0)]
    end_hop = trip.first_hop[min(leg + 1, len(trip.stops) - 1)]
    return first, end, end + end_hop - first_hop, first_hop


@inline
def take_exit(
    graph: Graph, trip: Trip, state: int, choices: tuple[int, int, int, int], choice: int, forwards: bool
) -> tuple[int, int, int]:
    """Return the next state (-1 if the choice is no exit), the duration, and the way: a link, or ~hop."""
    if choice < choices[1]:
        return state - state % trip.width + 1 + graph.head[choice], graph.duration[choice], graph.link[choice]
    index = choices[3] + choice - choices[1]
    hop = trip.hops[index]
    near, far = (hop["tail"], hop["head"]) if forwards else (hop["head"], hop["tail"])
    return far if near == state else -1, hop["duration"], ~index


@inline
def way_of(trip: Trip, way: int, duration: int) -> Way:
    """From what `take_exit` gave."""
    if way >= 0:
        return Way(wide(way), 0.0, 1.0, wide(duration - trip.link_duration[way]), wide(duration))
    hop = trip.hops[~way]
    return Way(hop["link"], hop["start"], hop["end"], hop["turn"], wide(duration))


@inline
def vertex_of(trip: Trip, state: int) -> int:
    """-1 for a stop."""
    return state - 1 if state < trip.width else state % trip.width - 1


@helper
def way_from(trip: Trip, tail: int, way: int) -> Way:
    """Given the state that it leaves."""
    if way < 0:
        return way_of(trip, way, trip.hops[~way]["duration"])
    arc = trip.graph.first_out[vertex_of(trip, tail)]
    while trip.graph.link[arc] != way:
        arc += 1
    return way_of(trip, way, trip.graph.duration[arc])


@helper
def set_way(trip: Trip, step: Records, tail: int, head: int, way: int) -> None:
    set_step(step, tail, head, way_from(trip, tail, way))


@inline
def may_enter(copies: Copies, trip: Trip, visited: Ints, stamp: int, state: int) -> bool:
    """A route comes back to a node only by another way of arriving, and never to one that it began at."""
    vertex = state % trip.width - 1
    if vertex < 0:
        return True
    root = copies.node_vertex[copies.first_vertex[copies.vertex_node[vertex]]]
    return visited[state] != stamp and visited[state - vertex + root] != stamp


@kernel
def is_loop_free(copies: Copies, trip: Trip, steps: Records, visited: Ints, stamp: int) -> bool:
    for step in steps:
        if not may_enter(copies, trip, visited, stamp, step["head"]):
            return False
        visited[step["head"]] = stamp
    return True
