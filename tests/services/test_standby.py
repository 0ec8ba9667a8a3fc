"""Two services on one prefix."""

import asyncio
import json
from contextlib import AsyncExitStack

import pytest

from streamroute import BusError, Client
from streamroute.bus import bus_settings
from streamroute.engine import ServiceEngine
from streamroute_services.mqtt import presence, running_router
from tests.brokers import reserved_port
from tests.services.messages import ROUTE, duration, next_on, outsider
from tests.services.probes import eventually, get

CLOSURE = {"id": "works", "edges": [["a", "b"]], "closed": True}
STATUS = "streamroute/status"


def until_standing_by(service):
    return asyncio.to_thread(eventually, lambda: "standing by" in service.log, lambda: service.log)


async def test_a_second_service_stands_by_in_silence_and_takes_over(serve, diamond, lasting_broker):
    url = lasting_broker.url
    first = serve(diamond, "--bus", url)
    async with Client(url) as client, outsider(url, STATUS) as other:
        since = (await next_on(other, STATUS))["serving_since"]
        await client.publish("roads", CLOSURE)
        port = reserved_port()
        second = serve(diamond, "--bus", url, "--metrics", f"127.0.0.1:{port}", wait=False)
        third = serve(diamond, "--bus", url, wait=False)
        await asyncio.gather(until_standing_by(second), until_standing_by(third))
        code, health = get(port, "/readyz")
        assert (code, json.loads(health)["state"]) == (503, "standing_by")
        third.process.kill()
        third.process.wait()
        assert {duration(await client.ask(ROUTE)) for _ in range(20)} == {200}
        while len(other.messages):
            assert (await next_on(other, STATUS))["serving_since"] == since

        first.process.kill()
        await asyncio.to_thread(second.wait_until_ready)
        assert duration(await client.ask(ROUTE)) == 120


async def test_an_upgrade_on_the_same_state_loses_no_update_query_or_event(
    serve, diamond, lasting_broker, tmp_path
):
    arguments = diamond, "--bus", lasting_broker.url, "--state", tmp_path / "state"
    old = serve(*arguments)
    async with Client(lasting_broker.url) as client, client.watch(ROUTE) as watch:
        await client.publish("roads", CLOSURE)
        assert (await anext(watch))["sequence"] == 1
        new = serve(*arguments, wait=False)
        await until_standing_by(new)
        asked = []
        while "ready on" not in new.log:
            await client.publish("positions", {"id": len(asked), "node": "a"})
            asked.append(asyncio.create_task(client.ask(ROUTE)))
            if len(asked) == 5:
                old.process.terminate()
            await asyncio.sleep(0.02)
        assert {duration(reply) for reply in await asyncio.gather(*asked)} == {200}
        assert (await client.ask({"type": "status"}))["vehicles"] == len(asked)
        await client.publish("roads", {"id": "works", "delete": True})
        assert (await anext(watch))["sequence"] == 2


async def test_a_status_left_by_a_dead_service_locks_nobody_out(diamond, mosquitto, monkeypatch, caplog):
    monkeypatch.setattr(presence, "SILENCE_S", 0.5)
    async with outsider(mosquitto.url) as other, Client(mosquitto.url) as client:
        await other.publish(STATUS, json.dumps({"state": "online", "serving_since": 1.5}), 1, retain=True)
        async with running_router(ServiceEngine(diamond), bus_settings(mosquitto.url)):
            assert duration(await client.ask(ROUTE)) == 120
    assert "standing by" in caplog.text


async def test_of_two_that_serve_the_later_gives_way_and_leaves_the_status(diamond, mosquitto, monkeypatch):
    monkeypatch.setattr("streamroute_services.runtime.service.STATUS_EVERY_S", 600)
    settings = bus_settings(mosquitto.url)
    async with outsider(mosquitto.url, STATUS) as other, AsyncExitStack() as stack:
        await stack.enter_async_context(running_router(ServiceEngine(diamond), settings))
        since = (await next_on(other, STATUS))["serving_since"]
        await other.publish(STATUS, json.dumps({"state": "offline"}), 1, retain=True)
        assert [(await next_on(other, STATUS))["state"] for _ in range(2)] == ["offline", "online"]

        monkeypatch.setattr(presence, "SILENCE_S", 0)
        with pytest.raises(BusError, match="has had the prefix streamroute for longer"):
            async with running_router(ServiceEngine(diamond), settings) as later:
                await later.serve_forever()
        async with outsider(mosquitto.url, STATUS) as newcomer:
            assert (await next_on(newcomer, STATUS))["serving_since"] == since
