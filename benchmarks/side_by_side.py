"""streamroute beside OSRM, Valhalla and RoutingKit: one run, one map, the same trips."""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import orjson

from benchmarks.common import GALE, NOW, SAMPLES, end_vertices, processor_time, random_nodes, storms, timed
from benchmarks.peers import osrm_router, routingkit, valhalla_router
from streamroute import build_network
from streamroute.cch.customisation import IN, OUT, customise, relax_upwards
from streamroute.cch.query import new_path_query, shortest_path, start_at
from streamroute.engine import ServiceEngine, compile_kernels
from streamroute.index.network import Network
from streamroute.kernel import kernel

PORTO = SAMPLES / "roads" / "porto.osm.pbf"
TRIPS = 1_000
TURNS = 10


def row(work: str, peer: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    def figures(ms: np.ndarray) -> str:
        tail = f"; {np.percentile(ms, 99):,.3g}" if len(ms) >= 100 else ""
        return (f"{np.median(ms):,.0f}" if np.median(ms) >= 100 else f"{np.median(ms):.3g}") + tail

    ratio = np.median(theirs) / np.median(ours)
    print(f"| {work} | {peer} | {figures(ours)} | {figures(theirs)} | {ratio:.2f}x |", flush=True)


def in_turns(
    ours: Callable,
    our_inputs: Sequence,
    theirs: Callable,
    their_inputs: Sequence,
    clock: Callable = time.process_time,
) -> list[np.ndarray]:
    """Alternating, so that a change in the machine's speed falls on both sides."""
    times: tuple[list, list] = [], []
    for turn in range(min(TURNS, len(our_inputs))):
        times[0].extend(timed(ours, our_inputs[turn::TURNS], clock)[0])
        times[1].extend(timed(theirs, their_inputs[turn::TURNS], clock)[0])
    return [np.array(side) for side in times]


def places(network: Network, count: int, seed: int = 1) -> list[dict]:
    """About 10 m from random junctions, so that both sides must snap."""
    xy = network.shapes.node_xy[random_nodes(network, count, seed)]
    xy = xy + np.random.default_rng(seed).normal(0, 1e-4, xy.shape)
    return [{"lon": lon, "lat": lat} for lon, lat in xy.round(6).tolist()]


def trips(network: Network, count: int) -> list[dict]:
    ends = places(network, 2 * count)
    return [{"id": i, "type": "route", "from": ends[2 * i], "to": ends[2 * i + 1]} for i in range(count)]


def builds(extract: Path, path: Path) -> None:
    """The peers build on every core, so processor time and the time that passes are both given."""

    def cost(build: Callable, *arguments: Path) -> np.ndarray:
        before = np.array([processor_time(), time.perf_counter()])
        build(extract, *arguments)
        return 1000 * ([processor_time(), time.perf_counter()] - before)

    rounds = [(cost(build_network, path), cost(valhalla_router.build_tiles)) for _ in range(3)]
    ours, tiles = np.array(rounds).transpose(1, 2, 0)
    contracted = cost(osrm_router.build)[:, None]
    for clock, work in enumerate(("build", "build, time that passes")):
        row(work, "Valhalla's tiles", ours[clock], tiles[clock])
        row(work, "OSRM's extract and contract", ours[clock], contracted[clock])


def among_storms(path: Path) -> tuple[ServiceEngine, list[dict], list[dict]]:
    """Eight storms drift over a fine grid. Return the trips, and those whose fastest route is clear."""
    engine = ServiceEngine(path, clock=lambda: NOW)
    engine.update("weather", storms(engine._world.network, share=0.02))
    asked = [trip | {"weather": GALE} for trip in trips(engine._world.network, TRIPS)]
    routes = {trip["id"]: route for trip in asked for route in engine.query(trip).get("routes", [])}
    assert all(route["forecast_coverage"] == 1 for route in routes.values())
    return engine, asked, [trip for trip in asked if "detour" not in routes.get(trip["id"], ["detour"])]


def weather_routes(extract: Path, path: Path) -> None:
    engine, asked, clear = among_storms(path)
    router = osrm_router.open_router(extract)
    near = [trip for trip in clear if engine.query(trip)["routes"][0]["slack"] != {"early": 1, "late": 10}]
    for work, some in (
        ("clear route among storms", clear),
        ("those that a change of pace would take into one", near),
        ("all routes among storms", asked),
        ("route with no weather", trips(engine._world.network, TRIPS)),
    ):
        times = in_turns(
            engine.answer, list(map(orjson.dumps, some)), lambda t: osrm_router.route(router, t), some
        )
        row(f"{work}, {len(some):,} trips", "OSRM, no weather", *times)


def truck_routes(extract: Path, path: Path) -> None:
    engine = ServiceEngine(path, clock=lambda: NOW)
    router = valhalla_router.open_router(extract)
    asked = [trip | {"vehicle_type": "truck"} for trip in trips(engine._world.network, TRIPS // 3)]
    texts = [valhalla_router.truck_request([trip["from"], trip["to"]]) for trip in asked]
    both = [
        (orjson.dumps(trip), text)
        for trip, text in zip(asked, texts, strict=True)
        if engine.query(trip).get("routes") and valhalla_router.route(router, text)
    ]
    queries, texts = zip(*both, strict=True)
    times = in_turns(engine.answer, queries, lambda text: valhalla_router.route(router, text), texts)
    row(f"truck route, {len(both)} trips", "Valhalla", *times)


def detours(extract: Path, path: Path) -> None:
    """A standing storm over the middle of the map. Valhalla excludes the area where it is over the limit."""
    engine = ServiceEngine(path, clock=lambda: NOW)
    router = valhalla_router.open_router(extract)
    network = engine._world.network
    west, south, east, north = network.tree.box[0]
    lon, lat = np.meshgrid(np.linspace(west, east, 200), np.linspace(south, north, 200))
    centre = np.median(network.shapes.node_xy, axis=0)
    squeeze = np.cos(np.radians(south))
    radius = np.quantile(np.hypot(*((network.shapes.node_xy - centre) * (squeeze, 1)).T), 0.03)
    wind = 40 * 0.5 ** (np.hypot((lon - centre[0]) * squeeze, lat - centre[1]) / radius) ** 2
    grid = {"lon": lon[0].tolist(), "lat": lat[:, 0].tolist()}
    values = [wind.ravel().round(1).tolist()]
    engine.update(
        "weather", {"variable": "wind_speed", "start": NOW, "step_s": 86_400, "grid": grid, "values": values}
    )
    angles = np.append(np.linspace(0, 2 * np.pi, 16, endpoint=False), 0)
    ring = (centre + radius * np.stack([np.cos(angles) / squeeze, np.sin(angles)], axis=1)).tolist()
    stormy = [
        trip
        for trip in trips(network, 3 * TRIPS)
        if "detour" in engine.query(trip | {"weather": GALE}).get("routes", [{}])[0]
    ][:300]
    stormy = [trip for trip in stormy if valhalla_router.route(router, valhalla_router.request(trip, ring))]
    times = in_turns(
        engine.answer,
        [orjson.dumps(trip | {"weather": GALE}) for trip in stormy],
        lambda text: valhalla_router.route(router, text),
        [valhalla_router.request(trip, ring) for trip in stormy],
    )
    row(f"route round a storm, {len(stormy)} trips", "Valhalla, area excluded", *times)


@kernel
def _path(metric, path_query, source, target):
    start_at(metric, path_query, OUT, source, 0)
    start_at(metric, path_query, IN, target, 0)
    distance, _, _, count = shortest_path(metric, path_query)
    return distance, count


def hierarchy(_: Path, path: Path) -> None:
    network = Network(path)
    metric = network.metrics["duration"]
    path_query = new_path_query(network.vertex_count)
    theirs = routingkit.open_metric(network)
    durations = [network.forward.duration] * 20
    lists = [network.forward.duration.tolist()] * 20
    weight = np.empty((len(network.hierarchy.up_head), 2), np.int32)
    edge_to = np.empty(network.vertex_count, np.int32)
    for work, ours in (
        ("customisation", lambda arcs: relax_upwards(network.hierarchy, arcs, weight, edge_to)),
        ("customisation, with our pruning", lambda arcs: customise(network.hierarchy, arcs)),
    ):
        row(work, "RoutingKit", *in_turns(ours, durations, theirs.reset, lists))

    def find(ends: tuple[int, int]) -> tuple[int, list[int]]:
        distance, count = _path(metric, path_query, *ends)
        return distance, path_query.arcs[:count].tolist()

    pairs = end_vertices(network, random_nodes(network, 2 * TRIPS).reshape(-1, 2))
    their_find = routingkit.path_finder(theirs)
    assert all(their_find(ends)[0] == find(ends)[0] for ends in pairs)
    row("node-to-node path", "RoutingKit", *in_turns(find, pairs, their_find, pairs))


def matrix(extract: Path, path: Path) -> None:
    engine = ServiceEngine(path, timeout_s=60)
    router = osrm_router.open_router(extract)
    tables = [
        (places(engine._world.network, 1000, seed), places(engine._world.network, 1000, seed + 10))
        for seed in range(5)
    ]
    queries = [orjson.dumps({"id": 0, "type": "matrix", "sources": a, "targets": b}) for a, b in tables]
    assert engine.query(queries[0])["status"] == "ok"
    times = in_turns(engine.answer, queries, lambda t: osrm_router.table(router, *t), tables)
    row("1,000 by 1,000 matrix", "OSRM's table", *times)


def two_cores(_: Path, path: Path) -> None:
    engine, _, clear = among_storms(path)
    queries = list(map(orjson.dumps, 2 * clear))

    def work(_: object = None) -> None:
        for query in queries:
            engine.answer(query)

    def in_threads(_: object) -> None:
        with ThreadPoolExecutor(2) as threads:
            list(threads.map(work, range(2)))

    def in_processes(_: object) -> None:
        processes = [multiprocessing.get_context("fork").Process(target=work) for _ in range(2)]
        for process in processes:
            process.start()
        for process in processes:
            process.join()

    for name, both in (("threads", in_threads), ("processes", in_processes)):
        times = in_turns(both, range(5), lambda _: (work(), work()), range(5), time.perf_counter)
        row(f"{2 * len(queries):,} clear routes on two {name}", "ours on one core", *times)


PARTS = {
    part.__name__: part
    for part in (weather_routes, truck_routes, detours, hierarchy, matrix, two_cores, builds)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("extract", nargs="?", type=Path, default=PORTO, help="an .osm.pbf file")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    start = time.monotonic()
    compile_kernels()
    if not options.extract.is_file():
        parser.error(f"{options.extract} is not a file; try `make bench EXTRACT=town.osm.pbf`")
    print("| work | peer | ours, ms: median; 99th percentile | peer, ms | our speed |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        nodes = build_network(options.extract, Path(folder, "net"))["nodes"]
        size = Path(folder, "net").stat().st_size
        for name in options.only:
            PARTS[name](options.extract, Path(folder, "net"))
    print(f"\n{options.extract.name}, in {time.monotonic() - start:.0f} s")
    print(f"{nodes:,} nodes in {size / 1e6:.1f} MB, or {size / nodes:.0f} bytes a node")


if __name__ == "__main__":
    main()
