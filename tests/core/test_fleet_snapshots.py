"""Slow questions about the fleet hold up no position, and answer as of the moment when they began."""

from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from streamroute.engine import ServiceEngine
from tests.core.oracle import START
from tests.core.worlds import ask, grid_town
from tests.pausing import paused_query

TOWN = grid_town(Random(1), 6)
CORNER = {"type": "Polygon", "coordinates": [[[-50, -50], [250, -50], [250, 250], [-50, 250], [-50, -50]]]}
PERIOD = {"start": START - 500, "end": START + 200}
QUERIES = [
    ("pairs", {"max_distance_m": 150}),
    ("pairs", {"max_distance_m": 150, "time": START - 450}),
    ("pairs", {"max_distance_m": 150, "time": START - 280, "tags": ["even"]}),
    ("in_region", {"geometry": CORNER, **PERIOD}),
    ("encounters", {"vehicle": "1", "max_distance_m": 50, "tags": ["even"], **PERIOD}),
    ("shared_waypoints", {}),
    ("nearest", {"to": {"node": "0-0"}, "k": 8, "time": START - 450}),
    ("within", {"to": {"node": "0-0"}, "max_distance_m": 600, "time": START - 450}),
]


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return TOWN.build(tmp_path_factory.mktemp("town"))


def fixes(random, names, times):
    nodes = list(TOWN.nodes)
    return [
        {"id": name, "time": START + time, "node": random.choice(nodes)}
        | {"destination": {"node": random.choice(nodes)}, "tags": ["odd" if name % 2 else "even"]}
        for time in times
        for name in names
    ]


@pytest.mark.parametrize("grows", [False, True])
@pytest.mark.parametrize(("kind", "fields"), QUERIES)
def test_positions_pass_a_query_and_leave_its_answer_alone(network, monkeypatch, kind, fields, grows):
    random = Random(2)
    engine = ServiceEngine(network, clock=lambda: START, history_fixes=3, timeout_s=60)
    assert not engine.update("positions", fixes(random, range(20), [-500, -400, -300])).rejected
    before = ask(engine, kind, **fields)
    assert before.get("pairs") or before["vehicles"]
    # Histories roll over, plans are replaced, numbers go to other vehicles, and the arrays may be made anew.
    changes = [
        *fixes(random, range(16), [-200]),
        *({"id": name, "delete": True} for name in range(16, 20)),
        *fixes(random, range(20, 300 if grows else 24), [-460, -440]),
        *fixes(random, range(16), [-100]),
    ]
    with ThreadPoolExecutor(2) as threads, paused_query(monkeypatch) as has_stopped:
        slow = threads.submit(ask, engine, kind, **fields)
        assert has_stopped.wait(30)
        assert not threads.submit(engine.update, "positions", changes).result(30).rejected
        assert engine.status()["vehicles"] == (296 if grows else 20)
        after = ask(engine, kind, **fields)
        assert not slow.done()
    assert slow.result() == before
    assert after["status"] == "ok"
    assert after != before
    assert not engine._world.fleet._snapshots
