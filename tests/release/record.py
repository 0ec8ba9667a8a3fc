"""Pins the release that is imported, in a new folder named after its version. See README.md."""

import asyncio
import json
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from tests.kafka.brokers import noida
from tests.release import bus, command, library, scenario
from tests.release.surfaces import SURFACES, serve

HERE = Path(__file__).parent


def write_state(release, scratch):
    [port] = bus.free_ports(1)
    with serve(release, scratch, scenario.NOW, "--state", release / "state", "--port", port) as service:
        service.wait_until_ready()
        asyncio.run(bus.over_mqtt(port, scenario.before_the_crash()))
    # The write-ahead log is many times the size of what it holds. Closing folds it into the file.
    with closing(sqlite3.connect(release / "state" / "state.sqlite")) as database:
        database.execute("PRAGMA wal_checkpoint")


def write_kafka_records(release, scratch):
    """Return the topics that the records need."""
    with noida(scratch / "broker") as url, serve(release, scratch, scenario.NOW, "--bus", url) as service:
        service.wait_until_ready()
        asyncio.run(bus.over_kafka(url, scenario.before_the_crash()))
        records = asyncio.run(bus.read_records(url, ["weather", "zones", "roads", "tracks", "watches"]))
        # Only the inner topics' records of these are kept, as if the service had died holding them.
        done = asyncio.run(bus.read_records(url, ["fixes", "watch-requests"]))
        asyncio.run(bus.over_kafka(url, scenario.in_flight()))
        passed_on = asyncio.run(bus.read_records(url, ["fixes", "watch-requests"]))
        records += [record for record in passed_on if record not in done]
        topics = asyncio.run(bus.kafka_topics(url))
    write_lines(release / "kafka.jsonl", records)
    return {record["topic"]: topics[record["topic"]] for record in records}


def write_lines(path, items):
    path.write_text("".join(f"{json.dumps(item)}\n" for item in items))


def in_rows(value, depth=3):
    """JSON with about one message a line."""
    text = json.dumps(value, separators=(",", ":"))
    if depth == 0 or len(text) < 200:
        return text
    if isinstance(value, list):
        return "[\n" + ",\n".join(in_rows(item, 0) for item in value) + "\n]"
    rows = (f"{json.dumps(name)}:{in_rows(item, depth - 1)}" for name, item in value.items())
    return "{\n" + ",\n".join(rows) + "\n}"


def main():
    release = HERE / command.PROJECT["version"]
    release.mkdir()
    shutil.copytree(HERE / "maps", release / "maps")
    for name, items in scenario.files().items():
        write_lines(release / name, items)
    for name in library.BUILDS:
        library.build(release, name, release)
    with tempfile.TemporaryDirectory() as scratch:
        write_state(release, Path(scratch))
        topics = write_kafka_records(release, Path(scratch))
    for name, given in scenario.transcripts(topics).items():
        with tempfile.TemporaryDirectory() as scratch:
            seen = SURFACES[name](release, Path(scratch), given)
        (release / f"{name}.json").write_text(in_rows({"given": given, "seen": seen}) + "\n")
    print(f"recorded {command.CHECKOUT} in {release}")
