"""On the embedded broker too, a restart ends the watches aloud, and their numbers go on."""

import asyncio
import os
from pathlib import Path

import pytest

from streamroute import Client
from tests.brokers import reserved_port
from tests.gateway.test_http import CLOSURE, ROUTE, call, next_event, open_url
from tests.services.messages import next_on, outsider

WATCH = {"id": "w", "type": "watch", "query": ROUTE}


def gist(event):
    return event["sequence"], event["event"], event["cause"]


@pytest.mark.parametrize("fixed", ["--port", "--http"])
def test_an_event_stream_learns_of_a_kill_and_numbers_on(start, town, fixed):
    ports = {"--port": 0, "--http": 0} | {fixed: reserved_port()}
    command = "serve", town, "--port", ports["--port"], "--http", f"127.0.0.1:{ports['--http']}"
    service = start(*command)
    call(service, "/queries", WATCH)
    call(service, "/roads", CLOSURE)
    with open_url(service, "/events/w") as stream:
        assert gist(next_event(stream)) == (1, "blocked", "roads")
    service.process.kill()
    service.process.wait()

    service = start(*command)
    with open_url(service, "/events/w", **{"Last-Event-ID": "1"}) as stream:
        assert gist(next_event(stream)) == (2, "ended", "restart")
    assert call(service, "/queries", WATCH)[1]["sequence"] == 2
    call(service, "/roads", CLOSURE)
    with open_url(service, "/events/w") as stream:
        assert gist(next_event(stream)) == (3, "blocked", "roads")
    with open_url(service, "/events/w", **{"Last-Event-ID": "1"}) as stream:
        assert [next_event(stream)["sequence"] for _ in range(2)] == [2, 3]


def test_mqtt_subscribers_of_many_watches_learn_of_a_restart(start, town):
    names = [f"w{number}" for number in range(100)]
    command = "serve", town, "--port", reserved_port(), "--http", "127.0.0.1:0"

    async def watch_all(url):
        async with Client(url) as client:
            replies = await asyncio.gather(*(client.ask(WATCH | {"id": name}) for name in names))
        return {reply["sequence"] for reply in replies}

    async def farewells(url):
        async with outsider(url, "streamroute/events/#") as other:
            heard = {}
            while len(heard) < len(names):
                event = await next_on(other, "#")
                heard[event["watch"]] = gist(event)
        return heard

    service = start(*command)
    assert asyncio.run(watch_all(service.bus)) == {0}
    service.stop()
    service = start(*command)
    assert asyncio.run(farewells(service.bus)) == dict.fromkeys(names, (1, "ended", "restart"))
    assert asyncio.run(watch_all(service.bus)) == {1}


def test_a_damaged_file_of_watches_is_named_and_the_service_goes_on(start, town):
    port = reserved_port()
    path = Path(os.environ["XDG_STATE_HOME"], "streamroute", f"watches-{port}.sqlite")
    path.parent.mkdir(parents=True)
    path.write_text("not a database" * 100)
    service = start("serve", town, "--port", port, "--http", "127.0.0.1:0")
    assert call(service, "/queries", WATCH)[1]["sequence"] == 0
    assert f"cannot use {path}" in service.log.read_text()
