"""The reduced graph of a trip: only the states whose via-path is within a bound, with both trees.

The forward tree is grown by A*, so it never leaves the bound, and it meets obstacles at the times
when it gets there. The backward tree uses the arcs that the forward one found open, with the times
that they took it. So where speeds change, a via-path's cost is an estimate until its steps are written.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.dijkstra import ArcLists, PathTree, grow_tree
from streamroute.heap import pop, push
from streamroute.kernel import kernel
from streamroute.network import UNREACHABLE
from streamroute.routing.alternatives.chains import Trees
from streamroute.routing.conflicts import ON_TIME, Obstacles, way_conflict
from streamroute.routing.potentials import potential_at
from streamroute.routing.safe_intervals import SearchSpace
from streamroute.routing.timing import leaves_at, time_step
from streamroute.routing.trip import Trip, exits, last_state, set_way, take_exit, vertex_of, way_of
from streamroute.weather import Window


class ReducedGraph(NamedTuple):
    """Node 0 is the origin and node 1 the destination."""

    trees: Trees
    state: Ints
    way: Ints
    duration: Ints
    last_in: Ints
    previous_in: Ints
    """With `last_in`, a list of the arcs into each node."""
    improved: Ints


class Scope(NamedTuple):
    leave: int
    most: int
    """The longest via-path of any use."""
    is_timeless: bool
    """Leave out only the arcs that are blocked the whole time, so that no clear path is lost."""
    stamp: int


def new_reduced(nodes: int, arcs: int) -> ReducedGraph:
    tail, head, way, duration, previous_in = np.empty((5, arcs), np.int64)
    before, after, state, last_in = np.empty((4, nodes), np.int64)
    trees = Trees(tail, head, before, after, np.empty(nodes), np.empty(nodes), np.empty(nodes, bool))
    return ReducedGraph(trees, state, way, duration, last_in, previous_in, np.empty(arcs + 1, np.int64))


def trimmed(graph: ReducedGraph, nodes: int, arcs: int) -> ReducedGraph:
    tail, head, *of_nodes = graph.trees
    trees = Trees(tail[:arcs], head[:arcs], *(array[:nodes] for array in of_nodes))  # type: ignore[arg-type]
    return graph._replace(trees=trees, state=graph.state[:nodes], duration=graph.duration[:arcs])


@kernel
def grow_forwards(
    space: SearchSpace, scope: Scope, number: Ints, heap: Ints, graph: ReducedGraph
) -> tuple[int, int, bool]:
    """Return how many nodes and arcs there are (0 if out of room), and whether the bound cut nothing off."""
    trees = graph.trees
    trip = space.trip
    arcs = 0
    is_whole = True
    for node, state in enumerate((0, last_state(trip))):
        number[state, 0] = scope.stamp
        number[state, 1] = node
        graph.state[node] = state
        trees.cost_to[node] = np.inf
        trees.before[node] = -1
        graph.last_in[node] = -1
    trees.cost_to[0] = 0
    nodes = 2
    size = push(heap, 0, potential_at(space.potential, trip, 0), 0)
    while size:
        key, node, size = pop(heap, size)
        state = graph.state[node]
        cost = int(trees.cost_to[node])
        if key != cost + space.potential.table[state, 1]:
            continue
        choices = exits(space.graph, trip, state)
        for choice in range(choices[0], choices[2]):
            far, duration, way = take_exit(space.graph, trip, state, choices, choice, True)
            rest = potential_at(space.potential, trip, far) if far >= 0 else UNREACHABLE
            if rest >= UNREACHABLE:
                continue
            time = scope.leave + cost
            crossed = way_of(trip, way, duration)
            duration = leaves_at(space.obstacles.times, crossed, time) - time
            if cost + duration + rest > scope.most:
                is_whole = False
                continue
            window = Window(time, time, True)
            first, last = way_conflict(
                space.obstacles, vertex_of(trip, state), crossed, duration, ON_TIME, window
            )
            if first <= time and not (scope.is_timeless and last < scope.leave + scope.most):
                is_whole = is_whole and last > scope.leave + UNREACHABLE
                continue
            if arcs == len(graph.way) or nodes == len(graph.state) or size == len(heap):
                return 0, 0, False
            if number[far, 0] != scope.stamp:
                number[far, 0] = scope.stamp
                number[far, 1] = nodes
                graph.state[nodes] = far
                trees.cost_to[nodes] = np.inf
                graph.last_in[nodes] = -1
                nodes += 1
            head = number[far, 1]
            trees.tail[arcs] = node
            trees.head[arcs] = head
            graph.way[arcs] = way
            graph.duration[arcs] = duration
            graph.previous_in[arcs] = graph.last_in[head]
            graph.last_in[head] = arcs
            if cost + duration < trees.cost_to[head]:
                trees.cost_to[head] = cost + duration
                trees.before[head] = arcs
                size = push(heap, size, cost + duration + rest, head)
            arcs += 1
    return nodes, arcs, is_whole


def grow_backwards(graph: ReducedGraph, heap: Ints) -> None:
    trees = graph.trees
    trees.cost_from[:] = np.inf
    trees.after[:] = -1
    arcs_in = ArcLists(graph.last_in, graph.previous_in, trees.tail, graph.duration)
    grow_tree(arcs_in, None, PathTree(trees.cost_from, trees.after, graph.improved, heap), 1, -1, np.inf)


@kernel
def write_steps(
    obstacles: Obstacles, trip: Trip, graph: ReducedGraph, arcs: Ints, leave: int, steps: Records
) -> None:
    for index, arc in enumerate(arcs):
        tail, head = graph.state[graph.trees.tail[arc]], graph.state[graph.trees.head[arc]]
        set_way(trip, steps[index], tail, head, graph.way[arc])
        leave = time_step(obstacles.times, trip.link_duration, steps[index], leave)
