"""Outgoing messages that the broker will not take."""

import asyncio
import json

import pytest

from streamroute import BusError, Client
from streamroute.bus import UPDATES, Interests, Message, Topic, bus_settings, open_bus
from streamroute.engine import ServiceEngine
from streamroute_services.mqtt import running_router
from tests.services.messages import NEAREST, NOW_S, ROUTE, duration, next_on, outsider

CLOSURE = {"id": "works", "edges": [["a", "b"]], "closed": True}


def router(diamond, url, state):
    return running_router(ServiceEngine(diamond, clock=lambda: NOW_S), bus_settings(url), state=state)


def reconnections(caplog):
    return caplog.text.count("lost a connection")


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_what_is_too_large_is_replaced_or_split(diamond, start_mosquitto, tmp_path, caplog, version):
    url = f"{start_mosquitto('max_packet_size 3500').url}?version={version}"
    fleet = [{"id": n, "node": "a"} for n in range(120)]
    everyone = NEAREST | {"id": "all", "k": 200}
    async with (
        Client(url) as client,
        outsider(url, "streamroute/events/all") as events,
        outsider(url, "streamroute/tracks") as tracks,
    ):
        async with router(diamond, url, tmp_path / "state"):
            await client.ask({"type": "watch", "id": "all", "query": everyone})
            await client.publish("positions", fleet)
            event = await next_on(events, "#")
            assert (event["sequence"], event["error"]["code"]) == (1, "too_large")
            tracked = []
            while len(tracked) < len(fleet):
                tracked += [track["id"] for track in await next_on(tracks, "#")]
            assert tracked == [str(n) for n in range(120)]

            assert (await client.ask(everyone))["error"]["code"] == "too_large"
            before = reconnections(caplog)
            assert (await client.ask(everyone))["error"]["code"] == "too_large"
            assert duration(await client.ask(ROUTE)) == 120
        async with router(diamond, url, tmp_path / "state"):
            assert reconnections(caplog) == before
            await client.publish("positions", [{"id": n, "delete": True} for n in range(1, 120)])
            event = await next_on(events, "#")
            assert (event["sequence"], "error" in event) == (2, False)


async def test_messages_in_flight_with_a_refused_one_arrive_in_order(start_mosquitto):
    settings = bus_settings(f"{start_mosquitto('max_packet_size 1000').url}?version=3.1.1")
    sent = [Message(Topic("weather"), bytes(2000) if n % 10 == 0 else b"%d" % n) for n in range(30)]
    async with (
        open_bus(settings, Interests(topics=UPDATES)) as reader,
        open_bus(settings, Interests()) as bus,
    ):
        results = await asyncio.gather(*map(bus.publish, sent), return_exceptions=True)
        assert [n for n, result in enumerate(results) if isinstance(result, BusError)] == [0, 10, 20]
        assert [int((await reader.receive()).payload) for _ in range(27)] == [n for n in range(30) if n % 10]


async def test_a_topic_that_nats_refuses_stops_no_other_watch(diamond, nats, tmp_path, caplog):
    async with Client(nats.url) as client, outsider(nats.url, "streamroute/rejected") as other:
        async with router(diamond, nats.url, tmp_path / "state"), client.watch(ROUTE) as watch:
            await other.publish("streamroute/queries", json.dumps(ROUTE | {"reply_to": "desk.7"}), 1)
            await client.ask({"type": "watch", "id": "trip.7", "query": ROUTE})
            counts = []
            for update, expected in (CLOSURE, "blocked"), ({"id": "works", "delete": True}, "better"):
                await client.publish("roads", update)
                assert (await anext(watch))["event"] == expected
                notice = await next_on(other, "#")
                assert (notice["topic"], notice["id"]) == ("events", "trip.7")
                counts.append(reconnections(caplog))
            assert 0 < counts[0] <= counts[1] <= 18
        async with router(diamond, nats.url, tmp_path / "state"):
            assert duration(await client.ask(ROUTE)) == 120
            assert reconnections(caplog) == counts[1]
