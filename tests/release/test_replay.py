"""Today's code opens what each release stored, and answers as that release did."""

import asyncio
import itertools
import json
import math
import shutil
from pathlib import Path

import pytest

from streamroute import Engine
from tests.release import bus, command, library
from tests.release.surfaces import SURFACES

RELEASES = sorted(Path(__file__).parent.glob("[0-9]*"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def differences(recorded, found, path=""):
    """Each place where `found` breaks a promise of `recorded`."""
    field = path.rpartition("/")[2]
    if field in ("message", "reason") and isinstance(recorded, str):
        is_kept = isinstance(found, str) and found != ""
    elif field == "warnings":
        is_kept = isinstance(found, list) and len(found) >= len(recorded)
    elif field == "required":
        is_kept = set(found) <= set(recorded)
    elif isinstance(recorded, dict) and isinstance(found, dict):
        for name, value in recorded.items():
            if name in found:
                yield from differences(value, found[name], f"{path}/{name}")
            else:
                yield f"{path}/{name} is gone"
        return
    elif isinstance(recorded, list) and isinstance(found, list) and len(recorded) == len(found):
        for index, (value, other) in enumerate(zip(recorded, found, strict=True)):
            yield from differences(value, other, f"{path}/{index}")
        return
    elif type(recorded) is float and type(found) in (int, float):
        is_kept = math.isclose(recorded, found, rel_tol=1e-12)  # the last bit may differ between machines
    else:
        is_kept = recorded == found and isinstance(recorded, bool) == isinstance(found, bool)
    if not is_kept:
        yield f"{path} was {recorded!r}, and is {found!r}"


def transcript(release, name):
    return json.loads((release / f"{name}.json").read_text())


def assert_kept(recorded, found):
    broken = list(differences(recorded, json.loads(json.dumps(found))))
    assert not broken, "\n".join(broken)


def test_a_release_is_pinned():
    assert "0.1.0" in [release.name for release in RELEASES]


@each_release
@pytest.mark.parametrize("name", SURFACES)
def test_all_that_was_recorded_still_holds(release, name, tmp_path):
    recorded = transcript(release, name)
    assert_kept(recorded["seen"], SURFACES[name](release, tmp_path, recorded["given"]))


@each_release
def test_a_network_rebuilt_from_csv_answers_as_before(release, tmp_path):
    recorded = transcript(release, "grid")
    library.build(release, "grid", tmp_path)
    assert_kept(recorded["seen"], library.run_engine(tmp_path / "grid.net", recorded["given"]))


@each_release
def test_the_osm_file_still_builds(release, tmp_path):
    library.build(release, "town", tmp_path)
    query = {"id": "q", "type": "route", "from": {"node": "11"}, "to": {"node": "34"}, "avoid": ["lit"]}
    assert Engine(tmp_path / "town.net").query(query)["status"] == "ok"


@each_release
def test_state_carries_over_to_a_map_rebuilt_from_osm(release, tmp_path):
    recorded = transcript(release, "state")
    library.build(release, "town", tmp_path)
    folder = shutil.copytree(release / "state", tmp_path / "state")
    (port,) = bus.free_ports(1)
    options = "--now", recorded["given"]["now"], "--state", folder, "--port", port
    with command.Service(tmp_path / "serve.log", tmp_path / "town.net", *options) as service:
        service.wait_until_ready()
        queries = list(itertools.takewhile(lambda step: step[0] == "query", recorded["given"]["steps"]))
        *replies, status = asyncio.run(bus.over_mqtt(port, [*queries, recorded["given"]["steps"][-1]]))

    def gist(reply):
        route = reply.get("routes", [{}])[0]
        avoided = [obstacle["cause"] for obstacle in route.get("detour", {}).get("avoided", ())]
        return reply["status"], route.get("streets"), avoided, reply.get("values"), reply.get("tags")

    assert list(map(gist, replies)) == list(map(gist, recorded["seen"]["steps"][: len(queries)]))
    last = recorded["seen"]["steps"][-1]
    assert (status["vehicles"], status["zones"]) == (last["vehicles"], last["zones"])
    assert status["watches"] == last["watches"] + 1  # the transcript ends one


RECORDED = {"code": "a", "message": "b", "warnings": ["c"], "list": [1.5], "flag": True, "required": ["d"]}


@pytest.mark.parametrize(
    "change", [{"new": 1}, {"message": "reworded"}, {"warnings": ["x", "y"]}, {"required": []}], ids=str
)
def test_what_may_change(change):
    assert not list(differences(RECORDED, RECORDED | change))


@pytest.mark.parametrize(
    "change",
    [
        {"code": "z"},
        {"message": None},
        {"warnings": []},
        {"list": [1.501]},
        {"list": [1.5, 2]},
        {"flag": 1},
        {"required": ["d", "e"]},
    ],
    ids=str,
)
def test_what_may_not_change(change):
    assert len(list(differences(RECORDED, RECORDED | change))) == 1


def test_no_field_may_go():
    assert len(list(differences(RECORDED, {}))) == len(RECORDED)
