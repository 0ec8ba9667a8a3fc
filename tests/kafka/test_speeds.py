"""Routers share what is learned through snapshots."""

import time
from types import SimpleNamespace

import pytest

from streamroute import Client
from streamroute.bus.settings import bus_settings
from streamroute.engine import ServiceEngine
from streamroute_services.kafka import snapshots
from streamroute_services.kafka.service import running_roles
from tests.core.drivers import BLOCK_S, DAY, build_town, street, traffic, trip
from tests.kafka.conftest import CHOSEN
from tests.kafka.logs import until
from tests.services.messages import duration


async def test_routers_agree_whenever_they_started_and_after_the_tracks_are_gone(
    noida_url, prefix, tmp_path, monkeypatch
):
    monkeypatch.setattr(snapshots, "_PART_BYTES", 400)
    town = build_town(tmp_path / "town")
    settings, now = bus_settings(noida_url, prefix=prefix), int(time.time())
    first, second = (ServiceEngine(town, learn_speeds=True) for _ in range(2))

    def seconds(engine, y):
        return duration(engine.query(trip((0, y), (11, y), depart=now + 600)))

    def has_learned(engine, links):
        return engine.status()["learned_speeds"]["links"] >= links

    async with Client(noida_url, prefix=prefix) as client, running_roles(first, settings, role="all") as both:
        await client.publish("positions", traffic(now - 1500, street(3), 2, count=1))
        await until(lambda: has_learned(first, 11))
        async with running_roles(second, settings, role="router"):
            assert seconds(second, 3) == seconds(first, 3) > 1.5 * 11 * BLOCK_S
            await client.publish("positions", traffic(now - 1500, street(8), 2, name="van"))
            await until(lambda: has_learned(second, 22) and seconds(first, 8) == seconds(second, 8))
            shared = {
                member: member.group_generation for member in both._members if member not in both._trackers
            }
        if CHOSEN == "tansu":  # a group whose leader leaves during a rebalance never forms again there
            await until(lambda: all(member.group_generation > old for member, old in shared.items()))

    # To an engine whose vehicles expire in a second, the log's tracks are as good as gone.
    late = ServiceEngine(town, learn_speeds=True, vehicle_ttl_s=1)
    async with running_roles(late, settings, role="router"):
        assert late.status()["vehicles"] == 0
        assert seconds(late, 8) == pytest.approx(22 * BLOCK_S, rel=0.1)
        assert seconds(late, 8) == pytest.approx(seconds(first, 8), rel=0.01)

    # On a new map, a router that takes over goes on from the snapshot.
    rebuilt = ServiceEngine(build_town(tmp_path / "new", is_rebuilt=True), learn_speeds=True, vehicle_ttl_s=1)
    async with running_roles(rebuilt, settings, role="router"):
        far_off = trip((0, 8), (11, 8), depart=now + DAY)
        assert duration(rebuilt.query(far_off)) == pytest.approx(22 * BLOCK_S, rel=0.1)
        assert rebuilt._world.learner._totals["rows"] >= 44


def test_compaction_spares_the_last_whole_snapshot_when_a_writer_dies(monkeypatch):
    monkeypatch.setattr(snapshots, "_PART_BYTES", 4)
    parts = snapshots.Parts()
    compacted = {"junk": b"someone else's record", "gone": None}

    def records(values):
        return [SimpleNamespace(value=value) for value in values]

    for snapshot, written in (b"the first one", 9), (b"the second", 9), (b"cut short", 2), (b"and again", 1):
        for key, value in list(parts.split(snapshot).items())[:written]:
            compacted.pop(key, None)
            compacted[key] = value
            parts.join(records([value]))
    assert snapshots.Parts().join(records(compacted.values())) == b"the second"
