"""One function for each transcript. The recording and the replay both see a release's files through them."""

import asyncio
import json
import shutil

from tests.kafka.brokers import noida
from tests.release import bus, command, library


def grid(release, scratch, given):
    return library.run_engine(release / "grid.net", given)


def town(release, scratch, given):
    return library.run_engine(release / "town.net", given)


def api(release, scratch, given):
    return library.signatures() | {"calls": library.calls(release, scratch)}


def commands(release, scratch, given):
    runs = {line: command.run_line(line, release=release, scratch=scratch) for line in given}
    return command.flags() | runs


def serve(release, scratch, now, *options):
    return command.Service(scratch / "serve.log", release / "town.net", "--now", now, *options)


def state(release, scratch, given):
    folder = shutil.copytree(release / "state", scratch / "state")
    port, http_port = bus.free_ports(2)
    options = "--state", folder, "--port", port, "--http", f"127.0.0.1:{http_port}"
    with serve(release, scratch, given["now"], *options) as service:
        service.wait_until_ready()
        seen = {
            "steps": asyncio.run(bus.over_mqtt(port, given["steps"])),
            "watch": asyncio.run(bus.client_watch(port, *given["watch"])),
            "topics": asyncio.run(bus.mqtt_topics(port, given["topics"])),
            "http": asyncio.run(bus.over_http(http_port, given["http"])),
        }
        url = f"mqtt://127.0.0.1:{port}"
        return seen | {line: command.run_line(line, release=release, url=url) for line in given["commands"]}


def kafka(release, scratch, given):
    records = [json.loads(line) for line in (release / "kafka.jsonl").read_text().splitlines()]
    with noida(scratch / "broker") as url:
        asyncio.run(bus.create_topics(url, given["topics"]))
        asyncio.run(bus.write_records(url, records))
        with serve(release, scratch, given["now"], "--bus", url) as service:
            service.wait_until_ready()
            return {
                "steps": asyncio.run(bus.over_kafka(url, given["steps"])),
                "topics": asyncio.run(bus.kafka_topics(url)),
            }


SURFACES = {surface.__name__: surface for surface in (grid, town, api, commands, state, kafka)}
