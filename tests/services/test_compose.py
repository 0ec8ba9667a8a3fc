"""Runs the commands of compose.yaml as plain processes: volumes become folders, and hosts loopback."""

import getpass
import json
import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest
import yaml

from streamroute_services.cli.app import command_line
from tests.brokers import program, reserved_port
from tests.kafka.brokers import noida
from tests.services.forked import Forked
from tests.services.probes import eventually, get, samples_in
from tests.services.processes import COMMAND, as_lines, replies_of, run

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "compose.yaml").read_text())
SERVICES = COMPOSE["services"]
DOCKERFILE = (ROOT / "services" / "Dockerfile").read_text()
VAN = {"id": "van", "lat": -29.9533, "lon": -71.3395}
NEAREST = {"id": "n", "type": "nearest", "to": {"lat": -29.9027, "lon": -71.2519}}


class Container:
    def __init__(self, name, folder, ports):
        self._service, self._folder = SERVICES[name], folder
        self.metrics_port = reserved_port()
        self._log = folder / f"{name}-{self.metrics_port}.log"
        self._local = {
            "0.0.0.0": "127.0.0.1",
            "//mosquitto:": "//127.0.0.1:",
            "//kafka:": "//127.0.0.1:",
            "$$": "$",
        }
        self._local |= ports | {"9464": self.metrics_port}
        self._local |= dict(map(self._mount, self._service["volumes"]))
        variables = {
            name: self._localised(text) for name, text in self._service.get("environment", {}).items()
        }
        path = os.pathsep.join([str(COMMAND.parent), os.environ["PATH"], "/usr/sbin"])
        self._environment = os.environ | variables | {"PATH": path, "TMPDIR": str(folder)}

    def start(self, *, fresh=False):
        """The image's command is forked, unless it must be `fresh`."""
        entrypoint = (
            json.loads(re.search("^ENTRYPOINT (.*)", DOCKERFILE, re.M)[1]) if "build" in self._service else []
        )
        if entrypoint == ["streamroute"] and not fresh:
            arguments = list(map(self._localised, self._service["command"]))
            self.process = Forked(arguments, self._environment, self._log, self._log)
            return
        with self._log.open("a") as log:
            self.process = self._spawn(entrypoint + self._service["command"], log)

    def wait_until_up(self):
        if "healthcheck" in self._service:
            # The check starts an interpreter, which is too dear to do ten times a second.
            if "build" in self._service:
                eventually(lambda: self._is_running() and "ready on" in self._log.read_text())
            eventually(self._is_healthy, self._log.read_text)
        else:
            assert self.process.wait(240) == 0, self._log.read_text()

    def records(self):
        return [json.loads(line) for line in self._log.read_text().splitlines()]

    def _is_running(self):
        assert self.process.poll() is None, self._log.read_text()
        return True

    def _is_healthy(self):
        assert self._is_running()
        return self._spawn(self._service["healthcheck"]["test"][1:], subprocess.DEVNULL).wait(30) == 0

    def _spawn(self, words, output):
        return subprocess.Popen(
            list(map(self._localised, words)), env=self._environment, stdout=output, stderr=output
        )

    def _localised(self, text):
        # The volume /map is not the file /network/map.net.
        names = "|".join(map(re.escape, self._local))
        return re.sub(f"(?:{names})(?![.])", lambda found: str(self._local[found[0]]), text)

    def _mount(self, volume):
        source, target = re.sub(r"\$\{\w+:-(.*)\}", r"\1", volume).split(":")[:2]
        local = self._folder / Path(source).name
        if source in COMPOSE["volumes"]:
            local.mkdir(exist_ok=True)
        elif local.suffix == ".conf":
            # As root, Mosquitto would switch to a user who cannot write to the test's folder.
            local.write_text(f"{(ROOT / source).read_text()}user {getpass.getuser()}\n")
        else:
            local = ROOT / source
        return target, local


@pytest.fixture(scope="module")
def volumes(diamond, tmp_path_factory):
    """With the network built. `diamond` has compiled the kernels, as building the image does."""
    folder = tmp_path_factory.mktemp("volumes")
    builder = Container("build-network", folder, {})
    builder.start(fresh=True)
    builder.wait_until_up()
    return folder


@pytest.fixture
def up(volumes):
    started = []

    def start(ports, *names, fresh=False):
        containers = [Container(name, volumes, ports) for name in names]
        for container in containers:
            container.start(fresh=fresh)
            started.append(container)
        for container in containers:
            container.wait_until_up()
        return containers

    yield start
    for container in started:
        container.process.kill()
        container.process.wait()


@pytest.fixture
def kafka_url(tmp_path):
    with noida(tmp_path / "kafka") as url:
        yield url


def feed_the_van(url, folder):
    (folder / "van.jsonl").write_text(as_lines([VAN]))
    fed = run("feed", "positions", folder / "van.jsonl", "--bus", url)
    assert fed.returncode == 0, fed.stderr


def nearest_ids(url, times=1):
    replies = replies_of(run("ask", "--bus", url, lines=[NEAREST] * times))
    return [found["id"] for reply in replies for found in reply["vehicles"]]


def test_the_default_services_answer_and_keep_their_state_through_down_and_up(up, volumes, tmp_path):
    program("mosquitto")
    ports = {"1883": reserved_port()}
    url = f"mqtt://127.0.0.1:{ports['1883']}"
    [broker], [service] = up(ports, "mosquitto"), up(ports, "streamroute", fresh=True)
    feed_the_van(url, tmp_path)
    assert nearest_ids(url) == ["van"]
    for container in service, broker:
        container.process.terminate()
        assert container.process.wait(30) == 0
    assert service.records()[-1]["message"] == "stopped"
    assert (volumes / "mosquitto" / "mosquitto.db").exists()
    up(ports, "build-network", "mosquitto")
    up(ports, "streamroute")
    assert nearest_ids(url) == ["van"]


def test_the_kafka_profile_answers_with_two_routers(up, kafka_url, tmp_path):
    _, *routers = up({"19092": kafka_url.rpartition(":")[2]}, "tracker", "router", "router")
    feed_the_van(kafka_url, tmp_path)
    eventually(lambda: all(samples_in(get(one.metrics_port, "/metrics")[1])["vehicles",] for one in routers))
    assert nearest_ids(kafka_url, 8) == ["van"] * 8


def test_ports_are_on_loopback_and_what_runs_on_is_checked():
    for name, service in SERVICES.items():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ())), name
        assert ("healthcheck" in service) == ("restart" in service), name
    scalable = [SERVICES[name] for name in ("tracker", "router")]
    assert all(port.split(":")[1] == "" for service in scalable for port in service["ports"])
    assert {name for name, service in SERVICES.items() if "profiles" in service} == {
        "kafka",
        "tracker",
        "router",
    }


def test_the_image_is_not_root_and_owns_its_volumes():
    _, user, as_that_user = re.split(r"^USER (\d+)$", DOCKERFILE, flags=re.M)
    assert int(user) > 0
    assert shlex.split(re.search("^RUN (.*)", as_that_user, re.M)[1])[1] in command_line().commands
    mounts = [
        volume.split(":")
        for service in SERVICES.values()
        if "build" in service
        for volume in service["volumes"]
    ]
    owned = re.search("install -d (.*)", DOCKERFILE)[1].split()
    assert {mount[1] for mount in mounts if mount[0] in COMPOSE["volumes"]} <= set(owned)
