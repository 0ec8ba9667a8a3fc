"""A country-sized map with turns: built, and then served with 48 hours of weather and a large fleet."""

import argparse
import multiprocessing
import time
from collections import Counter
from pathlib import Path

import numpy as np
import orjson

from benchmarks.common import GALE, NOW, ROOT, random_trips, report, resident_mb, storms
from benchmarks.country import write_country
from benchmarks.fleet import positions
from streamroute import build_network
from streamroute.engine import ServiceEngine, compile_kernels
from streamroute.index import Network

VEHICLES = 100_000
TRIPS = 300
FEW_TRIPS = 40
_BATCH = 10_000


def report_memory(when: str) -> None:
    status = Path("/proc/self/status").read_text()
    own, mapped = (int(status.split(f"{name}:")[1].split()[0]) / 1024 for name in ("RssAnon", "RssFile"))
    report(f"memory {when}", f"peak {resident_mb():,.0f} MB; now {own:,.0f} its own and {mapped:,.0f} mapped")


def report_time(what: str, start: tuple[float, float]) -> None:
    cpu_s, wall_s = np.subtract(now(), start)
    report(what, f"{cpu_s:.3g} s of CPU in {wall_s:.3g} s")


def now() -> tuple[float, float]:
    return time.process_time(), time.perf_counter()


def prepare(stem: Path, nodes: int) -> None:
    compile_kernels()
    if not stem.with_suffix(".osm.pbf").exists():
        write_country(stem.with_suffix(".osm.pbf"), nodes)


def build(stem: Path, _: int) -> None:
    start = now()
    summary = build_network(stem.with_suffix(".osm.pbf"), stem.with_suffix(".net"))
    report("network", f"{summary['nodes']:,} nodes, {summary['roads']:,} roads")
    report_time("build", start)
    report("memory of the build", f"peak {resident_mb():,.0f} MB")
    report("file", f"{stem.with_suffix('.net').stat().st_size / 2**20:,.0f} MB")


def write_messages(stem: Path, _: int) -> None:
    """Making them reads the whole map, which would count as the server's memory."""
    network = Network(stem.with_suffix(".net"))
    fleet = positions(network, VEHICLES)
    updates = [("weather", storms(network, share=0.02, side=200))]
    updates += [("positions", fleet[first : first + _BATCH]) for first in range(0, VEHICLES, _BATCH)]
    messages = {
        "updates": [(kind, orjson.dumps(update).decode()) for kind, update in updates],
        "trips": random_trips(network, TRIPS),
    }
    stem.with_suffix(".json").write_bytes(orjson.dumps(messages))


def outcome_of(reply: bytes) -> str:
    answer = orjson.loads(reply)
    if "error" in answer:
        return answer["error"]["code"]
    return answer["status"] if answer.get("optimal", True) else "not proved optimal"


def ask(engine: ServiceEngine, name: str, queries: list[dict]) -> None:
    outcomes = Counter()
    times = []
    for query in map(orjson.dumps, queries):
        start = time.process_time()
        reply = engine.answer(query)
        times.append(1000 * (time.process_time() - start))
        outcomes[outcome_of(reply)] += 1
    median, slowest = np.percentile(times, [50, 99])
    counts = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common())
    report(name, f"median {median:.3g} ms, 99th percentile {slowest:.4g} ms; {counts}")


def ask_all(engine: ServiceEngine, name: str, trips: list[dict], vehicle: dict) -> None:
    ask(engine, f"{name}: route", [trip | vehicle for trip in trips])
    nearest = {"id": 0, "type": "nearest", "k": 10} | vehicle
    ask(engine, f"{name}: nearest 10", [nearest | {"to": trip["to"]} for trip in trips[:FEW_TRIPS]])
    report_memory("after those")
    in_storms = vehicle | {"weather": GALE, "wait": True}
    ask(engine, f"{name}: route, storms on 2%", [trip | in_storms for trip in trips[:FEW_TRIPS]])
    report_memory(f"after the {name}s")


def serve(stem: Path, _: int) -> None:
    compile_kernels()
    messages = orjson.loads(stem.with_suffix(".json").read_bytes())
    trips = messages["trips"]
    start = now()
    engine = ServiceEngine(stem.with_suffix(".net"), clock=lambda: NOW)
    report_time("opening", start)
    assert engine.query(trips[0] | {"timeout_s": 60})["status"] == "ok"
    report_time("opening and the first route", start)
    engine.verify_network()
    report_time("those, and verifying the rest", start)
    report_memory("after the first route")
    for kind in "weather", "positions":
        start = now()
        for update in (text for own, text in messages["updates"] if own == kind):
            result = engine.update(kind, update)
            assert not result.rejected, result.rejected[0]
        report_time(f"loading the {kind}", start)
        report_memory(f"with the {kind}")
    ask_all(engine, "car", trips, {})
    start = now()
    truck = {"vehicle_type": "truck"}
    outcome = outcome_of(engine.answer(trips[0] | truck | {"timeout_s": 60}))
    report_time(f"a truck's first route ({outcome})", start)
    ask_all(engine, "truck", trips, truck)


STAGES = {stage.__name__: stage for stage in (prepare, build, write_messages, serve)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nodes", nargs="*", type=int, default=[500_000, 1_500_000, 5_000_000])
    parser.add_argument("--folder", type=Path, default=ROOT / "build", help="it needs 6 kB for each node")
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=list(STAGES))
    options = parser.parse_args()
    for nodes in options.nodes:
        for name in options.stages:  # each in a new process, so that its peak memory is its own
            arguments = options.folder / f"country-{nodes}", nodes
            process = multiprocessing.get_context("spawn").Process(target=STAGES[name], args=arguments)
            process.start()
            process.join()
            if process.exitcode:
                raise SystemExit(f"{name} failed with status {process.exitcode}")


if __name__ == "__main__":
    main()
