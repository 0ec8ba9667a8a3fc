"""Networks, trips, storms and timing, shared by the benchmarks."""

import os
import resource
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from streamroute import MapError, build_network
from streamroute.engine import ServiceEngine
from streamroute.fleet.legs import new_leg_router, route_leg
from streamroute.index.network import Network
from streamroute.network.graph import Spot

NOW = 1_768_032_000
ROOT = Path(__file__).parents[1]
SAMPLES = Path(os.environ.get("STREAMROUTE_SAMPLES") or ROOT.parent / "shared") / "data"
MAPS = {
    "new-york": ["USA-road-t.NY.gr.gz", "USA-road-d.NY.gr.gz", "USA-road-d.NY.co.gz"],
    "porto": ["porto.osm.pbf"],
    "california": ["cal.cnode", "cal.cedge"],
}
GALE = [{"variable": "wind_speed", "above": 20}]


def network_path(name: str) -> Path:
    """Built on first use, under `build/`."""
    path = ROOT / "build" / f"{name}.net"
    try:
        Network(path)
    except MapError:
        build_network([SAMPLES / "roads" / file for file in MAPS.get(name, [name])], path)
    return path


def open_engine(name: str, **options: Any) -> tuple[ServiceEngine, Network]:
    engine = ServiceEngine(network_path(name), **{"clock": lambda: NOW} | options)
    return engine, engine._world.network


def random_nodes(network: Network, count: int, seed: int = 1) -> np.ndarray:
    """Junctions of the connected mainland."""
    roads = np.random.default_rng(seed).choice(np.flatnonzero(network.road_on_mainland), count)
    return network.roads.link_tail[2 * roads]


def end_vertices(network: Network, pairs: Iterable[Iterable[int]]) -> list[tuple[int, int]]:
    """The first and the last vertex of the fastest route between each pair of nodes that has one."""
    router = new_leg_router(network)
    ends = []
    for pair in pairs:
        router.trip.stops[:] = [Spot(node) for node in pair]
        if (count := route_leg(router)) > 0:
            # The first step and the last lead from a stop to its vertex, and back. State 0 is the stop.
            ends.append((int(router.steps[0]["head"]) - 1, int(router.steps[count - 1]["tail"]) - 1))
    return ends


def random_trips(
    network: Network, count: int, spread_s: int = 6 * 3600, seed: int = 1
) -> list[dict[str, Any]]:
    """Route queries between random junctions, leaving at random whole seconds."""
    ids = network.node_ids(random_nodes(network, 2 * count, seed))
    departs = NOW + np.random.default_rng(seed).integers(0, spread_s + 1, count)
    return [
        {
            "id": i,
            "type": "route",
            "from": {"node": ids[2 * i]},
            "to": {"node": ids[2 * i + 1]},
            "depart": depart,
        }
        for i, depart in enumerate(departs.tolist())
    ]


def storms(
    network: Network, share: float = 0.1, side: int = 100, hours: int = 48, count: int = 8
) -> dict[str, Any]:
    """Hourly wind on a grid: round storms drift across it and exceed 20 m/s on `share` of the junctions."""
    random = np.random.default_rng(7)
    west, south, east, north = network.tree.box[0]
    axis = np.linspace(0, 1, side)
    cells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 1, 2)
    column, row = np.rint(
        (network.shapes.node_xy - (west, south)) / (east - west, north - south) * (side - 1)
    ).T
    cell_of_node = (row * side + column).astype(int)
    centres = random.random((count, 2))
    drift = random.normal((0.15, 0.05), 0.05, (count, 2))
    values = []
    for hour in range(hours):
        gap = np.linalg.norm((cells - centres - hour * drift + 0.5) % 1 - 0.5, axis=2).min(axis=1)
        radius = np.quantile(gap[cell_of_node], share)
        values.append(np.round(4 + 32 * 0.5 ** ((gap / radius) ** 2), 1).tolist())
    axes = (west + axis * (east - west)).tolist(), (south + axis * (north - south)).tolist()
    grid = dict(zip(("lon", "lat") if network.geographic else ("x", "y"), axes, strict=True))
    return {"variable": "wind_speed", "start": NOW, "step_s": 3600, "grid": grid, "values": values}


def processor_time() -> float:
    """Seconds of all threads, and of the child processes that have ended. Outside load barely moves it."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def processor_s(pid: int) -> float:
    """Of a running process, with all its threads."""
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def timed(
    work: Callable[[Any], Any], inputs: Iterable[Any], clock: Callable[[], float] = time.process_time
) -> tuple[np.ndarray, list[Any]]:
    """Milliseconds and results for each input, after one untimed call."""
    items = list(inputs)
    times = []
    results = []
    work(items[0])
    for item in items:
        start = clock()
        results.append(work(item))
        times.append(1000 * (clock() - start))
    return np.array(times), results


def report(what: str, figure: str) -> None:
    print(f"| {what} | {figure} |", flush=True)


def compare(what: str, ours_ms: float, baseline: str, baseline_ms: float) -> None:
    report(what, f"{ours_ms:.3g} ms; {baseline} {baseline_ms:.4g} ms; {baseline_ms / ours_ms:.3g}x")


def resident_mb() -> float:
    """This process's peak."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024
