"""After a reply that makes no sense, a process joins its group again, or shows that it has not."""

import asyncio
import json
import time

import pytest

from streamroute import Client
from streamroute.bus import TRACKS, Interests, bus_settings, open_bus
from streamroute.engine import ServiceEngine
from streamroute.errors import BusError
from streamroute_services.kafka import group_member
from streamroute_services.kafka.service import running_roles
from tests.kafka.gate import Gate
from tests.kafka.logs import until
from tests.kafka.test_roles import CLOSURE, FREE, ROUTE, next_of, vans, vehicles
from tests.services.messages import duration

FETCH, SYNC_GROUP = 1, 14


def without_assignment(response):
    """The correlation id, no throttling, no error, and no bytes."""
    return response[:4] + bytes(10)


async def test_each_group_is_joined_again_after_an_empty_assignment(behind, diamond, caplog):
    groups = {b"positions", b"fixes", b"queries", b"watch-requests", b"weather"}
    unspoilt = set(groups)

    def spoil(kind, request, response):
        if kind == SYNC_GROUP and (named := {group for group in unspoilt if b"." + group in request}):
            unspoilt.difference_update(named)
            return without_assignment(response)
        return response

    async with Gate(behind) as gate:
        gate.spoil = spoil
        url = f"kafka://127.0.0.1:{gate.port}"
        async with (
            running_roles(ServiceEngine(diamond), bus_settings(url), role="all") as service,
            Client(url) as client,
            client.watch(ROUTE) as watch,
        ):
            assert caplog.text.count("a consumer broke") == len(groups)
            await client.publish("positions", vans("b", tags=["free"]))
            assert len(vehicles(await client.ask(FREE))) == 30
            await client.publish("roads", CLOSURE)
            assert (await anext(watch))["event"] == "blocked"
            assert service.health()["ready"]


async def test_a_router_is_not_ready_while_it_cannot_get_back_in(behind, diamond, monkeypatch):
    monkeypatch.setattr(group_member, "_LONGEST_REBALANCE_S", 0.2)
    async with Gate(behind) as gate:
        url = f"kafka://127.0.0.1:{gate.port}"
        async with (
            running_roles(ServiceEngine(diamond), bus_settings(url), role="router") as router,
            Client(url) as client,
            client.watch(ROUTE) as watch,
        ):
            sound = gate.spoil
            gate.spoil = lambda kind, _, reply: without_assignment(reply) if kind == SYNC_GROUP else reply
            for member in router._members:
                member._consumer._coordinator.request_rejoin()
            await until(lambda: router.health()["state"] == "disconnected")
            await client.publish("roads", CLOSURE)
            gate.spoil = sound
            assert duration(await client.ask(ROUTE)) == 200
            assert (await anext(watch))["event"] == "blocked"
            await until(lambda: router.health()["ready"])


async def test_a_tracker_that_was_out_learns_what_another_did_meanwhile(behind, diamond):
    async with Gate(behind) as gate:
        url = f"kafka://127.0.0.1:{gate.port}"
        async with (
            running_roles(ServiceEngine(diamond), bus_settings(url), role="tracker") as tracker,
            Client(url) as client,
            open_bus(bus_settings(url), Interests(topics=(TRACKS,))) as tracks,
        ):
            now = round(time.time())
            await client.publish("positions", {"id": "van", "node": "b", "time": now - 9, "tags": ["free"]})
            [track] = await next_of(tracks)
            sound, matcher = gate.spoil, tracker._trackers[1]
            gate.spoil = lambda kind, _, reply: without_assignment(reply) if kind == SYNC_GROUP else reply
            broken = matcher._consumer
            broken._coordinator.request_rejoin()
            await until(lambda: matcher._consumer is not broken)
            others = json.dumps([track | {"time": now - 5, "tags": ["busy"]}]).encode()
            await tracker._cluster.append(TRACKS, others, partition=0)
            await next_of(tracks)
            gate.spoil = sound
            await client.publish("positions", {"id": "van", "node": "b", "time": now})
            assert (await next_of(tracks))[0]["tags"] == ["busy"]


async def test_a_router_that_can_fetch_no_more_closures_stops(behind, diamond):
    def spoil(kind, request, response):
        is_the_replicas = kind == FETCH and b".tracks" in request
        return response.replace(b".roads", b".toads") if is_the_replicas else response

    async with Gate(behind) as gate:
        settings = bus_settings(f"kafka://127.0.0.1:{gate.port}")
        async with running_roles(ServiceEngine(diamond), settings, role="router") as router:
            gate.spoil = spoil
            with pytest.raises(BusError, match="a consumer broke"):
                await asyncio.wait_for(router.serve_forever(), 20)
            assert not router.health()["ready"]
