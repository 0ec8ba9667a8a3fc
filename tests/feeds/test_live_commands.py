"""Live feeds through `feed` and `serve`, against a real service and a local replay."""

import asyncio
import json
import signal
import time
from http.client import HTTPConnection

import aiomqtt
import pytest

from streamroute.client import Client
from streamroute.errors import InputError
from streamroute.messages.values import parse_time
from streamroute_services.feeds.live import FeedPlan
from tests.brokers import tls_settings
from tests.feeds.live_replay import open_meteo_reply, replaying
from tests.services.processes import Service, error_of, run, start_logged

NOW = "2026-07-22T06:00:00Z"
FORECAST = open_meteo_reply()


@pytest.fixture(scope="module")
def server():
    with replaying() as replay:
        replay.play("/v1/forecast", FORECAST)
        replay.play("/down", (503, {}, b""))
        yield replay


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    (folder / "nodes.csv").write_text("id,lat,lon\na,51.5,-1.0\nb,51.51,-0.99\n")
    (folder / "edges.csv").write_text("from,to,duration_s,oneway\na,b,100,0\n")
    assert run("build", folder, "-o", folder / "net").returncode == 0
    return folder / "net"


@pytest.fixture(scope="module")
def service(network, server):
    folder = network.parent
    feeds = "open-meteo", f"zones={server.url}/down?key=hunter2", f"roads={folder}/missing"
    flags = ["--port", 0, "--now", NOW, "--feed-base-url", server.url, *(f"--feed={feed}" for feed in feeds)]
    running = Service(folder / "log", [folder / "net", *flags], {})
    try:
        running.wait_until_ready()
        yield running
        running.process.terminate()
        assert running.process.wait(60) == 0
    finally:
        running.process.kill()
        running.process.wait()


def ask(service, **query):
    async def asking():
        async with Client(service.url) as client:
            return await client.ask(query)

    return asyncio.run(asking())


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def wind(service, source):
    reply = ask(
        service, type="forecast", place={"node": "b"}, variable="wind_speed", time="2026-07-22T12:00:00Z"
    )
    return next((value for value in reply.get("values", []) if value["source"] == source), None)


def test_serve_runs_its_feeds_and_outlives_failing_ones(service):
    wait_for(lambda: "HTTP 503; nothing has been sent yet" in service.log and "starting again" in service.log)
    wait_for(lambda: wind(service, "open-meteo"))
    expected = json.loads(FORECAST)[0]["hourly"]["wind_speed_10m"][12] / 3.6
    assert wind(service, "open-meteo")["value"] == pytest.approx(expected, abs=1e-2)
    assert "hunter2" not in service.log


def test_an_outage_keeps_the_forecast_and_tells_its_age(service, server, tmp_path):
    server.play("/own", FORECAST)
    flags = "--base-url", f"{server.url}/own", "--source", "own", "--every", 0.1, "--bus", service.url
    log = tmp_path / "log"
    feed = start_logged(log, "feed", "weather", "open-meteo", *flags)
    try:
        wait_for(lambda: wind(service, "own"))
        before = wind(service, "own")
        server.play("/own", (503, {}, b""), FORECAST)
        wait_for(lambda: "working again\n" in log.read_text())
        assert "HTTP 503; the last forecast stays, sent 0:" in log.read_text()
        assert wind(service, "own") == before
        feed.send_signal(signal.SIGINT)
        assert feed.wait(60) == 130
    finally:
        feed.kill()


def test_once_fails_with_the_cause_and_without_the_key(service, server):
    url = server.url.replace("//", "//me:hunter2@") + "/down/hunter2"
    error = error_of(run("feed", "zones", url, "--once", "--bus", service.url))
    assert error == f"streamroute: error: 127.0.0.1:{server.server_port}: HTTP 503"


def test_a_recording_is_shifted_to_the_clock_of_the_service(service):
    lines = [{"id": "van", "node": node, "time": 1_000_000_000 + n} for n, node in enumerate("ab")]
    result = run(
        "feed", "positions", "-", "--speed", 100, "--shift-to-now", "--bus", service.url, lines=lines
    )
    assert result.returncode == 0, result.stderr
    (van,) = ask(service, type="nearest", to={"node": "b"})["vehicles"]
    assert (van["id"], van["duration_s"]) == ("van", 0)


def test_a_tracker_topic_is_bridged(service, tmp_path):
    async def publish():
        fix = {"_type": "location", "lat": 51.5, "lon": -1.0, "tst": int(parse_time(NOW))}
        async with aiomqtt.Client("127.0.0.1", int(service.port)) as tracker:
            await tracker.publish("owntracks/ann/phone", json.dumps(fix), qos=1)

    def has_arrived():
        asyncio.run(publish())
        vehicles = ask(service, type="nearest", to={"node": "a"}).get("vehicles", [])
        return any("ann" in vehicle["id"] for vehicle in vehicles)

    feed = start_logged(tmp_path / "log", "feed", "positions", "owntracks", "--bus", service.url)
    try:
        wait_for(has_arrived)
        feed.terminate()
        feed.wait(60)
        assert "of 1 vehicle" in (tmp_path / "log").read_text()
    finally:
        feed.kill()


def forwarded(vehicle):
    position = {"deviceId": 1, "fixTime": NOW, "valid": True, "latitude": 51.5, "longitude": -1.0}
    return json.dumps({"position": position, "device": {"uniqueId": vehicle}})


def knows(service, vehicle):
    return ask(service, type="position", vehicle=vehicle)["status"] == "ok"


def test_a_tracker_is_followed_on_its_own_broker_and_topic(service, start_mosquitto, tmp_path):
    broker = start_mosquitto()

    async def publish():
        async with aiomqtt.Client("127.0.0.1", broker.port, protocol=aiomqtt.ProtocolVersion.V5) as tracker:
            await tracker.publish("positions", forwarded("usual"), qos=1, retain=True)
            await tracker.publish("depot/gps", forwarded("chosen"), qos=1, retain=True)

    asyncio.run(publish())
    flags = "--from-bus", broker.url, "--topic", "depot/+", "--bus", service.url
    feed = start_logged(tmp_path / "log", "feed", "positions", "traccar", *flags)
    try:
        wait_for(lambda: knows(service, "chosen"))
        assert not knows(service, "usual")
    finally:
        feed.kill()


def test_traccar_forwards_over_http_to_the_embedded_broker(service, tmp_path):
    log = tmp_path / "log"

    def post(body, token="key", **headers):
        connection = HTTPConnection("127.0.0.1", int(log.read_text().split("on port ")[1].split()[0]))
        headers |= {"Content-Type": "application/json", "Authorization": f"Bearer {token}"}
        try:
            connection.request("POST", "/", body, headers)
            return connection.getresponse().status
        finally:
            connection.close()

    flags = "--listen", 0, "--listen-token", "key", "--bus", service.url
    feed = start_logged(log, "feed", "positions", "traccar", *flags)
    try:
        wait_for(lambda: log.exists() and "on port " in log.read_text())
        assert post(forwarded("stranger"), token="other") == 401
        assert post(forwarded("stranger"), Origin="null") == 403
        assert (post("{"), post(forwarded("posted"))) == (200, 202)
        wait_for(lambda: knows(service, "posted"))
        assert not knows(service, "stranger")
        assert "broken JSON" in log.read_text()
    finally:
        feed.kill()
    with pytest.raises(InputError, match="needs --listen-token"):
        FeedPlan("positions", ["traccar"], listen="0.0.0.0:8090")


def test_a_table_is_fed_over_tls_in_its_own_time_zone(start_mosquitto, certificates, network, tmp_path):
    url = start_mosquitto(*tls_settings(certificates)).url.replace("mqtt:", "mqtts:")
    bus = "--bus", url, "--ca-file", certificates / "ca.pem"
    (tmp_path / "p.csv").write_text("id,time,lat,lon\nvan,22/07/2026 06:59,51.5,-1\n")
    secure = Service(tmp_path / "log", [network, "--now", NOW, *bus], {})
    try:
        secure.wait_until_ready()
        fed = run("feed", "positions", tmp_path / "p.csv", "--table-timezone", "Europe/London", *bus)
        assert fed.returncode == 0, fed.stderr
        reply = run("ask", *bus, lines=[{"id": "q", "type": "position", "vehicle": "van"}])
        assert json.loads(reply.stdout)["last_fix"] == "2026-07-22T05:59:00Z"
    finally:
        secure.process.kill()
        secure.process.wait()
