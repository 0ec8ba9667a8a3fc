"""Nearest vehicles, route hashing, and growth with the fleet, on Porto.

With the argument `osrm`, only `nearest` beside OSRM's table.
"""

import sys
import time

import numpy as np
import orjson
import shapely

from benchmarks.common import NOW, SAMPLES, open_engine, random_nodes, report, timed
from streamroute.fleet.distances import cost_out, way_in, ways_in
from streamroute.fleet.motion import Interval
from streamroute.fleet.nearest import NearestCriteria, closest
from streamroute.fleet.regions import candidates
from streamroute.heap import pop, push
from streamroute.kernel import kernel
from streamroute.network.graph import SPOT, UNREACHABLE, Spot
from streamroute.zones.covers import cover

CENTRE = (-8.61, 41.15)
FLEETS = 100, 10_000, 100_000


@kernel
def _dijkstra(oracle, positions, wanted, target, work):
    """Backwards from the target until enough vehicles are settled, given the same arrays as ours."""
    heap = work.heap
    graph = oracle.backward
    size = 0
    count = 0
    first, end = ways_in(oracle.copies, target)
    for index in range(first, end):
        size = push(heap, size, 0, way_in(oracle, target, index)[0])
    while size and count < wanted.most:
        cost, item, size = pop(heap, size)
        if work.seen[item] != work.stamp:
            work.seen[item] = work.stamp
            if item < 0:
                work.found[count, 1] = cost
                count = count + 1
                continue
            entry = positions.occupancy.first_entry[item]
            while entry >= 0:
                size = push(
                    heap,
                    size,
                    cost + cost_out(oracle.link_weight, positions.vehicles[entry >> 1], entry & 1),
                    ~(entry >> 1),
                )
                entry = positions.occupancy.entries[entry]["next"]
            for arc in range(graph.first_out[item], graph.first_out[item + 1]):
                if work.seen[graph.head[arc]] != work.stamp:
                    size = push(heap, size, cost + graph.duration[arc], graph.head[arc])
    return count


def positions(network, count: int, *, clustered: bool = False, planned: bool = False) -> list[dict]:
    random = np.random.default_rng(count)
    xy = network.shapes.node_xy[random_nodes(network, 2 * count, count)] + random.normal(
        0, 1e-4, (2 * count, 2)
    )
    if clustered:
        xy[:count] = random.normal(CENTRE, 0.005, (count, 2))
    places = [{"lon": lon, "lat": lat} for lon, lat in xy.tolist()]
    return [
        {"id": i, "time": NOW, **places[i]} | ({"destination": places[count + i]} if planned else {})
        for i in range(count)
    ]


def nearest(count: int, clustered: bool) -> None:
    engine, network = open_engine("porto")
    engine.update("positions", positions(network, count, clustered=clustered))
    fleet = engine._world.fleet
    targets = np.array([Spot(node) for node in random_nodes(network, 500)], SPOT)
    given = (
        fleet.distances.oracle("duration"),
        fleet.positions(network),
        NearestCriteria(5, UNREACHABLE - 1, *fleet.tags.having([], count)),
    )

    def run(search):
        def costs(target):
            work = fleet.distances.work(count)
            return work.found[: search(*given, target, work), 1].tolist()

        return timed(costs, targets)

    (cold, _) = run(closest)
    (ours, found) = run(closest)
    (baseline, expected) = run(_dijkstra)
    assert found == expected
    ours, cold, baseline = map(np.median, (ours, cold, baseline))
    figure = f"{ours:.3f} ms ({cold:.3f} while labels are made); "
    figure += f"Dijkstra {baseline:.3f} ms; {ours / baseline:.2f}x as long"
    report(f"nearest 5 of {count:,}, {'clustered' if clustered else 'spread'}", figure)


def against_osrm(count: int = 10_000) -> None:
    from benchmarks.peers import osrm_router

    engine, network = open_engine("porto")
    fleet = positions(network, count)
    engine.update("positions", fleet[0] | {"id": "first", "time": NOW - 1})  # loads the kernels
    engine.update("positions", {"id": "first", "delete": True})
    payload = orjson.dumps(fleet)
    began = time.process_time()
    assert engine.update("positions", payload).applied == count
    matching_ms = 1000 * (time.process_time() - began)
    router = osrm_router.open_router(SAMPLES / "roads/porto.osm.pbf")
    places = [{"lon": at["lon"], "lat": at["lat"]} for at in positions(network, 300)]
    queries = [{"id": 1, "type": "nearest", "k": 5, "to": place} for place in places]
    ours = np.median(timed(engine.answer, map(orjson.dumps, queries))[0])
    # This OSRM ignores hints, so its snapping is timed in a table with one source, and taken off.
    whole, snapping = (
        np.median(
            timed(router.Table, (osrm_router.table_to_last([*fleet, to], sources) for to in places[:5]))[0]
        )
        for sources in (count, 1)
    )
    for what, our_ms, their_ms in (
        ("are on their roads already", ours, whole - snapping),
        ("must all be matched or snapped first", matching_ms + ours, whole),
    ):
        report(
            what, f"{our_ms:.3g} | {their_ms:,.0f} | {their_ms / our_ms:,.{int(their_ms < 10 * our_ms)}f}x"
        )


def growth(count: int) -> None:
    engine, network = open_engine("porto")
    fixes = positions(network, count, planned=True)
    engine.update("positions", fixes[:1])
    payloads = [orjson.dumps(fixes[i : i + 1000]) for i in range(0, count, 1000)]
    start = time.process_time()
    for payload in payloads:
        engine.update("positions", payload)
    loading = time.process_time() - start
    fleet = engine._world.fleet
    megabytes = sum(array.nbytes for array in (*fleet.table, *fleet.itineraries.plans)) / 2**20
    corners = network.shapes.node_xy[random_nodes(network, 40, 5)]
    districts = [shapely.box(x - 0.012, y - 0.009, x + 0.012, y + 0.009) for x, y in corners]
    snapshot = fleet.snapshot(np.arange(count))
    kept = [
        candidates(snapshot, cover(network, area).road, Interval(1000 * NOW, 1000 * NOW), lambda: None).mean()
        for area in districts
    ]
    queries = [
        {"id": 1, "type": "in_region", "geometry": area.__geo_interface__, "end": NOW + 600}
        for area in districts
    ]
    region_ms = np.median(timed(engine.answer, queries)[0])
    report(
        f"{count:,} vehicles with plans",
        f"loaded in {loading:.1f} s; {megabytes:.0f} MB of arrays; in_region {region_ms:.0f} ms",
    )
    report(
        "routes discarded by hashing for a 2 km square",
        f"{1 - np.mean(kept):.0%} on average, {1 - max(kept):.0%} at least",
    )


def main() -> None:
    for count in FLEETS:
        for clustered in False, True:
            nearest(count, clustered)
    for count in 10_000, 100_000:
        growth(count)


if __name__ == "__main__":
    against_osrm() if sys.argv[1:] == ["osrm"] else main()
