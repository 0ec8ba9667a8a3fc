"""With no state, a restart ends the watches, and their subscribers learn of it."""

import asyncio
import json

import pytest

from streamroute import BusError, Client
from streamroute import client as client_module
from streamroute.bus import bus_settings
from streamroute.engine import ServiceEngine
from streamroute_services.mqtt import running_router
from tests.services.messages import ROUTE, next_on, outsider

CLOSURE = {"id": "works", "edges": [["a", "b"]], "closed": True}
TRIP = {"id": "trip.7", "type": "watch", "query": ROUTE}


def gist(event):
    return event["sequence"], event["event"], event["cause"]


async def test_a_subscriber_that_drops_what_it_has_seen_misses_nothing_over_a_kill(serve, diamond, mosquitto):
    url, seen = mosquitto.url, set()

    async def next_unseen():
        while (event := await next_on(other, "streamroute/events/#"))["sequence"] in seen:
            pass
        seen.add(event["sequence"])
        return gist(event)

    async with outsider(url, "streamroute/events/#") as other, Client(url) as client:
        await other.publish("streamroute/watches/junk", b"[1]", 1, retain=True)
        service = await asyncio.to_thread(serve, diamond, "--bus", url)
        async with client.watch(ROUTE, id="trip.7") as watch:
            await client.publish("roads", CLOSURE)
            assert await next_unseen() == (1, "blocked", "roads")
            service.process.kill()
            service.process.wait()
            async with running_router(ServiceEngine(diamond), bus_settings(url)):
                assert await next_unseen() == (2, "ended", "restart")
                assert [event["event"] async for event in watch] == ["blocked", "ended"]
        # The number outlasts a run in which nobody renewed the watch.
        async with running_router(ServiceEngine(diamond), bus_settings(url)):
            assert (await client.ask(TRIP))["sequence"] == 2
            await client.publish("roads", CLOSURE)
            assert await next_unseen() == (3, "blocked", "roads")
        assert await next_unseen() == (4, "ended", "restart")


async def test_an_id_that_has_ended_numbers_on_and_leaves_nothing_retained(diamond, mosquitto):
    url = mosquitto.url
    async with running_router(ServiceEngine(diamond), bus_settings(url)), Client(url) as client:
        for sequence in range(3):
            async with client.watch(ROUTE, id="trip") as watch:
                assert watch.answer["sequence"] == sequence
    async with outsider(url, "streamroute/watches/#") as other:
        await other.publish("streamroute/watches/last", b"{}", 1)
        assert await next_on(other, "#") == {}


@pytest.mark.parametrize("fate", ["restart", "ttl", "gone"])
async def test_the_client_finds_out_by_itself_when_no_event_tells_it(mosquitto, monkeypatch, fate):
    monkeypatch.setattr(client_module, "_CHECK_EVERY_S", 0.05)

    async def answer(**fields):
        query = await next_on(service, "#")
        reply = {"id": query["id"], "status": "ok", **fields}
        await service.publish(f"streamroute/replies/{query['reply_to']}", json.dumps(reply), 1)

    async def act():
        await answer(watch="w", sequence=4, **({} if fate == "ttl" else {"instance": "one"}))
        if fate == "restart":
            await answer(instance="one")
            await answer(instance="two")

    url = mosquitto.url
    async with outsider(url, "streamroute/queries") as service, Client(url, timeout_s=1) as client:
        acting = asyncio.create_task(act())
        async with client.watch(ROUTE, id="w", ttl_s=0.1 if fate == "ttl" else 600) as watch:
            if fate == "gone":
                with pytest.raises(BusError, match="no reply"):
                    await anext(watch)
            else:
                assert [gist(event) async for event in watch] == [(5, "ended", fate)]
            await acting
