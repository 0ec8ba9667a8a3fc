"""What a local storm costs 10,000 route watches on Porto, and memory over a simulated week."""

import time
from pathlib import Path

import numpy as np

from benchmarks.common import GALE, NOW, open_engine, random_trips, report, storms
from benchmarks.fleet import positions
from streamroute.engine import compile_kernels

WATCHES = 10_000
STORMS = [
    (-8.42305, 41.08336),
    (-8.64185, 41.28805),
    (-8.37042, 41.27372),
    (-8.61915, 41.12781),
    (-8.57092, 40.99057),
    (-8.54205, 41.20584),
    (-8.60754, 41.24473),
    (-8.41274, 41.36032),
    (-8.69444, 41.18398),
]
"""Junctions that were drawn at random once, so that every build of the network meets the same storms."""


def watch_trips(engine, network, count: int) -> None:
    for trip in random_trips(network, count):
        query = {"type": "route", "from": trip["from"], "to": trip["to"], "weather": GALE, "wait": True}
        engine.query({"id": f"w{trip['id']}", "type": "watch", "query": query, "ttl_s": 7 * 86_400})


def local_storms() -> None:
    engine, network = open_engine("porto")
    wind = storms(network, side=40)
    calm = wind | {"values": np.full_like(wind["values"], 5).tolist()}
    engine.update("weather", calm)
    engine.events()
    watch_trips(engine, network, WATCHES)

    def cost(**options) -> tuple[float, int, int]:
        looks = engine._watches.looks
        start = time.process_time()
        events = engine.encoded_events(**options)
        return time.process_time() - start, engine._watches.looks - looks, len(events)

    everything = cost(looks_at_all=True)[0]
    shares = []
    looked = []
    fired = []
    woken = []
    for xy in STORMS:
        column, row = (
            np.abs(np.subtract(wind["grid"][axis], at)).argmin()
            for axis, at in zip(("lon", "lat"), xy, strict=True)
        )
        values = np.array(calm["values"])
        values[:, row * 40 + column] = 30
        engine.update("weather", calm | {"values": values.tolist()})
        spared = engine._watches.spared
        seconds, looks, events = cost()
        woken.append((looks + engine._watches.spared - spared) / WATCHES)
        fired.append(events / WATCHES)
        shares.append(seconds / everything)
        looked.append(looks / WATCHES)
        engine.update("weather", calm)
        cost()
    report("watches that the storm wakes, median", f"{np.median(woken):.1%}")
    report("watches that the storm blocks", f"median {np.median(fired):.1%}, most {max(fired):.1%}")
    report("looking at all the watches", f"{everything:.1f} s")
    report(
        "a storm on one 1 km cell",
        f"median {np.median(shares):.1%} of that, most {max(shares):.0%}; looks at {np.median(looked):.1%}",
    )
    report("its time, median", f"{1000 * everything * np.median(shares):.0f} ms")
    # A storm on a main road blocks a hundred times as many as the usual one, and the median hides that.
    report(
        "all nine storms", f"mean {np.mean(shares):.1%} of looking at all; they block {np.mean(fired):.1%}"
    )
    report("for each blocked watch", f"{1000 * everything * sum(shares) / (WATCHES * sum(fired)):.1f} ms")


def week() -> None:
    clock = [NOW]
    engine, network = open_engine("porto", clock=lambda: clock[0])
    wind = storms(network, 0.01, side=20)
    fleet = positions(network, 2000)
    megabytes = []
    engine.update("weather", wind)
    watch_trips(engine, network, 30)
    for hour in range(7 * 24):
        clock[0] = NOW + 3600 * hour
        engine.update("weather", wind | {"start": clock[0]})
        engine.update(
            "positions",
            [
                fix | {"id": f"{hour // 3}-{fix['id']}", "time": clock[0], "tags": [f"shift{hour}"]}
                for fix in fleet
            ],
        )
        engine.update(
            "roads",
            {
                "id": hour,
                "closed": True,
                "osm_ways": network.road_osm_way[hour : hour + 1].tolist(),
                "end": clock[0] + 7200,
            },
        )
        engine.events()
        if hour % 24 == 23:
            megabytes.append(int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) // 1024)
    report("resident MB at the end of each day", ", ".join(map(str, megabytes)))


def main() -> None:
    compile_kernels()
    week()
    local_storms()


if __name__ == "__main__":
    main()
