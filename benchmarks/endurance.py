"""One engine through eight hours of traffic, on a clock that runs fast: `python -m benchmarks.endurance`.

A process in `benchmarks.kills` lives for seconds, which cannot show a leak.
"""

from pathlib import Path

import numpy as np

from benchmarks.common import GALE, NOW, open_engine, random_nodes, report, storms

ROUNDS = 240
ROUND_S = 120
VEHICLES = 500


def present_mb() -> float:
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 1024


def main() -> None:
    now = NOW
    engine, network = open_engine("porto", clock=lambda: now, history_fixes=16)
    random = np.random.default_rng(1)
    places = [{"node": node} for node in network.node_ids(random_nodes(network, 5_000))]
    ways = np.unique(network.road_osm_way[network.road_on_mainland])
    wind = storms(network, side=20, hours=6)
    engine.update("weather", wind)
    for number in range(5):
        fence = {"type": "within", "to": places[number], "max_duration_s": 180}
        trip = {
            "type": "route",
            "from": places[number],
            "to": places[-1 - number],
            "weather": GALE,
            "wait": True,
        }
        for name, query in ("fence", fence), ("trip", trip):
            engine.query({"id": f"{name}-{number}", "type": "watch", "query": query, "ttl_s": 86_400})
    memory = []
    events = 0
    for number in range(ROUNDS):
        now += ROUND_S
        chosen = random.choice(len(places), VEHICLES).tolist()
        engine.update("positions", [{"id": i, **places[place]} for i, place in enumerate(chosen)])
        speeds = [
            {"id": f"{number}-{way}", "osm_ways": [way], "speed_kmh": 10, "end": now + 600}
            for way in random.choice(ways, 50).tolist()
        ]
        engine.update("roads", speeds)
        engine.update("weather", wind | {"start": now - now % 3600})
        events += len(engine.events())
        memory.append(present_mb())
    report("events", f"{events:,}")
    report(
        "median memory in each quarter",
        "; ".join(f"{np.median(part):.0f} MB" for part in np.split(np.array(memory), 4)),
    )


if __name__ == "__main__":
    main()
