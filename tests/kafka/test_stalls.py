"""No record stalls a consumer, one that is stalled says so, and one that was replaced keeps quiet."""

import asyncio
import json
import time

import pytest
from aiokafka.errors import TopicAuthorizationFailedError

from streamroute import Client
from streamroute.bus import REJECTED, UPDATES, Interests, Topic, bus_settings, open_bus
from streamroute.engine import ServiceEngine
from streamroute_services.kafka import cluster
from streamroute_services.kafka.cluster import WATCHES, open_cluster
from streamroute_services.kafka.service import running_roles
from streamroute_services.runtime import lag
from tests.kafka.logs import records_of, send, until
from tests.kafka.test_roles import CLOSURE, FREE, ROUTE, next_of, vans, vehicles
from tests.services.messages import duration


def padded(update):
    """A batch that does not shrink is sent plain."""
    return json.dumps(update).encode() + b" " * 2000


async def test_every_codec_is_read(noida_url, prefix, diamond):
    settings = bus_settings(noida_url, prefix=prefix)
    async with (
        running_roles(ServiceEngine(diamond), settings, role="router") as router,
        Client(noida_url, prefix=prefix) as client,
    ):
        for codec, closed in ("snappy", True), ("lz4", False), ("zstd", True), ("gzip", False):
            await send(router._cluster, "roads", padded(CLOSURE | {"closed": closed}), codec=codec)
            assert duration(await client.ask(ROUTE)) == (200 if closed else 120)
        assert router.health()["unreadable"] == {}


async def test_every_consumer_reports_and_passes_a_damaged_batch(mock_url, prefix, diamond, caplog):
    settings = bus_settings(mock_url, prefix=prefix)
    names = [*(topic.name for topic in UPDATES), "fixes", "tracks", "queries", "watch-requests", "watches"]
    async with (
        open_cluster(settings, 3600) as log,
        open_bus(settings, Interests(topics=(REJECTED,))) as rejections,
        open_bus(settings, Interests(topics=(Topic("roads"),))) as listener,
        Client(mock_url, prefix=prefix) as client,
    ):
        for name in names:
            await send(log, name, b"{}", b"{}", is_damaged=True)
        await send(log, "roads", padded(CLOSURE))
        assert await next_of(listener) == CLOSURE
        async with running_roles(ServiceEngine(diamond), settings, role="all") as service:
            notices = [await next_of(rejections) for _ in names]
            assert sorted(notice["topic"] for notice in notices) == sorted(names)
            assert all("offset 0 to 1" in notice["error"]["message"] for notice in notices)
            await client.publish("positions", vans("b", tags=["free"]))
            reply = await client.ask(ROUTE)
            assert duration(reply) == 200
            assert [warning.split()[3] for warning in reply["warnings"]] == ["roads", "weather", "zones"]
            assert len(vehicles(await client.ask(FREE))) == 30
            health = service.health()
    assert health["ready"] and health["unreadable"] == dict.fromkeys(names, 2)
    assert {entry["topic"] for entry in health["last_unreadable"]} == set(names)
    assert all(f"{prefix}.{name}, partition 0" in caplog.text for name in names)


async def test_replies_and_events_warn_of_a_lost_hazard_for_a_day(noida_url, prefix, diamond, monkeypatch):
    settings = bus_settings(noida_url, prefix=prefix)
    async with (
        running_roles(ServiceEngine(diamond), settings, role="router") as router,
        Client(noida_url, prefix=prefix) as client,
        client.watch(ROUTE) as watch,
    ):
        await send(router._cluster, "tracks", b"{")
        assert not (await client.ask(ROUTE)).get("warnings")
        await send(router._cluster, "zones", b"{")
        [warning] = (await client.ask(ROUTE))["warnings"]
        assert "on zones could not be read, so this may miss a zone" in warning
        await client.publish("roads", CLOSURE)
        assert (await anext(watch))["warnings"] == [warning]
        warnings_at, now_ms = router._cluster.losses.hazards.warnings, 1000 * time.time()
        assert warnings_at(now_ms + 86_300_000) == [warning] and warnings_at(now_ms + 86_400_001) == []
    # The time counts from the record, so a restart does not begin it again.
    monkeypatch.setattr(lag, "_WARNS_MS", round(1000 * time.time() - now_ms))
    async with running_roles(ServiceEngine(diamond), settings, role="router") as router:
        assert router.health()["unreadable"] == {"zones": 1}
        assert router._cluster.losses.hazards.warnings(round(1000 * time.time())) == []


async def test_the_lag_counts_what_was_never_fetched(noida_url, prefix, diamond, monkeypatch):
    settings, fetch, fault = bus_settings(noida_url, prefix=prefix), cluster.fetch, None

    async def faulty(consumer, *partitions, **options):
        if fault == "refused":
            raise TopicAuthorizationFailedError
        return await asyncio.sleep(0.05, []) if fault else await fetch(consumer, *partitions, **options)

    async def until_lag(holds):
        await until(lambda: holds(router.health()["lag_s"]))

    monkeypatch.setattr(cluster, "fetch", faulty)
    monkeypatch.setattr(cluster, "_RETRY_S", 0.1)
    monkeypatch.setattr("streamroute_services.kafka.lag._PROBE_S", 0.1)
    async with (
        running_roles(ServiceEngine(diamond), settings, role="router") as router,
        Client(noida_url, prefix=prefix) as client,
    ):
        for fault in "stuck", "refused":
            if fault == "stuck":
                await asyncio.sleep(0.3)  # the fetch under way
                await client.publish("roads", CLOSURE)
            await until_lag(lambda lag_s: lag_s > 1)
            fault = None
            await until_lag(lambda lag_s: lag_s == 0)
        # These wait for a tracker, and there is none.
        await client.publish("positions", vans("b"))
        await until_lag(lambda lag_s: lag_s > 1)
        async with running_roles(ServiceEngine(diamond), settings, role="tracker"):
            await until_lag(lambda lag_s: lag_s == 0)


@pytest.mark.usefixtures("short_sessions")
async def test_a_router_that_the_group_has_dropped_publishes_nothing(tansu_url, prefix, diamond):
    settings = bus_settings(tansu_url, prefix=prefix)
    async with (
        running_roles(ServiceEngine(diamond), settings, role="router") as stalled,
        Client(tansu_url, prefix=prefix) as client,
        open_bus(settings, Interests(topics=(Topic("events"),))) as listener,
    ):
        await client.ask({"id": "trip", "type": "watch", "query": ROUTE})
        # It misses its heartbeats but works on, as one does in the moment after a long pause.
        coordinator = stalled._watches.member._consumer._coordinator
        coordinator._do_heartbeat = lambda: asyncio.sleep(0, True)
        async with running_roles(ServiceEngine(diamond), settings, role="router") as heir:
            await until(lambda: heir.health()["owned_watches"])
            assert stalled.health()["owned_watches"] == 1
            await client.publish("roads", CLOSURE)
            assert (await next_of(listener))["sequence"] == 1
            await until(lambda: stalled._watches.member._confirming.locked())
            await asyncio.sleep(0.5)
            epochs = [int(dict(each.headers)["epoch"]) for each in await records_of(heir._cluster, "watches")]
            assert epochs[0] < epochs[1] and set(epochs[1:]) == {heir._watches._epoch}
            assert stalled.health()["events"]["published"] == 0
            del coordinator._do_heartbeat
        await client.publish("roads", {"id": "works", "delete": True})
        event = await next_of(listener)
        assert (event["sequence"], event["event"]) == (2, "better")


async def test_a_watch_record_that_lands_after_its_heirs_is_passed_over(noida_url, prefix, diamond):
    settings = bus_settings(noida_url, prefix=prefix)
    async with (
        open_cluster(settings, 3600) as log,
        Client(noida_url, prefix=prefix) as client,
        open_bus(settings, Interests(topics=(Topic("events"),))) as listener,
    ):
        async with running_roles(ServiceEngine(diamond), settings, role="router"):
            await client.ask({"id": "trip", "type": "watch", "query": ROUTE})
        [stale] = await records_of(log, "watches")
        for sequence in 1, 2:
            async with running_roles(ServiceEngine(diamond), settings, role="router") as router:
                await client.publish("roads", CLOSURE | {"closed": sequence == 1})
                event = await next_of(listener)
                assert (event["sequence"], event["event"]) == (sequence, ["blocked", "better"][sequence - 1])
                assert router.health()["owned_watches"] == 1
            await log.append(
                WATCHES, stale.value, key="trip", partition=stale.partition, headers=stale.headers
            )
