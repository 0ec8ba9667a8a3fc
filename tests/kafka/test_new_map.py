"""Closures move to a map on which their roads have other ids, through the checkpoints."""

import time

import pytest

from streamroute import Client
from streamroute.bus import REJECTED, Interests, bus_settings, open_bus
from streamroute.engine import ServiceEngine
from streamroute_services.kafka import checkpoints, running_roles
from streamroute_services.kafka.cluster import open_cluster
from tests.kafka.logs import send, until
from tests.kafka.test_checkpoints import eager  # noqa: F401
from tests.kafka.test_roles import next_of
from tests.services.test_new_map import barred, maps  # noqa: F401

MUD = {"id": "-", "delete": True, "keywords": ["mud"]}
WORKS = {"id": "works", "osm_ways": [10, 11], "closed": True}
SOUTH = {(1, 2), (2, 1), (2, 3), (3, 2), (3, 4), (4, 3)}
TRIP = {"type": "route", "from": {"node": "5"}, "to": {"node": "8"}}


@pytest.fixture
def router_on(maps, noida_url, prefix):  # noqa: F811
    settings = bus_settings(noida_url, prefix=prefix)
    return lambda name, **options: running_roles(
        ServiceEngine(maps[name], **options), settings, role="router"
    )


async def test_the_same_roads_stay_barred_while_the_log_still_holds_their_old_ids(
    router_on, noida_url, prefix
):
    oneway = {"id": 7, "edges": [["6", "2"]], "oneway": True, "keywords": ["mud"], "carried": 1, "outline": 1}
    async with Client(noida_url, prefix=prefix) as client:
        async with router_on("old") as router:
            for update in WORKS | {"osm_ways": [20]}, WORKS, oneway:
                await client.publish("roads", update)
            await router._replica.catch_up()
        # Nothing but the stop has written a checkpoint.
        for name in "split", "redrawn", "redrawn":
            async with router_on(name) as router:
                first_id = 100 * (name == "redrawn")
                assert barred(router._engine, first_id) == SOUTH | {(6, 2)}, name
                await client.publish("roads", WORKS)  # as a feed repeats it
                await router._replica.catch_up()
                assert barred(router._engine, first_id) == SOUTH | {(6, 2)}, name
                assert (await router._status())["misfits"] == []


async def test_what_does_not_fit_is_named_and_warned_of_until_it_ends_or_is_withdrawn(
    router_on, noida_url, prefix, caplog
):
    ahead_s = 0
    async with Client(noida_url, prefix=prefix) as client:
        async with router_on("old") as router:
            await client.publish("roads", [MUD, WORKS, WORKS | {"id": "fair", "end": time.time() + 600}])
            await router._replica.catch_up()
        async with router_on("cut", clock=lambda: time.time() + ahead_s) as router:
            assert barred(router._engine) >= SOUTH
            misfits = (await router._status())["misfits"]
            assert [misfit["id"] for misfit in misfits] == ["works", "fair"]
            assert "at lat 41.0000" in misfits[0]["cause"] and "no way 11" in misfits[0]["cause"]
            assert f"'works' does not fit: {misfits[0]['cause']}" in caplog.text
            assert "'works' does not fit this map, nor do 1 more" in (await client.ask(TRIP))["warnings"][0]
            await client.publish("roads", {"id": "works", "delete": True})
            assert "'fair' does not fit this map, so" in (await client.ask(TRIP))["warnings"][0]
            ahead_s = 600
            assert not (await client.ask(TRIP)).get("warnings")


@pytest.mark.parametrize("first_map", ["old", "renamed"])
async def test_a_log_with_no_checkpoint_gains_shapes_on_its_own_map_and_is_named_on_another(
    router_on, noida_url, prefix, first_map
):
    async with Client(noida_url, prefix=prefix) as client:
        await client.publish("roads", [MUD, WORKS])
    async with router_on(first_map) as router:
        misfits = (await router._status())["misfits"]
    if first_map == "renamed":
        assert misfits == [{"id": "works", "cause": "osm_ways: the network has no way 11"}]
    else:
        async with router_on("renamed") as router:
            assert misfits == [] and barred(router._engine) == SOUTH


@pytest.mark.usefixtures("eager")
async def test_a_checkpoint_keeps_a_partly_applied_update_and_no_refused_one(
    router_on, noida_url, prefix, monkeypatch
):
    settings = bus_settings(noida_url, prefix=prefix)
    partly = WORKS | {"osm_ways": [11, 99]}
    async with (
        open_cluster(settings, 3600) as log,
        open_bus(settings, Interests(topics=(REJECTED,))) as rejections,
        Client(noida_url, prefix=prefix) as client,
    ):
        async with router_on("old") as router:
            await client.publish("roads", [MUD, partly, WORKS | {"osm_ways": [98]}])
            await send(log, "roads", b'"{}"')
            codes = [(await next_of(rejections))["error"]["code"] for _ in range(3)]
            assert codes == ["partly_applied", "off_map", "invalid"]
            await until(lambda: not router._replica.checkpoints.uncovered_bytes)
        monkeypatch.setattr(checkpoints, "_LOOK_S", 60)
        for name in "old", "renamed":
            async with router_on(name) as router:
                assert barred(router._engine) == {(3, 4), (4, 3)}
                assert not (await client.ask(TRIP)).get("warnings")
