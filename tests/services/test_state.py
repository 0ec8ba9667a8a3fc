"""What the state keeps, prunes and refuses, without a broker."""

import sqlite3
from contextlib import closing

import pytest

from streamroute import build_network
from streamroute.engine import ServiceEngine
from streamroute.messages.codec import encode
from streamroute_services.mqtt.applying import apply_batch
from streamroute_services.mqtt.state.database import FILE_NAME, StateError
from streamroute_services.mqtt.state.store import Store
from tests.services.conftest import EDGES, NODES
from tests.services.messages import CALM_ROUTE, NEAREST, NOW_S, ROUTE, STORM_AT_B, duration

AT_B = {"circle": {"center": {"node": "b"}, "radius_m": 50}}


class Stored:
    """An engine with a state, and a clock that the test moves."""

    def __init__(self, network, folder):
        self.network, self.folder, self.now, self.store = network, folder, NOW_S, None
        self.restart()

    def restart(self):
        if self.store:
            self.store.close()
        self.engine = ServiceEngine(self.network, clock=lambda: self.now, history_fixes=4)
        self.store = Store(self.folder, self.engine)
        self.store.restore()

    def send(self, kind, *updates):
        apply_batch(self.engine, kind, [encode(update) for update in updates], self.store)

    def answers_after_restart(self, *queries):
        before = [self.engine.query(query) for query in queries]
        self.restart()
        assert [self.engine.query(query) for query in queries] == before
        return before


@pytest.fixture
def stored(diamond, tmp_path):
    stored = Stored(diamond, tmp_path / "state")
    yield stored
    stored.store.close()


def test_a_week_of_updates_leaves_the_state_flat_and_true(stored):
    pages = []
    for hour in range(7 * 24):
        stored.now = now = NOW_S + 3600 * hour
        points = [{"at": {"node": node}, "values": [(hour + i) % 30 for i in range(48)]} for node in "abcd"]
        stored.send("weather", STORM_AT_B | {"start": now, "points": points})
        stored.send("zones", {"set": "fires", "id": hour, "end": now + 7200} | AT_B)
        stored.send(
            "roads", {"id": hour, "edges": [["b", "d"]], "closed": True}, {"id": hour, "delete": True}
        )
        names = ["bus", *(f"{hour}-{n}" for n in range(20))]
        stored.send(
            "positions",
            [{"id": v, "node": "abd"[i % 3], "time": now + i - 9} for i in range(9) for v in names],
        )
        with stored.store._database.transaction() as database:
            pages += database.execute("PRAGMA page_count").fetchone()
    assert pages[-1] <= pages[2 * 24] + 2
    past = {"id": 1, "type": "position", "vehicle": "bus", "time": now - 3}
    assert stored.engine.status()["vehicles"] == 21
    replies = stored.answers_after_restart(CALM_ROUTE, ROUTE | {"avoid_zones": ["fires"]}, past)
    assert stored.engine.status()["vehicles"] == 21
    assert {reply["status"] for reply in replies} == {"ok"}


def test_names_stay_known_after_all_that_used_them_is_gone(stored):
    stored.send("weather", STORM_AT_B)
    stored.send("zones", {"set": "fires", "id": 1} | AT_B, {"set": "fires", "id": 1, "delete": True})
    stored.send("roads", {"id": 1, "edges": [["a", "b"]], "keywords": ["Mud"]}, {"id": 1, "delete": True})
    stored.now += 3 * 86_400
    stored.restart()
    [reply] = stored.answers_after_restart(CALM_ROUTE | {"avoid": ["mud"], "avoid_zones": ["fires"]})
    assert duration(reply) == 120


def test_a_last_known_storm_holds_after_a_restart(stored):
    stored.send("weather", STORM_AT_B)
    stored.now += 3 * 86_400
    stored.send("weather", STORM_AT_B | {"variable": "wind_gust"})
    held, allowed = stored.answers_after_restart(CALM_ROUTE | {"unknown": "persist"}, CALM_ROUTE)
    assert duration(held) > duration(allowed) == 120


def test_withdrawals_and_defaulted_times_hold_after_a_restart(stored):
    closure = {"id": 1, "edges": [["a", "b"]], "closed": True, "issued": NOW_S - 9}
    stored.send("roads", {"id": 1, "delete": True, "issued": NOW_S}, closure)
    stored.send("weather", STORM_AT_B)
    stored.send(
        "positions", *({"id": name, "node": "b", "tags": ["free"]} for name in ("a\0b", "a\0c", "gone"))
    )
    stored.send("positions", {"id": "gone", "delete": True}, {"id": "a\0b", "node": "c"})
    stored.now += 600
    [reply] = stored.answers_after_restart(NEAREST | {"k": 9, "tags": ["free"]})
    assert [vehicle["id"] for vehicle in reply["vehicles"]] == ["a\0c", "a\0b"]
    stored.send("roads", closure)
    stored.send(
        "weather", STORM_AT_B | {"issued": NOW_S + 1, "points": [{"at": {"node": "b"}, "values": [1]}]}
    )
    assert duration(stored.answers_after_restart(CALM_ROUTE)[0]) == 120


def test_a_passed_via_stays_passed_when_its_fix_is_pruned(stored):
    trip = {"id": "van", "via": [{"node": "b"}], "destination": {"node": "d"}}
    for node, time in ("a", -200), ("b", -140), *(("d", time) for time in range(-80, -70)):
        stored.send("positions", trip | {"node": node, "time": NOW_S + time})
    [reply] = stored.answers_after_restart({"id": 1, "type": "position", "vehicle": "van", "time": NOW_S})
    assert reply["place"]["lon"] == pytest.approx(-7.98)


def test_another_network_is_matched_or_refused(stored, tmp_path):
    stored.send("positions", {"id": "van", "lat": 41.0025, "lon": -7.995})
    stored.send("roads", {"id": "works", "edges": [["a", "c"]], "closed": True})
    for name, edges in ("slower", EDGES.replace("b,d,60", "b,d,70")), ("cut", EDGES.replace("a,c,", "b,c,")):
        (tmp_path / name).mkdir()
        (tmp_path / name / "nodes.csv").write_text(NODES)
        (tmp_path / name / "edges.csv").write_text(edges)
        build_network(tmp_path / name, tmp_path / f"{name}.net")
    stored.network = tmp_path / "slower.net"
    stored.restart()
    assert stored.engine.query(NEAREST)["vehicles"][0]["duration_s"] == pytest.approx(100, abs=1)
    stored.network = tmp_path / "cut.net"
    with pytest.raises(StateError, match=r"another network.*'works'"):
        stored.restart()


def test_a_folder_in_use_a_newer_format_and_a_broken_file_are_refused(stored):
    stored.restart()
    with pytest.raises(StateError, match="in use by another service"):
        Store(stored.folder, stored.engine)
    stored.store.close()
    with closing(sqlite3.connect(stored.folder / FILE_NAME)) as database:
        database.execute("PRAGMA user_version = 3")
    with pytest.raises(StateError, match="format version 3"):
        stored.restart()
    (stored.folder / FILE_NAME).write_text("no database " * 100)
    with pytest.raises(StateError, match="not a database"):
        stored.restart()


def test_speeds_survive_a_restart_and_do_not_bar_another_map(stored, tmp_path, caplog):
    def rows():
        tables = stored.engine._world.sent_speeds.tables()
        return sorted(tables.rows[["link", "kmh", "steps"]][tables.latest[tables.latest > 0] - 1].tolist())

    jam = {"id": "jam\0é", "edges": [["a", "b"]], "oneway": True, "speed_kmh": 9, "issued": NOW_S}
    week = {"id": "week", "edges": [["b", "a"]], "oneway": True, "week_kmh": [20] * 24}
    stored.send("roads", [jam, jam | {"speed_kmh": 5, "issued": NOW_S - 1}, week])
    stored.send("roads", jam | {"speed_kmh": 6, "issued": NOW_S - 2})
    before = rows()
    assert {row[1:] for row in before} == {(9, 0), (20, 24)}
    stored.now += 3 * 86_400
    for _ in range(2):
        stored.restart()
        assert rows() == before
    (tmp_path / "nodes.csv").write_text("id,x,y\np,0,0\nq,9,0\n")
    (tmp_path / "edges.csv").write_text("from,to,duration_s\np,q,1\n")
    build_network(tmp_path, tmp_path / "other.net")
    stored.network = tmp_path / "other.net"
    stored.restart()
    assert "2 stored speeds do not fit" in caplog.text
