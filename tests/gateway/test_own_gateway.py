"""A gateway in the service's own process."""

import asyncio
from itertools import pairwise
from random import Random

from tests.gateway.osrm_town import path
from tests.gateway.test_osrm import addresses, network, ok  # noqa: F401
from tests.services.messages import next_on, outsider


def test_a_plain_route_names_its_ends_in_one_query_whose_reply_needs_no_broker(start, network):  # noqa: F811
    service = start("serve", network, "--port", 0, "--http", "127.0.0.1:0")
    places = addresses(Random(5), 20)
    trips = [path(*pair) for pair in pairwise(places)] + [path((1, 1), (4, 5))]

    async def ask_and_listen():
        async with outsider(service.bus, "streamroute/queries", "streamroute/replies/#") as other:
            replies = [await asyncio.to_thread(ok, service.url, f"route/v1/car/{trip}") for trip in trips]
            await other.publish("streamroute/queries", b'{"id": "last", "type": "status"}', 1)
            return replies, [await next_on(other, "#") for _ in range(len(trips) + 1)]

    replies, heard = asyncio.run(ask_and_listen())
    assert [message.get("type") for message in heard] == ["route"] * len(trips) + ["status"]
    for trip, reply in zip(trips, replies, strict=True):
        assert reply["waypoints"] == ok(service.url, f"route/v1/car/{trip}?steps=true")["waypoints"]
    assert [reply["waypoints"][0]["name"] for reply in replies[:-1]] == [
        f"Avenue {round(north)}" for _, north in places[:-1]
    ]
