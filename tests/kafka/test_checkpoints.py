"""A router that starts from a checkpoint is held against an engine that saw every update."""

import asyncio
import random
import time
from types import SimpleNamespace

import pytest

from streamroute import BusError, Client
from streamroute.bus import Topic, bus_settings
from streamroute.engine import ServiceEngine
from streamroute.messages import encode
from streamroute_services.kafka import checkpoints, cluster, snapshots
from streamroute_services.kafka.applier import Applier
from streamroute_services.kafka.cluster import open_cluster
from streamroute_services.kafka.digest import messages_of
from streamroute_services.kafka.service import running_roles
from tests.kafka.brokers import noida
from tests.kafka.conftest import CHOSEN
from tests.kafka.logs import records_of, until
from tests.kafka.test_roles import CLOSURE, ROUTE
from tests.services.messages import duration

NOW = int(time.time())
ROADS = Topic("roads")
EDGES = ["a", "b"], ["b", "d"], ["a", "c"], ["a", "nowhere"]


def some_updates(chance):
    kind = chance.choice(["zones", "roads", "roads"])
    items = []
    for _ in range(chance.randint(1, 4)):
        item = {"id": chance.choice(["x", "y", "-", 7, "7"])}
        item |= chance.choice([{}, {"issued": NOW - chance.randint(1, 9)}, {"issued": NOW + 10**7}])
        item |= chance.choice([{}, {}, {"end": NOW - 7200}, {"end": NOW + 7200}, {"delete": True}])
        if kind == "zones":
            circle = {"center": {"node": chance.choice("bc")}, "radius_m": 5}
            item |= {"set": chance.choice("st"), "circle": circle}
        else:
            effects = {"closed": True}, {"closed": False}, {"keywords": [chance.choice(["Ice", "mud"])]}
            item |= chance.choice([*effects, {"speed_kmh": chance.randint(5, 90)}])
            item["edges"] = [chance.choice(EDGES)]
        items.append(item)
    return kind, items


def answers(engine):
    extras = {}, {"avoid": ["ice"]}, {"avoid": ["mud"]}, {"avoid_zones": ["s"]}, {"avoid_zones": ["t"]}
    replies = [engine.query(ROUTE | {"id": "q", "depart": NOW + 600} | extra) for extra in extras]
    status = engine.status()
    return (
        [(reply["status"], reply["status"] == "ok" and duration(reply)) for reply in replies],
        [status[name] for name in ("zones", "road_changes", "sent_speeds")],
    )


@pytest.mark.parametrize("seed", range(25))
def test_digests_of_digests_answer_like_the_whole_log(diamond, seed):
    chance, whole, applier = (
        random.Random(seed),
        ServiceEngine(diamond),
        Applier(ServiceEngine(diamond), None),
    )

    def apply(kind, items):
        applier.apply(kind, SimpleNamespace(value=encode(items), headers=(), timestamp=0))

    for _ in range(4):
        log = [some_updates(chance) for _ in range(8)]
        for kind, items in log:
            whole.update(kind, items)
            apply(kind, items)
            assert answers(applier.engine) == answers(whole)
        applier.forget_ended()
        lines, applier = applier.digest.lines(), Applier(ServiceEngine(diamond), None)
        for kind, items in messages_of(lines, 3):
            assert not applier.restore(kind, items, 1000 * NOW).rejected
        # A checkpoint may hold more than its offsets say.
        for kind, items in log[chance.randint(0, 12) :]:
            apply(kind, items)
        assert answers(applier.engine) == answers(whole)


@pytest.mark.parametrize(
    "odd", [b"[" * 1000 + b"]" * 1000, b"NaN", b'"\\ud800"'], ids=["deep", "nan", "text"]
)
def test_what_an_ignored_field_holds_costs_no_zone(diamond, odd):
    zone = b'{"id": "z", "set": "s", "circle": {"center": {"node": "a"}, "radius_m": 5, "odd": %b}}' % odd
    applier, engine = Applier(ServiceEngine(diamond), None), ServiceEngine(diamond)
    applier.apply("zones", SimpleNamespace(value=zone, headers=(), timestamp=0))
    for kind, items in messages_of(applier.digest.lines()):
        engine.update(kind, items)
    assert engine.status()["zones"] == {"s": 1}


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(checkpoints, "_LOOK_S", 0.05)
    monkeypatch.setattr(checkpoints, "_AT_LEAST_EVERY_S", 0)
    monkeypatch.setattr(checkpoints, "_GRACE_S", 0)
    monkeypatch.setattr(snapshots, "_PART_BYTES", 20_000)


async def test_live_speeds_leave_a_bounded_log_and_a_new_router_misses_nothing(
    noida_url, prefix, diamond, eager, caplog
):
    settings, whole = bus_settings(noida_url, prefix=prefix), ServiceEngine(diamond)

    async def publish(kind, items):
        whole.update(kind, items)
        await client.publish(kind, items)

    async with Client(noida_url, prefix=prefix) as client, open_cluster(settings, 3600) as log:
        async with running_roles(ServiceEngine(diamond), settings, role="router") as first:
            await publish("roads", {"id": "lifted", "delete": True, "issued": NOW})
            await publish("roads", CLOSURE | {"edges": [["a", "c"]]})
            await publish("zones", {"set": "s", "id": "gone", "delete": True})
            await client.publish("roads", '{"id": "cut short')
            for minute in range(3):
                speed = {"edges": [["a", "b"]], "speed_kmh": 10 + minute}
                await publish("roads", [{"id": f"s{number}"} | speed for number in range(10_000)])
            await first._replica.catch_up()
            await until(lambda: not first._replica.checkpoints.uncovered_bytes)
        if CHOSEN == "tansu":  # it cannot delete records
            assert "keep growing" in caplog.text
        else:
            assert await records_of(log, "roads") == await records_of(log, "zones") == []
        assert all(record.key for record in await records_of(log, "obstacles"))

        await publish("roads", CLOSURE | {"id": "lifted", "issued": NOW - 1})
        engine = ServiceEngine(diamond)
        async with running_roles(engine, settings, role="router") as second:
            assert answers(engine) == answers(whole)
            reply = await client.ask(ROUTE)
            assert duration(reply) > 200 and "may miss a closure" in reply["warnings"][-1]
            health = second.health()
    assert health["updates"]["applied"] == 10_004
    assert health["unreadable"] == {"roads": 1} and health["last_unreadable"][0]["topic"] == "roads"


async def test_records_deleted_unread_stop_a_router_and_show_in_the_next(tmp_path, diamond, monkeypatch):
    fetch, is_stuck = cluster.fetch, False

    async def stalling(consumer, *partitions, **options):
        await until(lambda: not is_stuck)
        return await fetch(consumer, *partitions, **options)

    monkeypatch.setattr(cluster, "fetch", stalling)
    with noida(tmp_path / "noida") as url:
        settings = bus_settings(url)
        async with running_roles(ServiceEngine(diamond), settings, role="router") as router:
            log, is_stuck = router._cluster, True
            await asyncio.sleep(0.3)  # the fetch under way
            # A consumer fetches one batch ahead.
            for _ in range(3):
                await log.append(ROADS, encode(CLOSURE))
                await asyncio.sleep(0.1)
            await log.topics.trim({log.partitions[ROADS][0]: 2})
            is_stuck = False
            with pytest.raises(BusError, match="deleted before this router had read them"):
                await asyncio.wait_for(router.serve_forever(), 20)
        async with running_roles(ServiceEngine(diamond), settings, role="router") as router:
            assert router.health()["unreadable"] == {"roads": 2}
