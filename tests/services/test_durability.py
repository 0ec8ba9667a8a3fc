"""Real processes that are killed, lose their broker or run out of disk."""

import asyncio
import json
import random
import resource
import signal
import threading
import time

import pytest

from streamroute import Client, Engine
from streamroute.bus import bus_settings
from streamroute.engine import ServiceEngine
from streamroute_services.mqtt import running_router
from streamroute_services.mqtt.updates import Updates
from tests.services.messages import CALM_ROUTE, NEAREST, ROUTE, STORM_AT_B, duration, next_on, outsider
from tests.services.probes import eventually

CLOSURE = {"id": "works", "edges": [["a", "b"]], "closed": True}


@pytest.fixture
def start(serve, diamond, tmp_path):
    return lambda url: asyncio.to_thread(serve, diamond, "--bus", url, "--state", tmp_path / "state")


def kill(service):
    service.process.kill()
    service.process.wait()


def stream_of_updates(now):
    updates = []
    for n in range(40):
        when, zone = now - 100 + n, {"circle": {"center": {"node": "bc"[n % 2]}, "radius_m": 50}}
        points = [{"at": {"node": node}, "values": [n if node == "b" else 1] * 3} for node in "abcd"]
        updates += [
            ("weather", STORM_AT_B | {"issued": when, "start": now - 60, "points": points}),
            ("zones", {"set": "fires", "id": n % 2, "issued": when, "delete": n == 39} | zone),
            ("roads", {"id": n % 3, "issued": when, "edges": [["b", "d"]], "keywords": ["mud"]}),
            *(("positions", {"id": v, "time": when, "node": "abcd"[(v + n) % 4]}) for v in range(n, n + 20)),
        ]
    return updates


@pytest.mark.parametrize("version", ["5", "3.1.1", "other"])
async def test_a_kill_mid_stream_with_duplicates_and_disorder_loses_nothing(start, diamond, request, version):
    if version == "other":
        url = request.getfixturevalue("other_broker").url
    else:
        url = f"{request.getfixturevalue('mosquitto').url}?version={version}"
    now = int(time.time())
    updates, undisturbed = stream_of_updates(now), Engine(diamond)
    for update in updates:
        assert not undisturbed.update(*update).rejected
    chance = random.Random(1)
    updates += chance.sample(updates, 300)
    chance.shuffle(updates)

    service, asked = await start(url), []
    async with Client(url, timeout_s=100) as client:
        for n, update in enumerate(updates):
            await client.publish(*update)
            if n % 10 == 0:
                asked.append(asyncio.create_task(client.ask(ROUTE)))
            if n == 501:
                kill(service)
        await start(url)
        routes = CALM_ROUTE, ROUTE | {"avoid": ["mud"]}, ROUTE | {"avoid_zones": ["fires"]}
        past = [{"id": "p", "type": "position", "vehicle": v, "time": now - 70} for v in range(20, 30)]
        for query in *(route | {"depart": now} for route in routes), *past:
            assert await client.ask(query) == undisturbed.query(query)
        found, expected = await client.ask(NEAREST | {"k": 99}), undisturbed.query(NEAREST | {"k": 99})
        assert len(found["vehicles"]) == 59
        assert sorted(found["vehicles"], key=str) == sorted(expected["vehicles"], key=str)
        assert {duration(reply) for reply in await asyncio.gather(*asked)} == {120}


@pytest.fixture(params=["mosquitto", "other"])
def narrow_url(request, start_mosquitto):
    """Brokers that have few messages in flight."""
    if request.param == "other":
        return request.getfixturevalue("other_broker").url
    return start_mosquitto("max_inflight_messages 5").url + "?version=3.1.1"


async def test_it_is_ready_only_with_what_was_in_flight_at_a_kill(start, lasting_broker):
    service = await start(lasting_broker.url)
    async with Client(lasting_broker.url) as client:
        service.process.send_signal(signal.SIGSTOP)
        for n in range(600):
            if n == 99:
                kill(service)
            await client.publish("positions", {"id": n, "node": "a"})
        await start(lasting_broker.url)
        assert (await client.ask({"type": "status"}))["vehicles"] == 600


async def test_waiting_queries_hold_up_no_position_and_outlive_the_service(
    diamond, narrow_url, tmp_path, monkeypatch
):
    opened, answer = threading.Event(), ServiceEngine.answer
    monkeypatch.setattr(ServiceEngine, "answer", lambda *given: opened.wait(30) and answer(*given))
    monkeypatch.setattr("streamroute_services.mqtt.service._FINISH_S", 0)
    engine, settings = ServiceEngine(diamond), bus_settings(narrow_url)
    async with outsider(narrow_url, "streamroute/replies/default") as other:
        async with running_router(engine, settings, state=tmp_path / "state"):
            for n in range(300):
                await other.publish("streamroute/queries", json.dumps(ROUTE | {"id": n}), 1)
            await other.publish("streamroute/positions", json.dumps({"id": "van", "node": "a"}), 1)
            try:
                async with asyncio.timeout(10):
                    while not engine.status()["vehicles"]:  # noqa: ASYNC110
                        await asyncio.sleep(0.02)
            finally:
                opened.set()
        async with running_router(ServiceEngine(diamond), settings, state=tmp_path / "state"):
            unanswered = set(map(str, range(300)))
            while unanswered:
                unanswered.discard((await next_on(other, "#"))["id"])


async def test_the_lag_counts_the_time_in_the_broker(diamond, start_mosquitto, tmp_path, monkeypatch):
    url, held = start_mosquitto("max_inflight_messages 1").url + "?version=3.1.1", []
    monkeypatch.setattr("streamroute_services.mqtt.session._MARK_AGAIN_S", 0.1)
    monkeypatch.setattr(Updates, "accept", lambda _, message: held.append(message))
    async with (
        running_router(ServiceEngine(diamond), bus_settings(url), state=tmp_path / "state") as router,
        Client(url) as client,
    ):
        await client.publish("positions", {"id": "van", "node": "a"})
        await asyncio.to_thread(eventually, lambda: router.health()["lag_s"] > 0.3)
        held[0].settle()
        await asyncio.to_thread(eventually, lambda: router.health()["lag_s"] == 0)


async def test_more_queued_queries_than_the_broker_has_in_flight_wait_for_the_updates_behind_them(
    start, narrow_url
):
    url = narrow_url
    kill(await start(url))
    async with outsider(url, "streamroute/replies/default") as other:
        for n in range(30):
            await other.publish("streamroute/queries", json.dumps(ROUTE | {"id": n}), 1)
        await other.publish("streamroute/roads", json.dumps(CLOSURE), 1)
        await start(url)
        replies = [await next_on(other, "#") for _ in range(30)]
    assert {reply["id"]: duration(reply) for reply in replies} == {str(n): 200 for n in range(30)}


async def test_a_watch_goes_on_over_a_kill_and_a_restart_of_the_broker(start, lasting_broker, set_constant):
    # If the broker stops before it has sent the last will, the next service stands by for this long.
    set_constant("streamroute_services.mqtt.presence.SILENCE_S", 1)
    broker = lasting_broker
    service = await start(broker.url)
    async with Client(broker.url) as client, client.watch(ROUTE) as watch:
        await client.publish("roads", CLOSURE)
        assert (await anext(watch))["event"] == "blocked"
        kill(service)
        await client.publish("roads", {"id": "works", "delete": True})
        broker.stop()
        broker.start()
        await start(broker.url)
        event = await anext(watch)
        assert (event["event"], event["sequence"]) == ("better", 2)

        broker.stop()
        broker.start()
        async with outsider(broker.url, f"streamroute/events/{watch.id}") as other:
            await client.publish("roads", CLOSURE)
            while (event := await next_on(other, "#"))["sequence"] < 3:
                pass
        assert (event["event"], event["sequence"]) == ("blocked", 3)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs a limit on another process's files")
async def test_a_full_disk_ends_the_service_and_the_broker_keeps_the_update(start, lasting_broker, tmp_path):
    service = await start(lasting_broker.url)
    room = (tmp_path / "state" / "state.sqlite-wal").stat().st_size + 20_000
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (room, room))
    async with Client(lasting_broker.url) as client:
        await client.publish("positions", [{"id": n, "node": "a"} for n in range(2_000)])
        assert await asyncio.to_thread(service.process.wait, 60) == 1
        assert "is the disk full?" in service.log
        await start(lasting_broker.url)
        assert (await client.ask({"type": "status"}))["vehicles"] == 2_000
