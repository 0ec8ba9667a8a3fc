"""`streamroute feed` against a real service."""

import asyncio
import json
import signal
import subprocess
import time

import pytest

from streamroute.client import Client
from tests.feeds.reading import read, series_at
from tests.samples import sample
from tests.services.processes import Service, error_of, run, start

NOW = "2013-02-14T06:00:00Z"
NOW_S = 1_360_821_600
FORECAST = {"start": NOW, "step_s": 3600, "points": [{"at": {"node": "a"}, "values": [3]}]}


@pytest.fixture(scope="module")
def bus(tmp_path_factory):
    """The flags that reach a service for one road near Porto, between the points of any grid."""
    folder = tmp_path_factory.mktemp("feed")
    (folder / "nodes.csv").write_text("id,lat,lon\na,41.1,-8.6\nb,41.11,-8.59\n")
    (folder / "edges.csv").write_text("from,to,duration_s,oneway\na,b,100,0\n")
    assert run("build", folder, "-o", folder / "net").returncode == 0
    service = Service(folder / "log", [folder / "net", "--port", 0, "--now", NOW], {})
    try:
        service.wait_until_ready()
        yield ["--bus", service.url]
    finally:
        service.process.kill()
        service.process.wait()


def ask(bus, **query):
    async def asking():
        async with Client(bus[1]) as client:
            return await client.ask(query)

    return asyncio.run(asking())


def test_grib_is_cropped_to_the_network_and_can_be_queried(bus):
    path = sample("data/weather/gfs-iberia-72h.grib1")
    result = run("feed", "weather", path, "--source", "gfs", *bus)
    assert result.returncode == 0, result.stderr
    assert f"wind_speed from gfs: 292 values, {NOW} to 2013-02-17T07:00:00Z" in result.stdout
    assert "sent 4 messages" in result.stdout
    reply = ask(bus, type="forecast", place={"node": "a"}, variable="temperature", time=NOW_S + 7200)
    expected = series_at(read(path, area=(-10, 40, -7, 42))[0], "temperature", -8.6, 41.1)[NOW_S + 7200]
    assert [(value["source"], value["value"]) for value in reply["values"]] == [
        ("gfs", pytest.approx(expected, abs=1e-3))
    ]


def test_forecasts_outside_the_window_fail_with_advice(bus):
    result = run("feed", "weather", sample("data/weather/gfs-global-2p5deg-f120.grib2"), *bus)
    assert result.returncode == 1
    assert "wholly outside the service's forecast window" in result.stderr
    assert "--now 2011-01-15T06:00:00Z" in result.stderr


def test_a_file_for_another_region_sends_nothing(bus):
    result = run("feed", "weather", sample("data/weather/hrrr-sierra-t14z-f01.grib2"), *bus)
    assert (result.returncode, result.stdout) == (1, "sent 0 messages, 0.0 kB\n")
    assert "does not cover the area -8.6,41.1,-8.59,41.11" in result.stderr


def test_what_the_service_refuses_is_told(bus):
    lines = [FORECAST | {"variable": "snowfall", "unit": unit} for unit in ("cubits", "cm/h")]
    result = run("feed", "weather", "-", *bus, lines=lines)
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    assert "the service refused snowfall" in line
    assert "cubits" in line


@pytest.mark.parametrize(
    ("kind", "update"),
    [
        ("roads", {"edges": [["a", "nowhere"]], "closed": True}),
        ("zones", {"set": "floods", "circle": {"center": {"node": "nowhere"}, "radius_m": 50}}),
    ],
)
def test_a_refused_hazard_fails_the_feed(bus, kind, update):
    result = run("feed", kind, "-", *bus, lines=[{"id": "bridge"} | update])
    assert result.returncode == 1
    assert "the service refused bridge" in result.stderr


def test_good_positions_arrive_beside_broken_and_refused_ones(bus):
    lines = [{"id": "van", "node": "a"}, "{oops", {"id": "ghost", "node": "nowhere"}]
    result = run("feed", "positions", "-", *bus, lines=lines)
    assert result.returncode == 1
    assert "2 positions of 2 vehicles" in result.stdout
    assert "standard input, line 2: broken JSON" in result.stderr
    assert "the service refused ghost" in result.stderr
    nearest = ask(bus, type="nearest", to={"node": "b"})["vehicles"]
    assert [(vehicle["id"], vehicle["duration_s"]) for vehicle in nearest] == [("van", 100)]


def test_a_fix_that_is_held_back_is_told_and_is_no_failure(bus):
    lats = 41.1, 41.1, 41.1, 41.3
    lines = [{"id": "cab", "time": NOW_S + 5 * i, "lat": lat, "lon": -8.6} for i, lat in enumerate(lats)]
    result = run("feed", "positions", "-", *bus, lines=[*lines, {"id": "cab", "delete": True}])
    assert result.returncode == 0, result.stderr
    assert "the service held back a fix of cab" in result.stderr


def test_an_open_pipe_is_sent_as_it_comes_and_ctrl_c_ends_it(bus):
    with start("feed", "positions", "-", *bus, stdout=subprocess.DEVNULL) as feed:
        try:
            print(json.dumps({"id": "live", "node": "a", "tags": ["piped"]}), file=feed.stdin, flush=True)
            deadline = time.monotonic() + 60
            while not ask(bus, type="nearest", to={"node": "b"}, tags=["piped"]).get("vehicles"):
                assert time.monotonic() < deadline
                time.sleep(0.05)
            feed.send_signal(signal.SIGINT)
            assert (feed.wait(10), feed.stderr.read()) == (130, "")
        finally:
            feed.kill()


def test_without_a_service_only_a_given_area_lets_the_feed_send(bus):
    command = "feed", "weather", "-", *bus, "--prefix", "nobody", "--timeout", 0.4
    lines = [FORECAST | {"variable": "visibility"}]
    assert "give --area" in error_of(run(*command, lines=lines))
    result = run(*command, "--area", "-9,41,-8,42", lines=lines)
    assert result.returncode == 0
    assert "no service answered" in result.stderr
    assert "sent 1 message," in result.stdout


@pytest.mark.parametrize("area", ["1,2,3", "1,50,3,40", "nan,1,2,3", "west"])
def test_a_bad_area_is_an_error(area):
    assert "area" in error_of(run("feed", "weather", "-", "--area", area))


def test_segment_speeds_replace_older_ones_and_a_stray_one_costs_only_itself(tmp_path):
    (tmp_path / "nodes.csv").write_text("id,x,y\n1,0,0\n2,1000,0\n")
    (tmp_path / "edges.csv").write_text("from,to,duration_s\n1,2,100\n")
    assert run("build", tmp_path, "-o", tmp_path / "net").returncode == 0
    service = Service(tmp_path / "log", [tmp_path / "net", "--port", 0, "--now", NOW], {})
    try:
        service.wait_until_ready()
        flags = ["--bus", service.url]
        (tmp_path / "old.csv").write_text("1,2,30\n2,1,30\n")
        (tmp_path / "new.csv").write_text("7,8,30\n1,2,0\n")
        assert run("feed", "roads", tmp_path / "old.csv", *flags).returncode == 0
        result = run("feed", "roads", tmp_path / "new.csv", "--ttl-s", 600, *flags)
        assert result.returncode == 1
        assert "refused osrm:7:8: edges[0]: the network has no node '7'" in result.stderr
        assert "1 of 2 segments" in result.stderr
        status = ask(flags, type="status")
        assert (status["road_changes"], status["sent_speeds"]) == (1, 1)
        trip = {"type": "route", "from": {"node": "1"}, "to": {"node": "2"}}
        assert [ask(flags, **trip, depart=NOW_S + s)["status"] == "ok" for s in (300, 900)] == [False, True]
    finally:
        service.process.kill()
        service.process.wait()


def test_closures_that_match_no_road_are_counted(bus, tmp_path):
    rows = [
        "id,lat,lon,status",
        "on,41.105,-8.595,lane closed",
        "beside,41.109,-8.599,closed",
        "far,45,0,closed",
    ]
    (tmp_path / "works.csv").write_text("\n".join(rows))
    result = run("feed", "roads", tmp_path / "works.csv", *bus)
    assert result.returncode == 0, result.stderr
    assert "1 of 2 events matched no road, such as 'closure:works:beside'" in result.stderr
    assert "being off the map: 1" in result.stderr
