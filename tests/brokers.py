"""Real brokers on free loopback ports. Import a fixture into a test module or a conftest to use it."""

import asyncio
import getpass
import os
import shutil
import signal
import socket
import subprocess
import threading
import time
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import pytest

from streamroute_services.broker import embedded_broker

SHIPPED_SETTINGS = Path(__file__).parents[1] / "services" / "mosquitto.conf"


def reserved_port():
    """A port that nothing listens on, and that the system gives to no other worker for a minute.

    A closed connection keeps it in TIME_WAIT, where only a server that asks for it by number can have it.
    """
    with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()):
        server.accept()[0].close()
        return server.getsockname()[1]


def program(name):
    found = shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if not found:
        pytest.skip(f"{name} is not installed (.ci/run names the packages)")
    return found


class Broker:
    command = ()
    variables = None

    def __init__(self, folder):
        self.port = reserved_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.log = folder / f"broker-{self.port}.log"
        self._settings = folder / f"broker-{self.port}.conf"

    def start(self):
        with self.log.open("a") as log:
            self._process = subprocess.Popen(self.command, stdout=log, stderr=log, env=self.variables)
        deadline = time.monotonic() + 50
        while self._process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.01)
        self.kill()
        pytest.fail(f"{type(self).__name__} did not start: {self.log.read_text()}")

    @property
    def pid(self):
        return self._process.pid

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def kill(self):
        self._process.kill()
        self._process.wait()


class Mosquitto(Broker):
    """Runs with the shipped settings, on a port of its own."""

    def __init__(self, folder, settings):
        super().__init__(folder)
        self.command = program("mosquitto"), "-c", self._settings
        changed = {setting.split()[0] for setting in settings}
        shipped = SHIPPED_SETTINGS.read_text().replace("listener 1883", f"listener {self.port}").splitlines()
        kept = [line for line in shipped if line.partition(" ")[0] not in changed]
        # As root it would switch to a user who cannot read the test's files.
        self._settings.write_text("\n".join([*kept, f"user {getpass.getuser()}", *settings, ""]))


class Nats(Broker):
    """It repeats an unacknowledged message after 2 s, where its default is 30 s."""

    def __init__(self, folder):
        super().__init__(folder)
        self.command = program("nats-server"), "-c", self._settings
        self._settings.write_text(
            f'server_name: test\nlisten: "127.0.0.1:{reserved_port()}"\n'
            f'jetstream {{ store_dir: "{folder}/nats" }}\n'
            f'mqtt {{ listen: "127.0.0.1:{self.port}", ack_wait: "2s" }}\n'
        )


class RabbitMq(Broker):
    """With its default of 10 messages in flight, and an Erlang port mapper that ends with it."""

    def __init__(self, folder):
        super().__init__(folder)
        # The script on the path would switch to the system's user and folders.
        self.command = (program("/usr/lib/rabbitmq/bin/rabbitmq-server"),)
        self._settings.write_text(f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{self.port}\n")
        (folder / "plugins").write_text("[rabbitmq_mqtt].")
        self.variables = os.environ | {
            "HOME": str(folder),
            "ERL_EPMD_PORT": str(reserved_port()),
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "RABBITMQ_NODENAME": f"test{self.port}@localhost",
            "RABBITMQ_DIST_PORT": str(reserved_port()),
            "RABBITMQ_CONFIG_FILE": str(self._settings),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(folder / "plugins"),
            "RABBITMQ_MNESIA_BASE": str(folder / "rabbitmq"),
            "RABBITMQ_LOG_BASE": str(folder / "rabbitmq"),
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "+S 1 -kernel inet_dist_use_interface {127,0,0,1}",
        }
        self._process_id = folder / "rabbitmq" / f"test{self.port}@localhost.pid"
        self._mapper = None

    def start(self):
        self._mapper = self._mapper or subprocess.Popen([program("epmd")], env=self.variables)
        super().start()

    def kill(self):
        with suppress(FileNotFoundError, ProcessLookupError):
            os.kill(int(self._process_id.read_text()), signal.SIGKILL)
        super().kill()
        self._mapper.kill()
        self._mapper.wait()
        self._mapper = None


@pytest.fixture
def nats(tmp_path):
    yield from _running(Nats(tmp_path))


@pytest.fixture
def other_broker(tmp_path):
    """NATS, or with STREAMROUTE_TEST_MQTT=rabbitmq, RabbitMQ. Both speak MQTT 3.1.1."""
    kind = {"nats": Nats, "rabbitmq": RabbitMq}[os.environ.get("STREAMROUTE_TEST_MQTT", "nats")]
    yield from _running(kind(tmp_path))


def _running(broker):
    broker.url += "?version=3.1.1"
    broker.start()
    yield broker
    broker.kill()


@pytest.fixture(params=["mosquitto", "other"])
def lasting_broker(request, start_mosquitto, tmp_path):
    """Each broker that keeps its sessions over a restart."""
    if request.param == "other":
        return request.getfixturevalue("other_broker")
    return start_mosquitto("persistence true", f"persistence_location {tmp_path}/")


@pytest.fixture
def start_mosquitto(tmp_path):
    """`start_mosquitto("allow_anonymous false", ...)` gives a running broker with those settings."""
    started = []

    def start(*settings):
        broker = Mosquitto(tmp_path, settings)
        broker.start()
        started.append(broker)
        return broker

    yield start
    for broker in started:
        broker.kill()


@pytest.fixture
def mosquitto(start_mosquitto):
    return start_mosquitto()


@pytest.fixture
def embedded_url():
    """The embedded broker on a thread. The URL names no version, as a user's would not."""
    loop, stack = asyncio.new_event_loop(), AsyncExitStack()
    url = loop.run_until_complete(stack.enter_async_context(embedded_broker(reserved_port())))
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    yield url.partition("?")[0]
    try:
        asyncio.run_coroutine_threadsafe(stack.aclose(), loop).result(30)
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@pytest.fixture(params=["mosquitto-5", "mosquitto-3.1.1", "embedded"])
def bus_url(request):
    """Each broker and protocol version in turn."""
    if request.param == "embedded":
        return request.getfixturevalue("embedded_url")
    return f"{request.getfixturevalue('mosquitto').url}?version={request.param.partition('-')[2]}"


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    """A folder with `ca`, `server` (for 127.0.0.1) and `client`, each as .pem and .key."""
    folder = tmp_path_factory.mktemp("certificates")
    signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE"
    for name, options in {
        "ca": "-addext keyUsage=keyCertSign",
        "server": f"{signed} -addext subjectAltName=IP:127.0.0.1",
        "client": signed,
    }.items():
        request = (
            f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} "
            f"-keyout {name}.key -out {name}.pem {options}"
        )
        subprocess.run([program("openssl"), *request.split()], cwd=folder, check=True, capture_output=True)
    return folder


def tls_settings(certificates):
    return [
        f"cafile {certificates / 'ca.pem'}",
        f"certfile {certificates / 'server.pem'}",
        f"keyfile {certificates / 'server.key'}",
    ]


def login_settings(folder, username, password):
    file = folder / "passwords"
    subprocess.run([program("mosquitto_passwd"), "-b", "-c", file, username, password], check=True)
    return ["allow_anonymous false", f"password_file {file}"]
