"""The client against a responder that the test steers. `test_router.py` joins it to the real service."""

import asyncio
import json

import pytest

from streamroute import BusError, Client, InputError
from tests.services.messages import next_on, outsider

QUERIES = "streamroute/queries"


async def reply_to(responder, query):
    reply = {"id": query["id"], "status": "ok", "n": query["n"]}
    await responder.publish(f"streamroute/replies/{query['reply_to']}", json.dumps(reply), 1)


async def test_asks_with_one_id_each_get_their_own_reply_in_any_order(bus_url):
    async with outsider(bus_url, QUERIES) as responder, Client(bus_url) as client:
        asking = asyncio.gather(*(client.ask({"id": 7, "n": n}) for n in range(20)))
        queries = [await next_on(responder, QUERIES) for _ in range(20)]
        for junk in b"not json", b"[]", b'{"id": "unasked"}':
            await responder.publish(f"streamroute/replies/{queries[0]['reply_to']}", junk, 1)
        for query in [queries[-1], *reversed(queries)]:
            await reply_to(responder, query)
        assert await asking == [{"id": "7", "status": "ok", "n": n} for n in range(20)]


async def test_a_relayed_reply_keeps_its_bytes_unless_it_is_not_ok(mosquitto):
    async with outsider(mosquitto.url, QUERIES) as responder, Client(mosquitto.url) as client:
        asking = asyncio.gather(
            client.relay({"id": 'a"b', "n": "ok"}),
            client.relay({"n": "ok"}),
            client.relay({"id": 7, "n": "no_route"}),
            client.relay({"id": "w", "type": "watch", "n": "ok"}),
            client.ask({"id": 8, "n": "ok"}),
        )
        for query in reversed([await next_on(responder, QUERIES) for _ in range(5)]):
            reply = f'{{"id":"{query["id"]}","status":"{query["n"]}", "m": 1.50}}'
            await responder.publish(f"streamroute/replies/{query['reply_to']}", reply, 1)
        assert await asking == [
            b'{"id":"a\\"b","status":"ok", "m": 1.50}',
            b'{"id":null,"status":"ok", "m": 1.50}',
            {"id": "7", "status": "no_route", "m": 1.5},
            {"id": "w", "status": "ok", "m": 1.5},
            {"id": "8", "status": "ok", "m": 1.5},
        ]


async def test_a_late_reply_is_not_taken_for_the_next(mosquitto):
    async with outsider(mosquitto.url, QUERIES) as responder, Client(mosquitto.url, timeout_s=1) as client:
        with pytest.raises(BusError, match="no reply in 1 s; is `streamroute serve` running"):
            await client.ask({"id": "q", "n": 1})
        asking = asyncio.create_task(client.ask({"id": "q", "n": 2}))
        for _ in range(2):
            await reply_to(responder, await next_on(responder, QUERIES))
        assert (await asking)["n"] == 2


async def test_on_mqtt_5_an_ask_waits_for_the_service_to_subscribe(mosquitto):
    async with Client(mosquitto.url) as client:
        asking = asyncio.create_task(client.ask({"n": 1}))
        await asyncio.sleep(0.1)
        async with outsider(mosquitto.url, QUERIES) as responder:
            await reply_to(responder, await next_on(responder, QUERIES))
        assert await asking == {"id": None, "status": "ok", "n": 1}


async def test_closing_fails_the_asks_that_are_waiting(bus_url):
    async with Client(bus_url) as client:
        asking = asyncio.create_task(client.ask({}))
        await asyncio.sleep(0.1)
    with pytest.raises(BusError, match="closed before the reply"):
        await asking
    with pytest.raises(BusError, match="async with"):
        await client.publish("positions", {})


async def test_updates_go_out_as_objects_lists_text_or_bytes(bus_url):
    async with outsider(bus_url, "acme/#") as listener, Client(bus_url, prefix="acme") as client:
        for update in {"id": "a"}, '{"id": "a"}', b'{"id": "a"}':
            await client.publish("positions", update)
            assert await next_on(listener, "acme/positions") == {"id": "a"}
        await client.publish("weather", [{}, {}])
        assert await next_on(listener, "acme/weather") == [{}, {}]


async def test_a_publish_times_out_while_the_broker_is_down(mosquitto):
    async with Client(mosquitto.url, timeout_s=0.3) as client:
        mosquitto.kill()
        with pytest.raises(BusError, match="did not take the update"):
            await client.publish("positions", {})


async def test_what_cannot_be_sent_is_refused_at_once(mosquitto):
    async with Client(mosquitto.url) as client:
        for call, cause in [
            (client.publish("position", {}), "did you mean 'positions'"),
            (client.publish("weather", {"values": object()}), "cannot be written as JSON"),
            (client.publish("weather", bytes(2**25 + 1)), "the limit is"),
            (client.ask([]), "a JSON object"),
            (client.ask({"to": object()}), "cannot be written as JSON"),
        ]:
            with pytest.raises(InputError, match=cause):
                await call
    with pytest.raises(InputError, match="timeout"):
        Client(mosquitto.url, timeout_s=float("nan"))
