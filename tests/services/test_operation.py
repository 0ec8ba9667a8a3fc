"""Health, metrics, logs, variables and the broker's access list."""

import asyncio
import json
import logging
import os
import re
import socket
import subprocess
import threading
from enum import Enum
from pathlib import Path

import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer

from streamroute import Client, Engine
from streamroute_services.cli.app import command_line
from streamroute_services.cli.logs import LONGEST_TEXT, LineFormatter, LogFormat
from streamroute_services.monitoring.monitor import Monitor
from streamroute_services.monitoring.routes import operation_routes
from tests.brokers import SHIPPED_SETTINGS, login_settings, program
from tests.services.messages import CALM_ROUTE, NEAREST, NOW, NOW_S, ROUTE, STORM_AT_B, duration
from tests.services.probes import eventually, get, samples_in
from tests.services.processes import Service, error_of, run

AWKWARD = 'a"} 1\nstreamroute_ready 7\r\x1b[2J\u2028\\'


def metrics_port(service):
    return eventually(lambda: re.search(r"metrics on http://127.0.0.1:(\d+)", service.log))[1]


async def test_metrics_follow_the_work(serve, diamond, mosquitto):
    service = serve(diamond, "--bus", mosquitto.url, "--now", NOW, METRICS="127.0.0.1:0")
    async with Client(mosquitto.url) as client:
        await client.publish("weather", STORM_AT_B | {"source": "nws", "issued": NOW_S - 7200})
        await client.publish("positions", [{"id": "van", "node": "c"}, {"id": "lost", "node": "nowhere"}])
        assert duration(await client.ask(CALM_ROUTE)) == 200
        await client.ask(ROUTE | {"to": {"node": "island"}})
        await client.ask({"id": "w", "type": "watch", "query": ROUTE})
        for made_up in "one", "two", ["three"]:
            await client.ask({"type": made_up})
    port = metrics_port(service)
    assert [get(port, path)[0] for path in ("/healthz", "/readyz", "/other")] == [200, 200, 404]
    found = samples_in(get(port, "/metrics")[1])
    assert {key[1:]: count for key, count in found.items() if key[0] == "query_seconds_count"} == {
        ("ok", "route"): 1,
        ("no_route", "route"): 1,
        ("ok", "watch"): 1,
        ("error", "unknown"): 3,
    }
    assert [found["updates_total", outcome] for outcome in ("applied", "rejected", "shed")] == [2, 1, 0]
    assert [found[name,] for name in ("ready", "vehicles", "watches")] == [1, 1, 1]
    assert found["lag_seconds",] >= 0
    assert 7200 <= found["forecast_age_seconds", "nws", "wind_speed"] < 7800


def test_it_is_live_but_not_ready_while_it_compiles_and_can_be_stopped(diamond, tmp_path):
    variables = {"CACHE": tmp_path / "empty", "METRICS": "127.0.0.1:0", "PORT": 0}
    service = Service(tmp_path / "log", [diamond], variables, fresh=True)
    try:
        port = metrics_port(service)
        eventually(lambda: "compiling" in service.log)
        assert get(port, "/healthz")[0] == 200
        status, body = get(port, "/readyz")
        assert (status, json.loads(body)) == (503, {"state": "loading", "ready": False})
        assert samples_in(get(port, "/metrics")[1])["ready",] == 0
    finally:
        service.process.terminate()
        assert service.process.wait(60) == 0


def test_it_is_not_ready_without_its_broker(serve, diamond, mosquitto):
    service = serve(diamond, "--bus", mosquitto.url, "--metrics", "127.0.0.1:0")
    port = metrics_port(service)
    with socket.create_connection(("127.0.0.1", port)) as caller:
        caller.sendall(b"GET /" + b"x" * 9000 + b" HTTP/1.1\r\n\r\n")
        assert b" 400 " in caller.recv(100)
    mosquitto.kill()
    eventually(lambda: get(port, "/readyz")[0] == 503)
    assert get(port, "/healthz")[0] == 200
    mosquitto.start()
    eventually(lambda: get(port, "/readyz")[0] == 200)


async def test_the_routes_mount_anywhere_escape_labels_and_outwait_no_engine(diamond, monkeypatch):
    engine, monitor, application = Engine(diamond, clock=lambda: NOW_S), Monitor(), web.Application()
    for step_s, age_s in (3600, 60), (1800, 600):
        storm = STORM_AT_B | {"source": AWKWARD, "step_s": step_s, "issued": NOW_S - age_s}
        assert not engine.update("weather", storm).rejected
    monitor.catching_up(engine)
    application.add_routes(operation_routes(monitor))
    async with TestClient(TestServer(application)) as client:

        async def scrape():
            return samples_in(await (await client.get("/metrics")).text())

        assert (await client.get("/readyz")).status == 503
        found = await scrape()
        assert (found["forecast_age_seconds", AWKWARD, "wind_speed"], found["ready",]) == (60, 0)

        calls, free = [], threading.Event()
        monkeypatch.setattr("streamroute_services.monitoring.monitor._STATUS_WAIT_S", 0.01)
        monkeypatch.setattr(engine, "status", lambda: (calls.append(1), free.wait(30), {})[-1])
        assert [(await scrape())["vehicles",] for _ in range(3)] == [0, 0, 0]
        free.set()
        assert len(calls) == 1


@pytest.mark.parametrize("log_format", LogFormat)
def test_a_record_is_one_bounded_line_with_no_password(log_format):
    error = ValueError(f"{AWKWARD} s3cret {'x' * 10**5} the cause")
    fields = {
        "msg": "bad %s",
        "args": (AWKWARD,),
        "exc_info": (ValueError, error, None),
        "levelname": "ERROR",
    }
    line = LineFormatter(log_format, "s3cret").format(logging.makeLogRecord(fields | {"level": "s3cret"}))
    assert line.isprintable() and "s3cret" not in line and "the cause" in line
    assert len(line) < LONGEST_TEXT + 500
    if log_format == LogFormat.json:
        assert (json.loads(line)["message"], json.loads(line)["level"]) == (f"bad {AWKWARD}", "error")


def test_json_logs_hold_no_password_even_for_debugging(serve, diamond, start_mosquitto, tmp_path):
    broker = start_mosquitto(*login_settings(tmp_path, "fleet", "s3cret"))
    url = broker.url.replace("//", "//fleet:s3cret@")
    service = serve(diamond, "--bus", url, "--log-format", "json", "--log-level", "debug")
    service.process.terminate()
    service.process.wait(30)
    records = [json.loads(line) for line in service.log.splitlines()]
    assert [record["bus"] for record in records if record["message"].startswith("ready")] == [broker.url]
    assert "s3cret" not in service.log


def test_a_fatal_error_is_json_too_and_the_level_hides_the_rest(tmp_path):
    result = run(
        "serve", tmp_path / "absent", PORT=0, METRICS="127.0.0.1:0", LOG_FORMAT="json", LOG_LEVEL="error"
    )
    record = json.loads(result.stderr)
    assert (result.returncode, record["level"]) == (1, "error")
    assert "absent" in record["message"]


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("--role tracker", "needs a kafka:// bus"),
        ("--bus kafka://127.0.0.1:{port} --state unused", "the log is the state"),
        ("--metrics localhost", "write HOST:PORT"),
        ("--metrics localhost:", "write HOST:PORT"),
        ("--metrics 127.0.0.1:65536", "write HOST:PORT"),
        ("--metrics 127.0.0.1:{port}", "already in use"),
    ],
)
def test_flags_that_cannot_work_are_explained(flags, advice):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert advice in error_of(
            run("serve", "net", *flags.format(port=taken.getsockname()[1]).split(), PORT=0)
        )


def test_every_flag_of_every_command_is_read_from_its_variable(monkeypatch):
    for name, command in command_line().commands.items():
        for option in (option for option in command.params if option.param_type_name == "option"):
            [flag] = [flag for flag in option.opts if flag.startswith("--")]
            with monkeypatch.context() as patch:
                value = option.default.value if isinstance(option.default, Enum) else "1"
                patch.setenv("STREAMROUTE_" + flag[2:].upper().replace("-", "_"), value)
                context = command.make_context(name, [], resilient_parsing=True)
            assert context.get_parameter_source(option.name).name == "ENVIRONMENT", (name, flag)


def test_warm_up_names_the_folder_that_holds_the_kernels(diamond):
    folder = re.fullmatch(r"The kernels are in (.*), after [\d.]+ s\n", run("warm-up").stdout)[1]
    assert any(Path(folder).rglob("*.nbi"))


async def test_the_shipped_access_list_lets_each_login_do_its_job_only(
    serve, diamond, start_mosquitto, tmp_path
):
    logins = login_settings(tmp_path, "service", "s3cret")
    for name in "feeds", "dispatch", "van":
        command = [program("mosquitto_passwd"), "-b", tmp_path / "passwords", name, "s3cret"]
        await asyncio.to_thread(subprocess.run, command, check=True)
    broker = start_mosquitto(*logins, f"acl_file {SHIPPED_SETTINGS.with_suffix('.acl')}")
    serve(
        diamond,
        "--bus",
        broker.url,
        "--now",
        NOW,
        "--state",
        tmp_path / "state",
        USERNAME="service",
        PASSWORD="s3cret",
    )

    async def attempt(tool, name, topic, *more):
        login = f"-h 127.0.0.1 -p {broker.port} -V 5 -q 1 -u {name} -P s3cret -t streamroute/{topic}".split()
        done = await asyncio.to_thread(subprocess.run, [program(tool), *login, *more], capture_output=True)
        return os.fsdecode(done.stdout + done.stderr)

    fix = json.dumps({"id": "van", "node": "c"})
    assert await attempt("mosquitto_pub", "van", "positions/van", "-m", fix) == ""
    for name, topic in [
        ("van", "positions/truck"),
        ("van", "queries"),
        ("dispatch", "roads"),
        ("dispatch", "replies/default"),
        ("feeds", "queries"),
    ]:
        assert "Not authorized" in await attempt("mosquitto_pub", name, topic, "-m", fix)
    assert "state" in await attempt("mosquitto_sub", "dispatch", "status", "-C", "1", "-W", "30")
    assert "state" not in await attempt("mosquitto_sub", "van", "status", "-C", "1", "-W", "1")
    async with Client(broker.url, username="feeds", password="s3cret") as feeds:
        await feeds.publish("weather", STORM_AT_B)
    async with Client(broker.url, username="dispatch", password="s3cret") as dispatch:
        assert duration(await dispatch.ask(CALM_ROUTE)) == 200
        assert [found["id"] for found in (await dispatch.ask(NEAREST))["vehicles"]] == ["van"]
