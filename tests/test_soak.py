"""The short form of `benchmarks.safety`, and planted faults that its drive must find."""

import pytest

from benchmarks.margins import drive_with_margins
from benchmarks.safety import MAPS, soak
from benchmarks.soak.roads import Roads
from streamroute import Engine, build_network
from tests.samples import sample


@pytest.fixture(scope="module")
def town(demo_network):
    return Roads(demo_network)


def run(roads, radius_m, routes, open_engine=Engine, seed=1):
    return soak(roads, radius_m, routes, seed=seed, queries_a_round=12, open_engine=open_engine)


@pytest.fixture(scope="module", params=["demo", "california", "andorra"])
def outcome(request, tmp_path_factory):
    if request.param == "demo":
        return run(request.getfixturevalue("town"), 1_200, 80)
    files, radius_m = MAPS[request.param]
    path = tmp_path_factory.mktemp("soak") / "net"
    build_network([sample(f"data/roads/{file.name}") for file in files], path)
    return run(Roads(path), radius_m, 80)


def test_no_route_is_unsafe(outcome):
    assert not outcome.faults


def test_the_soak_bites(outcome):
    kinds = "detours", "waited", "refused", "alternatives", "with vias"
    causes = "avoided: weather", "avoided: closure", "avoided: zone"
    assert all(outcome.counts[key] for key in kinds + causes), outcome.counts


def faulty(update=lambda kind, message: message, query=lambda query: query, reply=lambda reply: reply):
    """An engine whose messages are tampered with. The drive hears them as they were."""

    class Faulty(Engine):
        def update(self, kind, message):
            return super().update(kind, update(kind, message))

        def query(self, message):
            return reply(super().query(query(message)))

    return Faulty


def kinds_found(town, wanted, **tampering):
    """Plays scenes until it has seen each of the wanted kinds of fault, since any one may be rare."""
    found = set()
    for seed in range(2, 14):
        found |= {fault.kind for fault, _ in run(town, 1_200, 40, faulty(**tampering), seed).faults}
        if all(found.intersection(kinds) for kinds in wanted):
            return found
    pytest.fail(f"the drive found only {found}")


def test_the_drive_finds_every_kind_of_obstacle_on_routes_that_ignore_them(town):
    def unheeding(query):
        return {
            key: query[key] for key in query.keys() - {"weather", "unknown", "avoid_zones", "avoid_areas"}
        }

    def opened(kind, message):
        return message | {"closed": False, "keywords": ["works"]} if "closed" in message else message

    kinds = {"weather", "weather along a road", "no forecast", "no warning", "closure", "zone", "area"}
    assert kinds_found(town, [[kind] for kind in kinds], update=opened, query=unheeding) == kinds


def test_the_drive_finds_routes_that_are_a_tenth_of_a_second_early(town):
    def early(kind, message):
        return message | {key: message[key] - 0.1 for key in ("start", "end") if key in message}

    assert kinds_found(town, [["weather", "weather along a road"], ["closure", "zone"]], update=early)


def test_the_drive_finds_a_reply_that_leaves_out_its_waits(town):
    def hurried(reply):
        return reply | {"routes": [route | {"waits": []} for route in reply.get("routes", [])]}

    assert kinds_found(town, [["unexplained"]], reply=hurried)


def test_a_route_that_keeps_its_margin_meets_nothing_at_any_pace_in_it(town):
    counts = drive_with_margins(town, 1_200, 40).counts
    assert counts["met without a margin"] > 2
    assert counts["kept"] > 30
    assert not counts["met with it"]
