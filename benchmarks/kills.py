"""Kills a service with `--state` at random moments, under load: `python -m benchmarks.kills [KILLS]`.

Each message that Mosquitto acknowledged is looked for afterwards. One of each kind is counted as sent but
held back, so a check that cannot fail shows too. It exits with 1 if anything is lost or memory grows.
"""

import asyncio
import itertools
import json
import random
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import aiomqtt

from benchmarks.common import GALE, network_path, open_engine, random_nodes, report, storms
from streamroute import Client
from tests.brokers import Mosquitto
from tests.services.processes import Service

KILLS = 50
VEHICLES = 2_000
FIXES_AT_ONCE = 20
SPEEDS_AT_ONCE = 50
FENCES = 10
ROUTE_WATCHES = 5
HELD_BACK = 3
"""The number of the message of each kind that is never sent."""
STEP_S = 300
MOST_GROWTH = 1.1

Json = dict[str, Any]


class Load:
    """Each message holds something that no other does, and that a query can find."""

    def __init__(self, client: Client) -> None:
        self._network = network = open_engine("porto")[1]
        self.client = client
        self.began = int(time.time())
        self.sent: dict[str, int] = defaultdict(int)
        self.asked: list[asyncio.Task[Json]] = []
        self.nodes = network.node_ids(random_nodes(network, 5_000))
        self._ways = sorted(set(network.road_osm_way[network.road_on_mainland].tolist()))[:2_000]
        self._storms = storms(network, side=20, hours=6) | {"start": self.began}
        self._chance = random.Random(1)
        self._marks: list[Json] = []

    def positions(self, number: int) -> list[Json]:
        names = [(number * FIXES_AT_ONCE + n) % VEHICLES for n in range(FIXES_AT_ONCE)]
        now = round(time.time(), 3)
        fixes = [{"id": name, "node": self._chance.choice(self.nodes), "time": now} for name in names]
        self._marks.append(fixes[0])
        return fixes

    def roads(self, number: int) -> list[Json]:
        ways = self._chance.sample(self._ways, SPEEDS_AT_ONCE)
        speeds = [
            {"id": f"jam-{n}", "osm_ways": [way], "speed_kmh": self._chance.randint(5, 50)}
            for n, way in enumerate(ways)
        ]
        return [*speeds, speeds[0] | {"id": f"mark-{number}"}]

    def weather(self, number: int) -> list[Json]:
        point = {"at": {"node": self.nodes[0]}, "values": [number]}
        start = self.began + number * STEP_S
        mark = {"variable": "mark", "start": start, "step_s": STEP_S, "points": [point]}
        return [self._storms | {"issued": time.time()}, mark]

    async def send_forever(self, kind: Any, every_s: float, make: Callable[[int], Any]) -> None:
        for number in itertools.count():
            message = make(number)
            self.sent[kind] += 1
            if number != HELD_BACK:
                await asyncio.shield(self.client.publish(kind, message))
            await asyncio.sleep(every_s)

    async def ask_forever(self) -> None:
        while True:
            origin, destination = ({"node": node} for node in self._chance.sample(self.nodes, 2))
            query = {"type": "route", "from": origin, "to": destination}
            self.asked.append(asyncio.create_task(self.client.ask(query)))
            await asyncio.sleep(0.5)

    async def missing(self) -> dict[str, int]:
        ask = self.client.ask
        status = await ask({"type": "status"})
        values = await asyncio.gather(
            *(
                ask({"type": "forecast", "variable": "mark", "place": {"node": self.nodes[0]}, "time": at})
                for at in range(self.began + 1, self.began + self.sent["weather"] * STEP_S, STEP_S)
            )
        )
        places = await asyncio.gather(
            *(ask({"type": "position", "vehicle": fix["id"], "time": fix["time"]}) for fix in self._marks)
        )
        network = self._network
        lost_fixes = 0
        for fix, reply in zip(self._marks, places, strict=True):
            lon, lat = network.shapes.node_xy[network.find_node(fix["node"])]
            place = reply.get("place") or {"lat": 0, "lon": 0}
            lost_fixes += abs(place["lat"] - lat) + abs(place["lon"] - lon) > 1e-5
        return {
            "positions": int(lost_fixes),
            "roads": self.sent["roads"] + SPEEDS_AT_ONCE - status["sent_speeds"],
            "weather": sum([v["value"] for v in r.get("values", ())] != [n] for n, r in enumerate(values)),
        }


class Subscriber:
    def __init__(self) -> None:
        self.replies: dict[str, Json] = {}
        self.events: dict[str, dict[int, Json]] = defaultdict(dict)
        self.repeats = self.contradictions = 0

    async def listen_forever(self, connection: aiomqtt.Client) -> None:
        async for message in connection.messages:
            event = json.loads(message.payload)
            held = self.events[event["watch"]].setdefault(event["sequence"], event)
            self.repeats += held is not event
            self.contradictions += held != event

    def gaps(self) -> int:
        return sum(max(events) - len(events) for events in self.events.values() if events)

    def members(self, name: str) -> set[str]:
        members = {vehicle["id"] for vehicle in self.replies[name]["vehicles"]}
        for _, event in sorted(self.events[name].items()):
            if "vehicle" in event:
                vehicle = event["vehicle"]["id"] if isinstance(event["vehicle"], dict) else event["vehicle"]
                (members.add if event["event"] == "enter" else members.discard)(vehicle)
        return members


def resident_mb(service: Service) -> float:
    status = Path(f"/proc/{service.process.pid}/status").read_text()
    return int(status.split("VmRSS:")[1].split()[0]) / 1024


async def kill_often(start: Callable[[], Service], running: list[Service], kills: int) -> list[float]:
    """A fifth of the kills do not wait for the start to finish. Returns the memory before each other one."""
    chance = random.Random(2)
    memory = []
    start_s = 1.0
    for number in range(kills):
        if number % 5 == 4:
            await asyncio.sleep(chance.uniform(0, start_s))
        else:
            began = time.monotonic()
            await asyncio.to_thread(running[0].wait_until_ready)
            start_s = time.monotonic() - began
            await asyncio.sleep(chance.uniform(0, 2))
            memory.append(resident_mb(running[0]))
        running[0].process.kill()
        await asyncio.to_thread(running[0].process.wait)
        if "Traceback" in running[0].log:
            raise SystemExit(running[0].log)
        running[0] = start()
    await asyncio.to_thread(running[0].wait_until_ready)
    return memory


async def soak(broker: Mosquitto, start: Callable[[], Service], running: list[Service], kills: int) -> bool:
    subscriber = Subscriber()
    async with Client(broker.url, timeout_s=120) as client, aiomqtt.Client("127.0.0.1", broker.port) as other:
        await other.subscribe("streamroute/events/#", 1)
        load = Load(client)
        await client.publish("weather", load.weather(0))
        places = [{"node": node} for node in load.nodes]
        fences = {f"f{n}": {"type": "within", "to": places[n], "max_duration_s": 180} for n in range(FENCES)}
        routes = {
            f"r{n}": {"type": "route", "from": places[n], "to": places[-1 - n], "weather": GALE}
            for n in range(ROUTE_WATCHES)
        }
        for name, query in (fences | routes).items():
            terms = {"id": name, "type": "watch", "query": query, "threshold_s": 0}
            subscriber.replies[name] = await client.ask(terms)
        listening = asyncio.create_task(subscriber.listen_forever(other))
        streams = ("positions", 0.2, load.positions), ("roads", 2, load.roads), ("weather", 3, load.weather)
        sending = [asyncio.create_task(load.send_forever(*stream)) for stream in streams]
        asking = asyncio.create_task(load.ask_forever())
        memory = await kill_often(start, running, kills)
        asking.cancel()
        for task in sending[1:]:
            task.cancel()
        # A fence is looked at when vehicles move, so they move last.
        await asyncio.sleep(1)
        sending[0].cancel()
        replies = await asyncio.gather(*load.asked, return_exceptions=True)
        missing = await load.missing()
        await asyncio.sleep(3)
        wrong = 0
        for name, query in fences.items():
            wrong += subscriber.members(name) != {one["id"] for one in (await client.ask(query))["vehicles"]}
        watches = (await client.ask({"type": "status"}))["watches"]
        listening.cancel()

    for kind, count in missing.items():
        report(f"{kind}: messages; missing, with one held back", f"{load.sent[kind]:,}; {count}")
    unanswered = sum(isinstance(one, BaseException) or one["status"] == "error" for one in replies)
    report("routes asked; with no answer", f"{len(replies):,}; {unanswered}")
    events = sum(map(len, subscriber.events.values()))
    faults = subscriber.gaps(), subscriber.contradictions, wrong, len(subscriber.replies) - watches
    report("events; repeats", f"{events:,}; {subscriber.repeats}")
    report("gaps; numbers used twice; wrong fences; lost watches", "; ".join(map(str, faults)))
    quarter = max(len(memory) // 4, 1)
    early, late = statistics.median(memory[quarter : 2 * quarter]), statistics.median(memory[-quarter:])
    report("resident memory: second quarter; last quarter", f"{early:.0f} MB; {late:.0f} MB")
    report("kills; seconds", f"{kills}; {time.time() - load.began:.0f}")
    is_whole = set(missing.values()) == {1} and events > 0 and not (unanswered or any(faults))
    return is_whole and late < MOST_GROWTH * early


def main(kills: int) -> bool:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        broker = Mosquitto(folder, ())
        arguments = network_path("porto"), "--bus", broker.url, "--state", folder / "state"
        numbers = itertools.count()

        def start() -> Service:
            return Service(folder / f"serve-{next(numbers)}.log", arguments, {})

        broker.start()
        running = [start()]
        try:
            running[0].wait_until_ready()
            return asyncio.run(soak(broker, start, running, kills))
        finally:
            running[0].process.kill()
            running[0].process.wait()
            broker.kill()


if __name__ == "__main__":
    sys.exit(0 if main(int(sys.argv[1]) if len(sys.argv) > 1 else KILLS) else 1)
