"""What a fleet costs one process on Porto: `python -m benchmarks.sizing VEHICLES [--plans] [--history N]`."""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
import orjson

from benchmarks.common import open_engine, report, timed
from benchmarks.fleet import positions
from streamroute.engine.warmup import _PARTS, _exercise

LIST_LENGTH = 1_000


def peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def resident_bytes() -> int:
    return resource.getpagesize() * int(Path("/proc/self/statm").read_text().split()[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vehicles", type=int)
    parser.add_argument("--plans", action="store_true", help="give each vehicle a destination")
    parser.add_argument("--history", type=int, default=64, help="as --history-fixes")
    given = parser.parse_args()

    _exercise(*_PARTS)
    engine, network = open_engine("porto", history_fixes=given.history)
    places = positions(network, 10 * LIST_LENGTH, planned=given.plans)
    engine.update("positions", places[0] | {"id": "vehicle-0"})
    before = resident_bytes()
    spent = 0.0
    for first in range(0, given.vehicles, LIST_LENGTH):
        ids = range(first, first + LIST_LENGTH)
        payload = orjson.dumps([places[i % len(places)] | {"id": f"vehicle-{i}"} for i in ids])
        started = time.process_time()
        engine.update("positions", payload)
        spent += time.process_time() - started
    queries = [
        {"id": 1, "type": "nearest", "k": 5, "to": {"lon": at["lon"], "lat": at["lat"]}}
        for at in places[:200]
    ]
    nearest_ms = np.median(timed(engine.answer, queries)[0])
    count = engine.status()["vehicles"]
    report("memory before the fleet", f"{before / 1e6:.0f} MB")
    report(f"with {count:,} vehicles", f"{resident_bytes() / 1e6:.0f} MB; peak {peak_bytes() / 1e6:.0f} MB")
    report("for each vehicle", f"{(resident_bytes() - before) / count:,.0f} bytes")
    report("first fixes a second", f"{count / spent:,.0f}")
    report("nearest 5, median", f"{nearest_ms:.2f} ms")


if __name__ == "__main__":
    main()
