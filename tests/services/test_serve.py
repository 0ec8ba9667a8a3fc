"""`streamroute serve` and `streamroute ask` as processes."""

import asyncio
import json
import os
import signal
import subprocess
import time

import numpy as np
import pytest

from streamroute import Client
from streamroute.network import read_arrays, write_arrays
from tests.brokers import login_settings, program, reserved_port, tls_settings
from tests.services.messages import CALM_ROUTE, NOW, ROUTE, STORM_AT_B, duration, next_on, outsider
from tests.services.processes import as_lines, error_of, replies_of, run, start


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
async def test_with_no_bus_it_runs_its_own_broker_until_a_signal(serve, diamond, ending):
    service = serve(diamond, "--port", 0, "--now", NOW, fresh=True)
    assert service.url.startswith("mqtt://127.0.0.1:")
    async with outsider(service.url, "streamroute/replies/me") as other:
        for topic, message in ("weather", STORM_AT_B), ("queries", CALM_ROUTE | {"reply_to": "me"}):
            options = f"-h 127.0.0.1 -p {service.port} -t streamroute/{topic} -m".split()
            sender = await asyncio.create_subprocess_exec(
                program("mosquitto_pub"), *options, json.dumps(message)
            )
            assert await sender.wait() == 0
        assert duration(await next_on(other, "streamroute/replies/me")) == 200
        service.process.send_signal(ending)
        assert await asyncio.to_thread(service.process.wait, 20) == 0
    assert [line.split()[2] for line in service.log.splitlines()] == ["ready", "stopped"]


def test_a_large_network_that_is_damaged_anywhere_is_never_served(diamond, tmp_path):
    meta, arrays, *_ = read_arrays(diamond)
    write_arrays(tmp_path / "net", meta, {**arrays, "unused": np.ones(8)})
    with (tmp_path / "net").open("r+b") as file:
        file.seek(-1, os.SEEK_END)
        file.write(b"!")
        file.truncate(2**30)  # sparse, and too large to be verified on opening
    assert duration(replies_of(run("query", tmp_path / "net", lines=[ROUTE]))[0]) == 120
    assert "net is cut short or damaged" in error_of(run("serve", tmp_path / "net", "--port", 0))


def test_ask_prints_what_query_prints(serve, diamond, mosquitto):
    serve(diamond, "--bus", mosquitto.url)
    lines = [ROUTE | {"id": n % 3, "depart": NOW, "avoid": ["toll"] * (n % 2)} for n in range(40)]
    lines[5:5] = ["{broken", "", ROUTE | {"avoids": []}, ROUTE | {"to": {"node": "island"}, "depart": NOW}]
    asked = replies_of(run("ask", "--bus", mosquitto.url, lines=lines))
    assert asked == replies_of(run("query", diamond, lines=lines))
    assert [reply["status"] for reply in asked[4:9]] == ["ok", "error", "error", "no_route", "ok"]


def test_tls_and_a_login_from_the_environment(serve, diamond, start_mosquitto, certificates, tmp_path):
    broker = start_mosquitto(*tls_settings(certificates), *login_settings(tmp_path, "fleet", "s3cret"))
    variables = {"BUS": f"mqtts://fleet@127.0.0.1:{broker.port}", "CA_FILE": certificates / "ca.pem"}
    service = serve(diamond, **variables, PASSWORD="s3cret", PREFIX="acme/north")
    [reply] = replies_of(run("ask", "--prefix", "acme/north", lines=[ROUTE], **variables, PASSWORD="s3cret"))
    assert duration(reply) == 120
    refusal = error_of(run("ask", lines=[ROUTE], **variables, PASSWORD="s3cret-typo"))
    assert "not authorized" in refusal
    assert "s3cret" not in service.log + refusal


@pytest.mark.usefixtures("frequent_status")
async def test_it_outlives_a_broker_restart_and_its_death_is_announced(serve, diamond, mosquitto):
    service = serve(diamond, "--bus", mosquitto.url, "--now", NOW)
    async with Client(mosquitto.url) as client:
        await client.publish("weather", STORM_AT_B)
        assert duration(await client.ask(CALM_ROUTE)) == 200
        mosquitto.kill()
        await asyncio.sleep(0.3)
        mosquitto.start()
        assert duration(await client.ask(CALM_ROUTE)) == 200
    async with outsider(mosquitto.url, "streamroute/status") as other:
        assert (await next_on(other, "streamroute/status"))["state"] == "online"
        service.process.kill()
        while (status := await next_on(other, "streamroute/status"))["state"] == "online":
            pass
        assert status == {"state": "offline"}


def test_it_stops_promptly_while_the_broker_is_down(serve, diamond, mosquitto):
    service = serve(diamond, "--bus", mosquitto.url)
    mosquitto.kill()
    service.process.terminate()
    assert service.process.wait(15) == 0


async def test_a_query_passes_a_flood_that_is_still_in_the_broker(serve, diamond, mosquitto):
    service, flood = serve(diamond, "--bus", mosquitto.url), 100_000
    lines = as_lines({"id": n, "node": "a"} for n in range(flood))
    async with Client(mosquitto.url) as client:
        # Paused, so that the whole flood is ahead of the query however fast this machine is.
        service.process.send_signal(signal.SIGSTOP)
        options = f"-h 127.0.0.1 -p {mosquitto.port} -t streamroute/positions -q 1 -l".split()
        # In parts, since MQTT has only 65,535 numbers for messages in flight.
        for part in range(0, flood, 50_000):
            batch = "".join(lines.splitlines(keepends=True)[part : part + 50_000])
            await asyncio.to_thread(
                subprocess.run, [program("mosquitto_pub"), *options], input=batch, text=True, check=True
            )
        service.process.send_signal(signal.SIGCONT)
        started = time.monotonic()
        status = await client.ask({"type": "status"})
    assert time.monotonic() - started < 6
    assert 0 < status["vehicles"] < flood


def test_a_taken_port_and_a_missing_broker_are_explained(diamond, mosquitto):
    assert f"port {mosquitto.port} is taken" in error_of(run("serve", diamond, "--port", mosquitto.port))
    nowhere = f"127.0.0.1:{reserved_port()}"
    for command in ("serve", diamond), ("ask",):
        line = error_of(run(*command, "--bus", f"mqtt://me:s3cret@{nowhere}"))
        assert f"cannot connect to mqtt://{nowhere}" in line


def test_ask_with_no_service_gives_error_replies_and_fails(mosquitto):
    result = run("ask", "--bus", mosquitto.url, "--timeout-s", 0.2, lines=[ROUTE, {"type": "route"}])
    replies = [json.loads(line) for line in result.stdout.splitlines()]
    assert [(reply["id"], reply["error"]["code"]) for reply in replies] == [
        ("q", "no_reply"),
        (None, "invalid"),
    ]
    assert result.returncode == 1
    assert "is `streamroute serve` running" in result.stderr


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, "closed pipe"])
@pytest.mark.parametrize("command", ["ask", "query"])
def test_replies_stream_and_an_early_end_is_quiet(command, ending, diamond, mosquitto):
    arguments = ("--bus", mosquitto.url) if command == "ask" else (diamond,)
    with start(command, *arguments) as process:
        print("{broken", file=process.stdin, flush=True)
        assert json.loads(process.stdout.readline())["error"]["code"] == "bad_json"
        if ending == "closed pipe":
            process.stdout.close()
            print("{broken", file=process.stdin, flush=True)
        else:
            process.send_signal(ending)
        assert process.wait(20) == (1 if ending == "closed pipe" else 128 + ending)
        assert process.stderr.read() == ""
