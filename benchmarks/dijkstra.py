"""The baseline: a compiled, early-stopping search with the product's own heap and hazard checks."""

from typing import Any

import numpy as np

from streamroute import Engine
from streamroute.heap import new_heap, pop, push
from streamroute.kernel import kernel
from streamroute.messages.queries import RouteQuery
from streamroute.routing.conflicts import ON_TIME, way_conflict
from streamroute.routing.trip import Way
from streamroute.routing.workspace import Workspace
from streamroute.weather.hazard import NONE, Window


@kernel
def _search(graph, vertex_node, obstacles, heap, earliest, source, target, depart, space, pace):
    """`pace` is 0 for Dijkstra, or the least milliseconds per metre for A* by the straight line."""
    earliest[:] = 2**62
    earliest[source] = depart
    size = push(heap, 0, 0, source)
    while size:
        _, vertex, size = pop(heap, size)
        time = earliest[vertex]
        if vertex_node[vertex] == vertex_node[target]:
            return time
        if time < 0:
            continue
        earliest[vertex] = -1
        for arc in range(graph.first_out[vertex], graph.first_out[vertex + 1]):
            head = graph.head[arc]
            duration = graph.duration[arc]
            if time + duration < earliest[head]:
                window = Window(time, time, True)
                link = np.int64(graph.link[arc])
                way = Way(link, 0.0, 1.0, duration - obstacles.roads.link_duration[link], duration)
                if way_conflict(obstacles, vertex, way, duration, ON_TIME, window) == NONE:
                    earliest[head] = time + duration
                    squared = 0.0
                    for axis in range(3 if pace else 0):
                        squared += (space[head, axis] - space[target, axis]) ** 2
                    size = push(heap, size, time + duration + int(pace * np.sqrt(squared)), head)
    return -1


class Dijkstra:
    """Searches between nodes, and builds no reply. One label for each vertex, so it can miss routes."""

    def __init__(self, engine: Engine, *, by_straight_line: bool = False) -> None:
        self._world = engine._world
        network = engine._world.network
        self._workspace = Workspace(network)
        self._heap = new_heap(len(network.forward.head))
        self._earliest = np.empty(network.vertex_count, np.int64)
        self._space = network.nodes_in_space[network.copies.vertex_node]
        tails = np.repeat(np.arange(network.vertex_count), np.diff(network.forward.first_out))
        metres = np.linalg.norm(self._space[tails] - self._space[network.forward.head], axis=1)
        self._pace = (
            float((network.forward.duration / np.maximum(metres, 1e-9))[metres > 1].min()) * by_straight_line
        )

    def prepare(self, query: dict[str, Any]) -> tuple[Any, ...]:
        network = self._world.network
        checked = RouteQuery.model_validate(query)
        nodes = [network.find_node(query[end]["node"]) for end in ("from", "to")]
        source, target = network.copies.node_vertex[network.copies.first_vertex[nodes]].tolist()
        depart = 1000 * query["depart"]
        return self._world.take_constraints(checked, (depart, depart)), source, target, depart

    def __call__(self, prepared: tuple[Any, ...]) -> float | None:
        constraints, source, target, depart = prepared
        return self.search(constraints.obstacles(self._workspace), source, target, depart)

    def search(self, obstacles: Any, source: int, target: int, depart: int) -> float | None:
        network = self._world.network
        given = network.forward, network.copies.vertex_node, obstacles, self._heap, self._earliest
        arrival = _search(*given, source, target, depart, self._space, self._pace)
        return None if arrival < 0 else (arrival - depart) / 1000
