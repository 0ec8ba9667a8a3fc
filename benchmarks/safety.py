"""A seeded soak: routes under moving grids, closures and zones, each driven by an independent check.

    python -m benchmarks.safety [--routes 20000] [--seed 1] [--maps porto california]

Exits with 1 if a route is unsafe. The tolerances are in `soak/roads.py` and `soak/forecasts.py`.
"""

import argparse
import json
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import streamroute_services
from benchmarks.common import SAMPLES
from benchmarks.soak.drive import Drive, Fault
from benchmarks.soak.roads import Json, Roads
from benchmarks.soak.scenes import ROUNDS, Scene
from streamroute import Engine, build_network

DEMO_MAP = Path(streamroute_services.__file__).parent / "demo_map"
MAPS = {
    "porto": ([SAMPLES / "roads/porto.osm.pbf"], 3_000),
    "andorra": ([SAMPLES / "roads/andorra.osm.pbf"], 6_000),
    "djibouti": ([SAMPLES / "roads/djibouti-main-roads.osm.pbf"], 15_000),
    "california": ([SAMPLES / "roads/cal.cnode", SAMPLES / "roads/cal.cedge"], 25_000),
    "demo": ([DEMO_MAP], 2_500),
}
"""Each map's files, and the radius of its districts in metres."""
TIMEOUT_S = 0.03
COLUMNS = (
    "queries",
    "routes",
    "detours",
    "waited",
    "alternatives",
    "with vias",
    "refused",
    "timed out",
    "over 1 s",
    "unsafe",
)


@dataclass
class Outcome:
    counts: Counter[str] = field(default_factory=Counter)
    faults: list[tuple[Fault, Json]] = field(default_factory=list)
    """Each with its query, whose id gives the seed, the scene, the round and its number."""
    worst_drift_s: float = 0.0

    def add(self, query: Json, reply: Json, drive: Drive) -> None:
        counts = self.counts
        counts["queries"] += 1
        counts["refused"] += reply["status"] == "no_route"
        if reply["status"] == "error" and reply["error"]["code"] == "timeout":
            counts["timed out"] += 1
        elif reply["status"] == "error":
            self.faults.append((Fault("error", reply["error"]["message"]), query))
        for rank, route in enumerate(reply.get("routes", [])):
            faults = drive.faults(query, route, reply.get("warnings", []))
            self.faults += [(fault, query) for fault in faults]
            counts["routes"] += 1
            counts["unsafe"] += bool(faults)
            counts["detours"] += "detour" in route
            counts["waited"] += bool(route["waits"])
            counts["alternatives"] += rank > 0
            counts["with vias"] += "via" in query
            counts[f"unknown: {query['unknown']}"] += bool(query["weather"])
            counts.update({f"avoided: {one['cause']}" for one in route.get("detour", {}).get("avoided", [])})
        self.worst_drift_s = max(self.worst_drift_s, drive.worst_drift_s)


def soak(
    roads: Roads,
    radius_m: float,
    routes: int,
    seed: int = 1,
    queries_a_round: int = 40,
    open_engine: Callable[..., Engine] = Engine,
) -> Outcome:
    """Play scenes, each on a new engine, until that many routes have been driven."""
    outcome = Outcome()
    for number in count():
        scene = Scene(roads, radius_m, [seed, number])
        engine = open_engine(roads.network, clock=lambda scene=scene: scene.now, timeout_s=TIMEOUT_S)
        drive = Drive(roads)
        before = outcome.counts["routes"]
        for turn in range(ROUNDS):
            for kind, message in scene.next_round():
                rejected = engine.update(kind, message).rejected
                # A polygon may miss every road, and then closes none.
                may_miss = "Polygon" in message.get("geometry", {}).get("type", "")
                if rejected and not (may_miss and rejected[0]["error"]["code"] == "off_map"):
                    raise RuntimeError(f"scene {number}: an update was refused: {rejected}")
                if not rejected:
                    drive.hear(kind, message)
            for index in range(queries_a_round):
                query = scene.query() | {"id": f"{seed}.{number}.{turn}.{index}"}
                started = time.thread_time()
                reply = engine.query(query)
                outcome.counts["over 1 s"] += time.thread_time() - started > 1
                outcome.add(query, reply, drive)
                if outcome.counts["routes"] >= routes:
                    return outcome
        if outcome.counts["queries"] > 20 * routes and outcome.counts["routes"] == before:
            break
    raise RuntimeError(f"hardly any query has a route: {dict(outcome.counts)}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--routes", type=int, default=20_000, help="how many to drive, over all the maps")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--maps", nargs="+", choices=MAPS, default=list(MAPS))
    options = parser.parse_args()
    total = Outcome()
    print("| map |", " | ".join(COLUMNS), "|\n" + "|---" * (len(COLUMNS) + 1) + "|")
    for name in options.maps:
        files, radius_m = MAPS[name]
        with TemporaryDirectory() as folder:
            network = Path(folder) / "soak.net"
            build_network(files, network)
            outcome = soak(Roads(network), radius_m, -(-options.routes // len(options.maps)), options.seed)
        _print_row(name, outcome)
        total.counts += outcome.counts
        total.faults += [(fault, {"map": name} | query) for fault, query in outcome.faults]
        total.worst_drift_s = max(total.worst_drift_s, outcome.worst_drift_s)
    _print_row("all", total)
    print("\nRoutes by", ", ".join(f"{key} {n:,}" for key, n in sorted(total.counts.items()) if ":" in key))
    print(f"The roads' times were within {1000 * total.worst_drift_s:.1f} ms of the replies'.")
    print(f"{time.process_time():.0f} s of CPU.")
    for kind, number in Counter(fault.kind for fault, _ in total.faults).items():
        print(f"\n{kind}: {number:,}")
        for fault, query in [found for found in total.faults if found[0].kind == kind][:3]:
            print(f"  {fault.detail}\n    {json.dumps(query)}")
    return int(bool(total.faults))


def _print_row(name: str, outcome: Outcome) -> None:
    print(f"| {name} |", " | ".join(f"{outcome.counts[column]:,}" for column in COLUMNS), "|", flush=True)


if __name__ == "__main__":
    raise SystemExit(main())
