import asyncio
import json
import time

import pytest
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from streamroute import Client
from streamroute.bus.interface import Interests, Message
from streamroute.bus.kafka.clients import client_options, started
from streamroute.bus.opening import open_bus
from streamroute.bus.settings import bus_settings
from streamroute.bus.topics import QUERIES, REJECTED, TRACKS, Topic, replies
from streamroute.engine import ServiceEngine
from streamroute_services.kafka import tracker
from streamroute_services.kafka.cluster import open_cluster
from streamroute_services.kafka.service import running_roles
from tests.services.messages import duration

ROUTE = {"type": "route", "from": {"node": "a"}, "to": {"node": "d"}}
FREE = {"type": "nearest", "to": {"node": "d"}, "k": 100, "tags": ["free"]}
CLOSURE = {"id": "works", "edges": [["a", "b"]], "closed": True}
WATCHES = [f"trip-{number}" for number in range(16)]


def vehicles(reply):
    return sorted((vehicle["id"], vehicle["duration_s"]) for vehicle in reply["vehicles"])


def vans(node, **fields):
    return [{"id": f"van-{number}", "node": node, **fields} for number in range(30)]


def wind(speed, start):
    points = [{"at": {"node": "b"}, "values": [speed] * 3}]
    return {"variable": "wind_speed", "start": start, "step_s": 3600, "points": points}


async def next_of(bus):
    return json.loads((await asyncio.wait_for(bus.receive(), 40)).payload)


async def test_topics_are_created_with_their_retention_and_compaction(noida_url, prefix):
    settings, found = bus_settings(noida_url, prefix=prefix), {}
    async with (
        open_cluster(settings, 7200),
        started(settings, AIOKafkaAdminClient(**client_options(settings))) as admin,
    ):
        for name in "watches", "tracks", "zones":
            [response] = await admin.describe_configs(
                [ConfigResource(ConfigResourceType.TOPIC, f"{prefix}.{name}")]
            )
            configs = {entry[0]: entry[1] for entry in response.resources[0][4]}
            found[name] = configs["cleanup.policy"], configs["retention.ms"]
    assert found == {"watches": ("compact", "-1"), "tracks": ("delete", "7800000"), "zones": ("delete", "-1")}


async def test_a_query_sees_what_was_published_before_it(kafka_url, prefix, diamond):
    seen = []
    async with (
        running_roles(ServiceEngine(diamond), bus_settings(kafka_url, prefix=prefix), role="all") as roles,
        Client(kafka_url, prefix=prefix) as client,
    ):
        roles.queries.on_query = lambda kind, status, seconds: seen.append((kind, status))
        for node, closed, to_go_s, route_s in [("b", True, 60, 200), ("c", False, 100, 120)] * 2:
            await client.publish("positions", vans(node, tags=["free"]))
            assert [left for _, left in vehicles(await client.ask(FREE))] == [to_go_s] * 30
            await client.publish("roads", CLOSURE | {"closed": closed})
            assert duration(await client.ask(ROUTE)) == route_s
        places = [{"node": "a"}, {"node": "d"}] * 300
        refusal = await client.ask({"type": "matrix", "sources": places, "targets": places})
        assert refusal["error"]["code"] == "too_large" and "1,000,000" in refusal["error"]["message"]
        async with client.watch(ROUTE) as watch:
            await client.publish("roads", CLOSURE)
            assert (await anext(aiter(watch)))["event"] == "blocked"
        assert seen[:2] == [("nearest", "ok"), ("route", "ok")]
        health = roles.health()
        assert health["ready"] and health["updates"]["applied"] == 4 * 31 + 1


async def test_many_positions_become_tracks_once_each_and_in_order(noida_url, prefix, diamond, monkeypatch):
    monkeypatch.setattr(tracker, "_JOINED_BYTES", 1_000)
    settings = bus_settings(noida_url, prefix=prefix)
    times = range(round(time.time()) - 40, round(time.time()))[:30]
    async with open_bus(settings, Interests(topics=(TRACKS,))) as bus:
        for second in times:  # before the tracker starts, so that it takes many records at once
            await bus.publish(Message(Topic("positions"), json.dumps(vans("b", time=second)).encode()))
        async with running_roles(ServiceEngine(diamond), settings, role="tracker"):
            seen = {}
            while sum(map(len, seen.values())) < 30 * len(times):
                for track in await next_of(bus):
                    seen.setdefault(track["id"], []).append(track["time"])
    assert seen == {van["id"]: list(times) for van in vans("b")}


async def test_new_processes_rebuild_from_the_log_and_reject_nothing_twice(noida_url, prefix, diamond):
    settings, start = bus_settings(noida_url, prefix=prefix), time.time() // 3600 * 3600
    forecast = {"type": "forecast", "place": {"node": "b"}, "variable": "wind_speed"}
    async with (
        Client(noida_url, prefix=prefix) as client,
        open_bus(settings, Interests(topics=(REJECTED,))) as rejections,
    ):
        async with running_roles(ServiceEngine(diamond), settings, role="all"):
            await client.publish("roads", [CLOSURE, {"id": "bad-road"}])
            assert (await next_of(rejections))["id"] == "bad-road"
            await client.publish("positions", [*vans("b", tags=["free"]), {"id": "bad-van"}])
            notice = await next_of(rejections)
            assert (notice["id"], notice["index"]) == ("bad-van", 30)
            await client.publish("positions", '{"id": "nan", "node": "a", "time": NaN}')
            assert (await next_of(rejections))["id"] == "nan"
            # The first is dated by its record. Dated by the replay, it would beat the second.
            await client.publish("weather", wind(5, start))
            await client.publish("weather", wind(9, start) | {"issued": time.time() + 0.01})
            assert vehicles(await client.ask(FREE))
        async with (
            running_roles(ServiceEngine(diamond), settings, role="router") as router,
            running_roles(ServiceEngine(diamond), settings, role="tracker"),
        ):
            assert router.health()["updates"]["applied"] == 33
            assert duration(await client.ask(ROUTE)) == 200
            assert (await client.ask(forecast))["values"][0]["value"] == 9
            # The new tracker must know the tags, which these leave out.
            await client.publish("positions", vans("c"))
            assert [left for _, left in vehicles(await client.ask(FREE))] == [100] * 30
            await client.publish("roads", {"id": "last"})
            assert (await next_of(rejections))["id"] == "last"


@pytest.mark.usefixtures("short_sessions", "frequent_status")
async def test_killing_one_of_two_routers_loses_no_query_and_no_watch(mock_url, prefix, diamond, serve):
    settings, undisturbed = bus_settings(mock_url, prefix=prefix), ServiceEngine(diamond)
    options = diamond, "--bus", mock_url, "--prefix", prefix, "--role"
    survivor, doomed = (serve(*options, role, wait=False) for role in ("all", "router"))
    for service in survivor, doomed:
        service.wait_until_ready()
    events = {name: {} for name in WATCHES}

    async def publish(kind, update):
        undisturbed.update(kind, update)
        await client.publish(kind, update)

    async def until_each_watch_has(count):
        while any(len(heard) < count for heard in events.values()):
            event = await next_of(listener)
            assert events[event["watch"]].setdefault(event["sequence"], event["event"]) == event["event"]

    async def tell_all(queries):
        for query in queries:
            await sender.publish(Message(QUERIES, json.dumps(query | {"reply_to": "desk"}).encode()))
        waiting = {query["id"] for query in queries}
        while waiting:
            if (reply := await next_of(sender))["id"] in waiting:
                assert reply["status"] == "ok", reply
                waiting.remove(reply["id"])

    async with (
        Client(mock_url, prefix=prefix, timeout_s=60) as client,
        open_bus(settings, Interests(topics=(replies("desk"),))) as sender,
        open_bus(settings, Interests(topics=(Topic("events"),))) as listener,
        open_bus(settings, Interests(topics=(Topic("status"),))) as statuses,
    ):
        await tell_all([{"id": name, "type": "watch", "query": ROUTE} for name in WATCHES])
        await publish("roads", CLOSURE)
        await until_each_watch_has(1)
        while not ((status := await next_of(statuses))["role"] == "router" and status["owned_watches"]):
            pass
        assert status["owned_watches"] < len(WATCHES)

        now = time.time()
        asking = [asyncio.create_task(client.ask(ROUTE)) for _ in range(100)]
        await asyncio.wait(asking, return_when=asyncio.FIRST_COMPLETED)
        doomed.process.kill()
        asking += [asyncio.create_task(client.ask(ROUTE)) for _ in range(100)]
        for node, age_s in ("c", 0), ("b", 200), ("c", 0):
            await publish("positions", vans(node, time=now - age_s, tags=["free"]))
        await publish("roads", {"id": "works", "delete": True})
        assert {reply["status"] for reply in await asyncio.gather(*asking)} == {"ok"}
        await until_each_watch_has(2)
        await tell_all([{"id": f"end-{name}", "type": "unwatch", "watch": name} for name in WATCHES])
        await until_each_watch_has(3)

        assert events == {name: {1: "blocked", 2: "better", 3: "ended"} for name in WATCHES}
        for query, essence in (ROUTE, duration), (FREE, vehicles):
            assert essence(await client.ask(query)) == essence(undisturbed.query(query | {"id": "q"}))
