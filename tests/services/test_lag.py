"""A service says when it is behind its updates, or when a forecast's feed has gone quiet."""

import asyncio
import threading
import time

import pytest

from streamroute import Client, Engine
from streamroute.bus import bus_settings
from streamroute.bus.mqtt import overtaking
from streamroute.engine import ServiceEngine
from streamroute_services.mqtt import running_router, updates
from streamroute_services.runtime import lag, queries
from tests.services.messages import CALM_ROUTE, NOW_S, ROUTE, STORM_AT_B, duration, next_on, outsider

CLOSURE = {"id": "works", "edges": [["a", "b"]], "closed": True}
HOUR = 3600


class Sticking(ServiceEngine):
    """Its zones wait for the test."""

    def __init__(self, network):
        super().__init__(network, clock=lambda: self.now)
        self.now = NOW_S
        self.is_free = threading.Event()

    def apply(self, kind, payload, arrival_ms):
        if kind == "zones":
            self.is_free.wait(60)
        return super().apply(kind, payload, arrival_ms)


@pytest.mark.usefixtures("frequent_status")
async def test_replies_events_and_readiness_follow_a_stuck_consumer(diamond, mosquitto, monkeypatch):
    monkeypatch.setattr(lag, "UNREADY_S", 2.5)
    monkeypatch.setattr(queries, "CATCH_UP_S", 0.5)
    engine, url = Sticking(diamond), mosquitto.url
    async with running_router(engine, bus_settings(url)) as router, Client(url) as client:
        try:
            async with client.watch(ROUTE, ttl_s=60) as watch:
                assert "warnings" not in watch.answer
                await client.publish("zones", {"set": "fires", "id": 1, "delete": True})
                await client.publish("roads", CLOSURE)
                reply = await client.ask(ROUTE)
                assert (duration(reply), reply["lag_s"] >= 0.5) == (120, True)
                assert "s behind its updates" in reply["warnings"][0]
                while router.health()["ready"]:  # noqa: ASYNC110
                    await asyncio.sleep(0.02)
                assert router.health()["state"] == "behind"
                engine.now += 61
                event = await anext(watch)
                assert event["lag_s"] > 2.5 and "behind" in event["warnings"][0]
            async with outsider(url, "streamroute/status") as other:
                while (status := await next_on(other, "#"))["state"] != "behind":
                    pass
                assert not status["ready"]
        finally:
            engine.is_free.set()
        while router.health()["lag_s"]:  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        reply = await client.ask(ROUTE)
        assert (duration(reply), "warnings" in reply, router.health()["ready"]) == (200, False, True)


def test_readiness_does_not_flap_about_either_limit():
    readiness = lag.Readiness()
    lags = [1, 9, 3, 9, 11, 9, 11, 3, 1, 3, 9]
    assert "".join(".x"[readiness.is_behind(each)] for each in lags) == "....xxxx..."


def forecast(now, **fields):
    points = [{"at": {"node": node}, "values": [2] * 70} for node in "abcd"]
    return STORM_AT_B | {"start": now - 60, "points": points, "source": "model"} | fields


def is_quiet(reply):
    assert reply.get("status") == "ok", reply
    return any("'model' has gone quiet" in warning for warning in reply.get("warnings", ()))


async def test_every_reply_that_reads_a_quiet_feed_warns(diamond, mosquitto):
    now, url = time.time(), mosquitto.url
    slowed = ROUTE | {"slowdowns": [{"variable": "wind_speed", "above": 20, "factor": 0.5}]}
    reading = [
        CALM_ROUTE,
        slowed,
        ROUTE | {"vehicle_type": "van"},
        {"type": "hazards", "weather": CALM_ROUTE["weather"]},
        {"type": "forecast", "variable": "wind_speed", "place": {"node": "b"}},
        {"type": "watch", "id": "w", "query": CALM_ROUTE},
    ]
    async with running_router(ServiceEngine(diamond), bus_settings(url)), Client(url) as client:
        await client.publish("weather", forecast(now, issued=now - 19 * HOUR))
        assert all([is_quiet(await client.ask(query)) for query in reading])
        assert not is_quiet(await client.ask(ROUTE))
        async with client.watch(CALM_ROUTE) as watch:
            await client.publish("roads", CLOSURE)
            assert is_quiet(await anext(watch))
        await client.publish("weather", forecast(now, issued=now - 14 * HOUR))
        assert not any([is_quiet(await client.ask(query)) for query in reading])


@pytest.mark.parametrize(
    ("every_h", "stale_h", "fine_h", "quiet_h"), [(6, 18, 17, 19), (1, 18, 2.9, 3.1), (24, 48, 47, 49)]
)
def test_a_feed_is_quiet_by_its_own_rhythm_or_the_setting(diamond, every_h, stale_h, fine_h, quiet_h):
    now = NOW_S
    engine = Engine(diamond, clock=lambda: now, forecast_stale_hours=stale_h)
    for _ in range(4):
        now += every_h * HOUR
        last = forecast(now, issued=now - 100 * HOUR)  # recorded, so its age is no fault
        engine.update("weather", last)
        assert not is_quiet(engine.query(CALM_ROUTE))
    now += fine_h * HOUR
    engine.update("weather", last)  # a repeat is no sign of life
    assert not is_quiet(engine.query(CALM_ROUTE))
    now += (quiet_h - fine_h) * HOUR
    assert is_quiet(engine.query(CALM_ROUTE))
    now += 72 * HOUR
    assert not is_quiet(engine.query(CALM_ROUTE))
    assert is_quiet(engine.query(CALM_ROUTE | {"unknown": "persist"}))


async def test_a_query_that_passes_a_closure_in_the_broker_waits_for_it_or_says_so(
    diamond, mosquitto, monkeypatch
):
    monkeypatch.setattr(overtaking, "PATIENCE_S", 0.01)
    loop = asyncio.get_running_loop()
    async with (
        running_router(ServiceEngine(diamond), bus_settings(mosquitto.url)) as service,
        Client(mosquitto.url) as client,
    ):
        in_order = service._bus.links[0]._connection._client
        loop.remove_reader(in_order.socket())
        await client.publish("roads", CLOSURE)
        with monkeypatch.context() as patch:
            patch.setattr(queries, "CATCH_UP_S", 0.1)
            reply = await client.ask(ROUTE)
        assert duration(reply) == 120 and "may miss a closure" in reply["warnings"][0]
        loop.call_later(0.2, loop.add_reader, in_order.socket(), in_order.loop_read)
        reply = await client.ask(ROUTE)
        assert duration(reply) == 200 and "warnings" not in reply


async def test_replies_warn_once_an_overload_has_cost_a_closure(diamond, mosquitto, monkeypatch):
    monkeypatch.setattr(updates, "MAX_WAITING", 1)
    engine, url = Sticking(diamond), mosquitto.url
    async with running_router(engine, bus_settings(url)) as router, Client(url) as client:
        await client.publish("zones", {"set": "fires", "id": 1, "delete": True})
        for update in CLOSURE, CLOSURE | {"id": "other", "edges": [["island", "a"]]}:
            await client.publish("roads", update)
        while not router.health()["updates"]["shed"]:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        engine.is_free.set()
        reply = await client.ask(ROUTE)
    assert duration(reply) == 120
    assert "on roads was dropped in an overload, so this may miss a closure" in reply["warnings"][0]
