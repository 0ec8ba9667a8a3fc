"""Safest road paths on New York, with 192 zones of 2 km, against a compiled reweighted Dijkstra."""

import time

import numpy as np

from benchmarks.common import GALE, compare, open_engine, random_nodes, random_trips, report, storms, timed
from streamroute.heap import new_heap, pop, push
from streamroute.kernel import kernel
from streamroute.zones.covers import joined

ZONES = 192
RADIUS_M = 2000
TRIPS = 100
STORMY_TRIPS = 30
MICROMETRES = 100_000
"""In a decimetre."""


@kernel
def _dijkstra(graph, weight, heap, least, source, target):
    least[:] = 2**62
    least[source] = 0
    size = push(heap, 0, 0, source)
    while size:
        cost, vertex, size = pop(heap, size)
        if vertex == target:
            return cost
        if cost == least[vertex]:
            for arc in range(graph.first_out[vertex], graph.first_out[vertex + 1]):
                head = graph.head[arc]
                if cost + weight[arc] < least[head]:
                    least[head] = cost + weight[arc]
                    size = push(heap, size, least[head], head)
    return -1


def baseline(network, safe, inside_cost, trips):
    """Times and costs in metres. It stops at the target, has its weights ready and builds no reply."""
    graph = network.forward
    copies = network.copies
    inside = np.bincount(safe.road, safe.end - safe.start, network.road_count)
    cost = network.roads.length * (1 - (1 - inside_cost) * inside)
    weight = np.rint(cost * MICROMETRES).astype(np.int64)[graph.link >> 1]
    heap = new_heap(len(graph.head))
    least = np.empty(network.vertex_count, np.int64)
    nodes = [[network.find_node(trip[end]["node"]) for end in ("from", "to")] for trip in trips]
    pairs = copies.node_vertex[copies.first_vertex[nodes]].tolist()
    return timed(lambda pair: _dijkstra(graph, weight, heap, least, *pair) / MICROMETRES / 10, pairs)


def main() -> None:
    engine, network = open_engine("new-york")
    zones = [
        {"set": "safe", "id": i, "circle": {"center": {"node": node}, "radius_m": RADIUS_M}}
        for i, node in enumerate(network.node_ids(random_nodes(network, ZONES, seed=2)))
    ]
    engine.update("zones", zones)
    safe = joined([zone.cover() for zone in engine._world.zones.named("safe", "zones")])
    trips = [trip | {"type": "safest_path", "zones": "safe"} for trip in random_trips(network, TRIPS)]
    for inside_cost in 0, 0.5:
        queries = [trip | {"inside_cost": inside_cost} for trip in trips]
        ours, _ = timed(engine.answer, queries)
        theirs, costs = baseline(network, safe, inside_cost, trips)
        assert np.allclose([engine.query(query)["routes"][0]["cost_m"] for query in queries], costs, 0, 0.06)
        compare(f"`inside_cost` {inside_cost}, mean", ours.mean(), "Dijkstra", theirs.mean())

    engine.update("zones", zones[0])
    start = time.perf_counter()
    engine.answer(trips[0])
    report("the first query after a zone changes", f"{1000 * (time.perf_counter() - start):.0f} ms")

    engine.update("weather", storms(network))
    times, replies = timed(engine.query, [trip | {"weather": GALE} for trip in trips[:STORMY_TRIPS]])
    routed = [reply for reply in replies if reply["status"] == "ok"]
    gaps = [1 - one["lower_bound_m"] / one["routes"][0]["cost_m"] for one in routed if not one["optimal"]]
    report(
        f"{STORMY_TRIPS} trips with storms on 10% of the junctions",
        f"median {np.median(times):.3g} ms, worst {times.max():.0f} ms; {len(routed) - len(gaps)} proved, "
        f"{len(gaps)} unproved (bound up to {max(gaps, default=0):.0%} below), "
        f"{sum(reply['status'] == 'no_route' for reply in replies)} no route, "
        f"{sum(reply['status'] == 'error' for reply in replies)} timed out",
    )


if __name__ == "__main__":
    main()
