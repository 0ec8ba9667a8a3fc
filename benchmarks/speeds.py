"""How soon sent speeds are in use, on Porto: `python -m benchmarks.speeds`."""

import gc
import tempfile
import threading
import time
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import NOW, compare, open_engine, report, timed
from streamroute.index import Network
from streamroute.messages import decode, encode
from streamroute_services.mqtt.applying import apply_batch
from streamroute_services.mqtt.state import Store

ITEMS = 10_000
ROUNDS = 9


class TimedLock:
    """Notes the longest time for which it was held, in seconds of the holder's processor time."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._taken = self.longest = 0.0

    def __enter__(self) -> None:
        self._lock.acquire()
        self._taken = time.thread_time()

    def __exit__(self, *_: object) -> None:
        self.longest = max(self.longest, time.thread_time() - self._taken)
        self._lock.release()


def node_pairs(network: Network, roads: np.ndarray) -> list[list[str]]:
    ids = network.node_ids(network.roads.link_tail.reshape(-1, 2)[roads].ravel())
    return [ids[i : i + 2] for i in range(0, len(ids), 2)]


def speed_messages(network: Network, selector: str) -> list[bytes]:
    """Each gives new speeds to the same ids."""
    random = np.random.default_rng(1)
    chosen: list[Any]
    if selector == "edges":
        chosen = node_pairs(network, random.choice(network.road_count, ITEMS, replace=False))
    else:
        chosen = random.choice(np.unique(network.road_osm_way), ITEMS, replace=False).tolist()
    return [
        encode([{"id": f"s{i}", selector: [one], "speed_kmh": kmh[i]} for i, one in enumerate(chosen)])
        for kmh in random.integers(5, 90, (ROUNDS, ITEMS)).tolist()
    ]


def measure_lists(selector: str) -> None:
    engine, network = open_engine("porto")
    lock = engine._world.road_updater._world_lock = TimedLock()
    messages = speed_messages(network, selector)
    times, applied = timed(lambda message: engine.update("roads", message).applied, messages)
    assert set(applied) == {ITEMS}
    parsing = np.median(timed(lambda message: len(decode(message)), messages)[0])
    compare(f"{ITEMS:,} speeds by `{selector}`", float(np.median(times)), "parsing alone", float(parsing))
    report("the slowest; the longest hold of the lock", f"{times.max():.0f} ms; {1000 * lock.longest:.2f} ms")


def measure_state() -> None:
    engine, network = open_engine("porto")
    with tempfile.TemporaryDirectory() as folder:
        store = Store(Path(folder), engine)
        messages = speed_messages(network, "edges")
        times, _ = timed(lambda message: apply_batch(engine, "roads", [message], store), messages)
        store.close()
        engine, _ = open_engine("porto")
        store = Store(Path(folder), engine)
        started = time.process_time()
        store.restore()
        restore_ms = 1000 * (time.process_time() - started)
        store.close()
    assert engine.status()["sent_speeds"] == ITEMS
    report("applied and stored; restored", f"{np.median(times):.0f} ms; {restore_ms:.0f} ms")


def measure_memory() -> None:
    engine, network = open_engine("porto")
    message = speed_messages(network, "edges")[0]
    engine.update("roads", decode(message)[0])
    tracemalloc.start()
    engine.update("roads", message)
    gc.collect()
    report("memory for a two-way road's speed", f"{tracemalloc.get_traced_memory()[0] / ITEMS:.0f} bytes")
    tracemalloc.stop()


def measure_weeks() -> None:
    engine, network = open_engine("porto")
    random = np.random.default_rng(2)
    seconds = 0.0
    for roads in np.array_split(np.arange(network.road_count), network.road_count // 1_000):
        weeks = random.integers(5, 90, (len(roads), 168))
        entries = zip(roads.tolist(), node_pairs(network, roads), weeks, strict=True)
        message = encode([{"id": road, "edges": [pair], "week_kmh": week} for road, pair, week in entries])
        started = time.process_time()
        assert not engine.apply("roads", message, NOW * 1000).rejected
        seconds += time.process_time() - started
    megabytes = sum(array.nbytes for array in engine._world.sent_speeds.tables()) / 1e6
    report(f"a week of its own for all {network.road_count:,} roads", f"{seconds:.1f} s; {megabytes:.0f} MB")


if __name__ == "__main__":
    measure_lists("edges")
    measure_lists("osm_ways")
    measure_state()
    measure_memory()
    measure_weeks()
