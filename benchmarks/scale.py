"""A generated road-like network, built and then served with 48 hours of weather and a large fleet."""

import argparse
import multiprocessing
import time
from pathlib import Path

import numpy as np
import orjson

from benchmarks.common import GALE, NOW, ROOT, random_trips, report, resident_mb, storms, timed
from benchmarks.fleet import positions
from streamroute import build_network
from streamroute.engine import ServiceEngine

_BLOCK_DEGREES = 0.002
_BLOCK_M = 222
_DISTRICT = 32


def write_map(folder: Path, nodes: int) -> None:
    """A jittered grid with gaps. Districts are joined only by every 8th street; every 64th is a motorway."""
    side = round(nodes**0.5)
    random = np.random.default_rng(1)
    row, column = np.divmod(np.arange(side * side), side)
    lon, lat = (np.stack([column, row]) + random.uniform(-0.3, 0.3, (2, side * side))) * _BLOCK_DEGREES
    edges = []
    for along, across, step in ((column, row, 1), (row, column, side)):
        is_main = across % 8 == 4
        leaves_district = (along + 1) % _DISTRICT == 0
        is_street = (random.random(side * side) < 0.62) & ~leaves_district
        tail = np.flatnonzero((along < side - 1) & (is_main | is_street))
        speed = np.select([across[tail] % 64 == 4, is_main[tail]], [30, 16], 8) * random.uniform(
            0.8, 1, len(tail)
        )
        metres = (
            np.hypot(lon[tail + step] - lon[tail], lat[tail + step] - lat[tail]) * _BLOCK_M / _BLOCK_DEGREES
        )
        edges.append(np.column_stack([tail, tail + step, metres / speed]))
    folder.mkdir(parents=True, exist_ok=True)
    for name, header, formats, table in (
        ("nodes.csv", "id,lat,lon", "%d,%.6f,%.6f", np.column_stack([np.arange(side * side), lat, lon])),
        ("edges.csv", "from,to,duration_s", "%d,%d,%.3f", np.concatenate(edges)),
    ):
        np.savetxt(folder / name, table, formats, header=header, comments="")


def build(folder: Path) -> None:
    start = time.perf_counter()
    build_network(folder, folder / "net")
    megabytes = (folder / "net").stat().st_size / 2**20
    report(
        "build",
        f"{time.perf_counter() - start:.0f} s, {resident_mb():,.0f} MB; a file of {megabytes:,.0f} MB",
    )


def serve(folder: Path) -> None:
    engine = ServiceEngine(folder / "net", clock=lambda: NOW)
    network = engine._world.network
    report("network", f"{network.node_count:,} nodes, {network.road_count:,} roads")
    for kind, update in (
        ("weather", storms(network, share=0.02)),
        ("positions", positions(network, 100_000)),
    ):
        start = time.perf_counter()
        for first in range(0, len(update), 10_000):
            result = engine.update(kind, update if kind == "weather" else update[first : first + 10_000])
            assert not result.rejected, result.rejected[0]
        report(f"loading the {kind}", f"{time.perf_counter() - start:.1f} s")
    trips = random_trips(network, 300)
    for name, queries in (
        ("route", trips),
        ("route, storms on 2%", [trip | {"weather": GALE, "wait": True} for trip in trips]),
        ("nearest 10", [{"id": 0, "type": "nearest", "to": trip["to"], "k": 10} for trip in trips]),
    ):
        ms, replies = timed(lambda query: engine.answer(query)[:40], map(orjson.dumps, queries))
        failed = sum(b'"error"' in reply for reply in replies)
        report(
            name,
            f"median {np.median(ms):.2g} ms, 99th percentile {np.percentile(ms, 99):.3g} ms; {failed} errors",
        )
    report("peak memory when serving", f"{resident_mb():,.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nodes", nargs="*", type=int, default=[120_000, 1_200_000])
    for nodes in parser.parse_args().nodes:
        folder = ROOT / "build" / f"generated-{nodes}"
        write_map(folder, nodes)
        for stage in build, serve:  # each in a new process, so that its peak memory is its own
            process = multiprocessing.get_context("spawn").Process(target=stage, args=(folder,))
            process.start()
            process.join()
            if process.exitcode:
                raise SystemExit(f"{stage.__name__} failed with status {process.exitcode}")


if __name__ == "__main__":
    main()
