"""The router with a real engine, through real brokers, in the test's own process."""

import asyncio
import json
import threading
import time
from contextlib import asynccontextmanager

import aiomqtt
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamroute import Client
from streamroute.bus.settings import bus_settings
from streamroute.engine import ServiceEngine
from streamroute_services.mqtt import queries, updates
from streamroute_services.mqtt.service import running_router
from tests.services.messages import CALM_ROUTE, NEAREST, NOW_S, ROUTE, STORM_AT_B, duration, next_on, outsider

QUERIES, DEFAULT, REJECTED, STATUS = (
    f"streamroute/{name}" for name in ("queries", "replies/default", "rejected", "status")
)


@pytest.fixture
def engine(diamond):
    return ServiceEngine(diamond, clock=lambda: NOW_S)


@asynccontextmanager
async def serving(engine, url, **options):
    async with running_router(engine, bus_settings(url), **options), Client(url) as client:
        yield client


@pytest.fixture
def gate(monkeypatch):
    """While this is clear, a query with the id `slow` stays in the engine."""
    opened, answer = threading.Event(), ServiceEngine.answer

    def gated(engine, query):
        if query["id"] == "slow":
            opened.wait(30)
        return answer(engine, query)

    monkeypatch.setattr(ServiceEngine, "answer", gated)
    return opened


def slow_down_updates(monkeypatch, seconds):
    apply = updates.apply_batch
    monkeypatch.setattr(updates, "apply_batch", lambda *given: time.sleep(seconds) or apply(*given))


async def test_a_storm_changes_the_route_and_the_bus_agrees_with_the_library(engine, bus_url):
    async with serving(engine, bus_url) as client:
        assert duration(await client.ask(ROUTE)) == 120
        await client.publish("weather", STORM_AT_B)
        reply = await client.ask(CALM_ROUTE)
        assert duration(reply) == 200
        assert reply == engine.query(CALM_ROUTE)
        assert (await client.ask({"type": "status"}))["network"] == engine.status()["network"]
        assert "depart" in (await client.ask(ROUTE | {"depart": float("nan")}))["error"]["message"]


async def test_a_query_sees_the_update_sent_just_before_it(engine, bus_url, monkeypatch):
    slow_down_updates(monkeypatch, 0.01)
    async with serving(engine, bus_url) as client:
        for n in range(20):
            node, expected = [("b", 60), ("c", 100)][n % 2]
            update = {"id": "van", "node": node, "time": NOW_S - 100 + n}
            _, reply = await asyncio.gather(client.publish("positions", update), client.ask(NEAREST))
            assert reply["vehicles"][0]["duration_s"] == expected


async def test_refused_updates_are_published_and_the_rest_applied(engine, bus_url):
    async with serving(engine, bus_url) as client, outsider(bus_url, REJECTED) as other:
        await other.publish("streamroute/positions/depot/7", b"{broken", 1)
        assert (await next_on(other, REJECTED))["error"]["code"] == "bad_json"
        await client.publish("positions", [{"id": "lost", "lat": 95, "lon": 0}, {"id": "van", "node": "b"}])
        notice = await next_on(other, REJECTED)
        assert (notice["topic"], notice["index"], notice["id"]) == ("positions", 0, "lost")
        assert [found["id"] for found in (await client.ask(NEAREST))["vehicles"]] == ["van"]


async def test_bad_queries_get_errors_on_the_default_topic_and_nowhere_else(engine, bus_url):
    names = ["../weather", "a/b", "#", "+", "", "x" * 101, "a\0", "a\n", "\ud800", None, ["a"], True]
    payloads = [json.dumps(ROUTE | {"reply_to": name}).encode() for name in names]
    payloads += [b"{", b"\xff\xfe", b"[]", b"{}", b"null", b'"{}"', b"[" * 100_000]
    async with serving(engine, bus_url) as client, outsider(bus_url, "#") as other:
        for payload in payloads:
            await other.publish(QUERIES, payload, 1)
        published = []
        async for message in other.messages:
            if message.topic.value not in (QUERIES, STATUS):
                published.append((message.topic.value, json.loads(message.payload)["status"]))
            if len(published) == len(payloads):
                break
        assert set(published) == {(DEFAULT, "error")}
        assert duration(await client.ask(ROUTE)) == 120


@pytest.mark.parametrize(
    ("wanted", "topic", "status"),
    [
        ("streamroute/replies/app/7", "streamroute/replies/app/7", "ok"),
        ("streamroute/weather", DEFAULT, "error"),
        ("streamroute/replies", DEFAULT, "error"),
        ("streamroute/replies/../weather", DEFAULT, "error"),
        ("other/streamroute/replies/app", DEFAULT, "error"),
    ],
)
async def test_response_topics_work_only_under_replies(engine, mosquitto, wanted, topic, status):
    properties = Properties(PacketTypes.PUBLISH)
    properties.ResponseTopic, properties.CorrelationData = wanted, b"\x00tag"
    async with (
        serving(engine, mosquitto.url),
        outsider(mosquitto.url, "#", protocol=aiomqtt.ProtocolVersion.V5) as other,
    ):
        await other.publish(QUERIES, json.dumps(ROUTE), 1, properties=properties)
        reply = await anext(m async for m in other.messages if m.topic.value not in (QUERIES, STATUS))
        assert (reply.topic.value, json.loads(reply.payload)["status"]) == (topic, status)
        assert reply.properties.CorrelationData == b"\x00tag"


async def test_retained_updates_are_applied_and_retained_queries_ignored(engine, bus_url):
    async with outsider(bus_url, DEFAULT) as other:
        await other.publish(QUERIES, json.dumps(ROUTE | {"id": "stale"}), 1, retain=True)
        await other.publish("streamroute/weather/storm", json.dumps(STORM_AT_B), 1, retain=True)
        async with serving(engine, bus_url):
            await other.publish(QUERIES, b"", 1, retain=True)
            await other.publish(QUERIES, json.dumps(CALM_ROUTE), 1)
            reply = await next_on(other, DEFAULT)
            assert (reply["id"], duration(reply)) == ("q", 200)


async def test_the_status_gives_health_and_area_then_goes_offline(engine, bus_url, monkeypatch):
    monkeypatch.setattr("streamroute_services.runtime.service.STATUS_EVERY_S", 0.05)
    async with outsider(bus_url, STATUS) as other:
        async with serving(engine, bus_url) as client:
            await client.publish("positions", {"id": "van", "node": "b"})
            while not (status := await next_on(other, STATUS))["updates"]["applied"]:
                pass
            assert (status["state"], status["vehicles"]) == ("online", 1)
            assert status["network"]["bounds"] == pytest.approx([-8, 40.995, -7.98, 41.02])
        while (status := await next_on(other, STATUS))["state"] == "online":
            pass
        assert status == {"state": "offline"}


async def test_a_backlog_of_updates_is_bounded_and_holds_up_no_query_or_forecast(
    engine, mosquitto, monkeypatch
):
    monkeypatch.setattr(updates, "MAX_WAITING", 100)
    monkeypatch.setattr(updates, "_BATCH_MESSAGES", 1)
    monkeypatch.setattr("streamroute_services.runtime.queries.CATCH_UP_S", 1)
    slow_down_updates(monkeypatch, 0.1)
    async with serving(engine, mosquitto.url) as client, outsider(mosquitto.url, REJECTED) as other:
        await asyncio.gather(*(client.publish("positions", {"id": n, "node": "a"}) for n in range(300)))
        await client.publish("weather", STORM_AT_B)
        assert duration(await client.ask(CALM_ROUTE)) == 200
        assert engine.status()["vehicles"] < 100
        assert (await next_on(other, REJECTED))["error"]["code"] == "overloaded"


async def test_a_slow_query_does_not_hold_up_the_next(engine, mosquitto, gate):
    async with serving(engine, mosquitto.url), outsider(mosquitto.url, DEFAULT) as other:
        for name in "slow", "quick":
            await other.publish(QUERIES, json.dumps(ROUTE | {"id": name}), 1)
        assert (await next_on(other, DEFAULT))["id"] == "quick"
        gate.set()
        assert (await next_on(other, DEFAULT))["id"] == "slow"


async def test_a_shed_query_gets_an_error_and_stopping_answers_the_rest(engine, mosquitto, gate, monkeypatch):
    monkeypatch.setattr(queries, "MAX_WAITING", 2)
    async with outsider(mosquitto.url, DEFAULT) as other:
        async with serving(engine, mosquitto.url, workers=1):
            for name in "slow", "1", "2", "3":
                await other.publish(QUERIES, json.dumps(ROUTE | {"id": name}), 1)
            shed = await next_on(other, DEFAULT)
            assert (shed["id"], shed["error"]["code"]) == ("1", "overloaded")
            asyncio.get_running_loop().call_later(0.1, gate.set)
        replies = [await next_on(other, DEFAULT) for _ in range(3)]
        assert {reply["id"]: duration(reply) for reply in replies} == {"slow": 120, "2": 120, "3": 120}


async def test_with_a_state_a_flood_is_not_shed_and_queries_pass_it(engine, mosquitto, monkeypatch, tmp_path):
    monkeypatch.setattr(updates, "MAX_WAITING", 10)
    monkeypatch.setattr(updates, "_BATCH_MESSAGES", 1)
    monkeypatch.setattr("streamroute_services.runtime.queries.CATCH_UP_S", 0.1)
    opened, apply = threading.Event(), updates.apply_batch
    monkeypatch.setattr(updates, "apply_batch", lambda *given: opened.wait(30) and apply(*given))
    settings = bus_settings(mosquitto.url)
    async with (
        running_router(engine, settings, state=tmp_path / "state") as router,
        Client(mosquitto.url) as client,
    ):
        await asyncio.gather(*(client.publish("positions", {"id": n, "node": "a"}) for n in range(2_100)))
        assert duration(await client.ask(ROUTE)) == 120
        monkeypatch.setattr(updates, "_BATCH_MESSAGES", 500)
        opened.set()
        while (await client.ask({"type": "status"}))["vehicles"] < 2_100:
            assert router.health()["updates"]["shed"] == 0
