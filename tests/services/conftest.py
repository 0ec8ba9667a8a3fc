import asyncio
import inspect
import json
import os

import pytest

from tests.brokers import (  # noqa: F401
    bus_url,
    certificates,
    embedded_url,
    lasting_broker,
    mosquitto,
    nats,
    other_broker,
    start_mosquitto,
)
from tests.services.forked import CONSTANTS
from tests.services.processes import Service

# Two ways from a to d: 120 s through b, with a toll, and 200 s through c. Nothing leads to the island.
NODES = "id,lat,lon\na,41,-8\nb,41.005,-7.99\nc,40.995,-7.99\nd,41,-7.98\nisland,41.02,-8\n"
EDGES = """from,to,duration_s,length_m,oneway,keywords
a,b,60,1000,0,toll
b,d,60,1000,0,
a,c,100,1200,0,
c,d,100,1200,0,
island,a,300,2500,1,
"""


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Run `async def` tests, and fail them for anything that the event loop would only log."""
    if not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(pyfuncitem.obj).parameters}
    unhandled = []
    with asyncio.Runner() as runner:
        runner.get_loop().set_exception_handler(lambda _, context: unhandled.append(context))
        runner.run(asyncio.wait_for(pyfuncitem.obj(**arguments), 120))
    assert not unhandled
    return True


@pytest.fixture(scope="session")
def diamond_map(tmp_path_factory):
    folder = tmp_path_factory.mktemp("diamond")
    (folder / "nodes.csv").write_text(NODES)
    (folder / "edges.csv").write_text(EDGES)
    return folder


@pytest.fixture(scope="session")
def diamond(diamond_map, tmp_path_factory):
    from streamroute import build_network
    from streamroute.engine.warmup import warm_up

    path = tmp_path_factory.mktemp("built") / "diamond.net"
    build_network(diamond_map, path)
    warm_up()
    return path


@pytest.fixture
def set_constant(monkeypatch):
    """`set_constant("module.NAME", value)` holds here, and in the commands that the test forks."""

    def set_everywhere(name, value):
        monkeypatch.setattr(name, value)
        monkeypatch.setenv(CONSTANTS, json.dumps(json.loads(os.environ.get(CONSTANTS, "{}")) | {name: value}))

    return set_everywhere


@pytest.fixture
def frequent_status(set_constant):
    set_constant("streamroute_services.runtime.service.STATUS_EVERY_S", 0.3)


@pytest.fixture
def serve(tmp_path):
    """`serve(network, "--bus", url)` gives a `streamroute serve` process that is ready."""
    started = []

    def start(*arguments, fresh=False, wait=True, **variables):
        started.append(Service(tmp_path / f"serve-{len(started)}.log", arguments, variables, fresh))
        if wait:
            started[-1].wait_until_ready()
        return started[-1]

    yield start
    for service in started:
        service.process.kill()
        service.process.wait()
        assert "Traceback" not in service.log
