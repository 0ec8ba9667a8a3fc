"""Learned speeds through the commands, the state and a broker."""

import asyncio
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from streamroute import Client
from streamroute.engine import ServiceEngine
from streamroute_services.mqtt.state.database import FILE_NAME, StateError
from streamroute_services.mqtt.state.store import Store
from tests.core.drivers import BLOCK_S, DAY, HOUR, MONDAY, build_town, street, traffic, trip
from tests.services.messages import duration
from tests.services.processes import as_lines, replies_of, run

RELEASE = Path(__file__).parents[1] / "release" / "0.1.0"
NOW = MONDAY + 12 * HOUR
FIXES = traffic(NOW - 1500, street(3), 2)
TRIP = trip((0, 3), (11, 3))
LEARNED_S = pytest.approx(22 * BLOCK_S, rel=0.07)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return build_town(tmp_path_factory.mktemp("speeds") / "town")


def test_query_and_route_learn_from_a_file(town, tmp_path):
    (tmp_path / "fixes.jsonl").write_text(as_lines(FIXES))
    options = town, "--positions", tmp_path / "fixes.jsonl", "--learn-speeds", "--vehicle-ttl-s", 2 * DAY
    options += "--now", NOW + DAY
    [reply] = replies_of(run("query", *options, lines=[TRIP]))
    assert duration(reply) == LEARNED_S
    drawn = json.loads(run("route", *options, "--from", "0,900", "--to", "3300,900", "--geojson").stdout)
    assert drawn["features"][0]["properties"]["duration_s"] == duration(reply)


async def test_they_outlive_a_kill_the_vehicles_and_the_map(town, serve, mosquitto, tmp_path):
    def start(network, now):
        options = "--bus", mosquitto.url, "--state", tmp_path / "state", "--learn-speeds", "--now", now
        return asyncio.to_thread(serve, network, *options)

    service = await start(town, NOW)
    async with Client(mosquitto.url) as client:
        for first in range(0, len(FIXES), 100):
            await client.publish("positions", FIXES[first : first + 100])
            before = duration(await client.ask(TRIP))
        assert before == LEARNED_S
        service.process.kill()
        service.process.wait()
        service = await start(town, NOW + 10)
        assert duration(await client.ask(TRIP)) == pytest.approx(before, rel=0.01)
        service.process.terminate()
        service.process.wait()
        await start(build_town(tmp_path / "new", block_s=20, is_rebuilt=True), NOW + 7 * DAY)
        assert (await client.ask({"type": "status"}))["vehicles"] == 0
        assert duration(await client.ask(TRIP)) == LEARNED_S


def restored(network, folder, now, *, learn_speeds=True):
    engine = ServiceEngine(network, clock=lambda: now, learn_speeds=learn_speeds)
    with closing(Store(folder, engine)) as store:
        store.restore()
    return engine


def test_the_released_state_migrates_with_all_that_it_held(tmp_path):
    def contents():
        with closing(sqlite3.connect(folder / FILE_NAME)) as database:
            tables = [
                name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type='table'")
            ]
            rows = {name: database.execute(f"SELECT * FROM {name}").fetchall() for name in tables}
            return database.execute("PRAGMA user_version").fetchone()[0], rows

    folder = shutil.copytree(RELEASE / "state", tmp_path / "state")
    version, rows = contents()
    assert version == 1 and rows["fixes"] and rows["watches"]
    Store(folder, ServiceEngine(RELEASE / "town.net")).close()
    assert contents() == (2, rows | {"learned_speeds": []})


def test_a_run_without_learning_keeps_them_and_damage_refuses_the_start(town, tmp_path):
    engine = ServiceEngine(town, clock=lambda: NOW, learn_speeds=True)
    with closing(Store(tmp_path, engine)) as store:
        store.restore()
        store.add_updates("positions", engine.track(FIXES)[1], 1000 * NOW)
    assert duration(restored(town, tmp_path, NOW + DAY, learn_speeds=False).query(TRIP)) == 11 * BLOCK_S
    assert duration(restored(town, tmp_path, NOW + DAY).query(TRIP)) == LEARNED_S
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database, database:
        database.execute("UPDATE learned_speeds SET snapshot = substr(snapshot, 1, 500)")
    with pytest.raises(StateError, match="learned speeds are damaged"):
        restored(town, tmp_path, NOW + DAY)
