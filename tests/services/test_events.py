"""Watches, tracks and health through real brokers, with and without a state."""

import asyncio
import json
from contextlib import closing

import pytest

from streamroute import Client, InputError
from streamroute.bus.settings import bus_settings
from streamroute.engine import ServiceEngine
from streamroute_services.mqtt.applying import apply_batch
from streamroute_services.mqtt.service import running_router
from streamroute_services.mqtt.state.store import Store
from tests.services.messages import NEAREST, NOW_S, ROUTE, duration, next_on, outsider
from tests.services.processes import replies_of, run

CLOSURE = {"id": "works", "edges": [["a", "b"]], "closed": True}
NEAR_D = {"type": "within", "to": {"node": "d"}, "max_duration_s": 70}


@pytest.fixture(params=["memory", "state"])
def router_on(request, diamond, tmp_path):
    state = tmp_path / "state" if request.param == "state" else None
    return lambda url: running_router(
        ServiceEngine(diamond, clock=lambda: NOW_S), bus_settings(url), state=state
    )


async def test_a_watch_gives_its_answer_then_its_events_and_ends_with_its_block(router_on, bus_url):
    async with router_on(bus_url), Client(bus_url) as client:
        async with client.watch(ROUTE) as watch:
            assert duration(watch.answer) == 120
            await client.publish("roads", CLOSURE)
            event = await anext(watch)
            assert (event["event"], event["sequence"], duration(event)) == ("blocked", 1, 200)
        assert (await client.ask({"type": "status"}))["watches"] == 0


async def test_duplicate_events_are_dropped_and_the_last_ends_the_loop(router_on, mosquitto):
    url = mosquitto.url
    async with router_on(url), Client(url) as client, outsider(url) as other:
        async with client.watch(NEAR_D, id="near") as watch:
            await client.publish("positions", {"id": "van", "node": "b"})
            await other.publish("streamroute/events/near", json.dumps(await anext(watch)), 1)
            await client.ask({"type": "unwatch", "watch": "near"})
            assert [(event["sequence"], event["event"]) async for event in watch] == [(2, "ended")]
        with pytest.raises(InputError, match="plain name"):
            await client.watch(ROUTE, id="a/#").__aenter__()
        with pytest.raises(InputError, match="nowhere"):
            await client.watch(ROUTE | {"to": {"node": "nowhere"}}).__aenter__()


async def test_each_reply_comes_before_its_events_and_those_in_order(router_on, mosquitto):
    url = mosquitto.url
    async with router_on(url), outsider(url, "streamroute/replies/#", "streamroute/events/#") as other:
        for n in range(20):
            watch = {"id": f"w{n}", "type": "watch", "query": NEAR_D}
            await other.publish("streamroute/queries", json.dumps(watch), 1)
            await other.publish("streamroute/positions", json.dumps({"id": n, "node": "b"}), 1)
        sequences, seen = {}, {}
        while len(seen) < 20 or any(count < 20 for count in seen.values()):
            said = await next_on(other, "#")
            name, is_event = said["watch"], "event" in said
            assert said["sequence"] == (sequences[name] + 1 if is_event else 0)
            sequences[name] = said["sequence"]
            seen[name] = seen[name] + 1 if is_event else len(said["vehicles"])


async def test_ask_keeps_the_id_of_a_watch(router_on, mosquitto):
    async with router_on(mosquitto.url):
        lines = [{"id": name, "type": "watch", "query": ROUTE} for name in ("trip", "trip", "a/b")]
        result = await asyncio.to_thread(run, "ask", "--bus", mosquitto.url, lines=lines)
    assert [reply.get("watch", reply["status"]) for reply in replies_of(result)] == ["trip", "trip", "error"]


async def test_tracks_are_published_and_the_health_counts(router_on, mosquitto):
    url, told = mosquitto.url, []
    async with router_on(url) as router, Client(url) as client, outsider(url, "streamroute/tracks") as other:
        router.queries.on_query = lambda kind, status, _: told.append((kind, status))
        await client.publish("positions", {"id": "van", "lat": 41.0025, "lon": -7.995})
        [track] = await next_on(other, "streamroute/tracks")
        assert (track["id"], track["time"]) == ("van", NOW_S)
        assert track["match"]["along"] == pytest.approx(0.5, abs=0.01)
        for query in NEAREST, ROUTE | {"to": {"node": "island"}}, {"type": ["x"]}:
            await client.ask(query)
        assert told == [("nearest", "ok"), ("route", "no_route"), ("unknown", "error")]
        health = router.health()
        assert (health["ready"], health["updates"]["applied"], health["lag_s"]) == (True, 1, 0)
        mosquitto.kill()
        while router.health()["ready"]:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        assert router.health()["state"] == "disconnected"
        mosquitto.start()


async def test_an_event_that_was_never_sent_is_sent_after_a_restart(diamond, mosquitto, tmp_path):
    engine = ServiceEngine(diamond, clock=lambda: NOW_S)
    with closing(Store(tmp_path / "state", engine)) as store:
        engine.query({"id": "near", "type": "watch", "query": NEAR_D})
        apply_batch(engine, "positions", [b'{"id":"van","node":"b"}'], store)
        store.add_events(engine.encoded_events(), engine.take_watch_records())
    url, engine = mosquitto.url, ServiceEngine(diamond, clock=lambda: NOW_S)
    async with (
        outsider(url, "streamroute/events/near") as other,
        running_router(engine, bus_settings(url), state=tmp_path / "state"),
    ):
        await other.publish("streamroute/positions", b'{"id":"van","node":"a"}', 1)
        events = [await next_on(other, "#") for _ in range(2)]
    assert [(event["sequence"], event["event"]) for event in events] == [(1, "enter"), (2, "leave")]
