import os
import secrets
from contextlib import nullcontext

import pytest

from tests.brokers import certificates  # noqa: F401
from tests.kafka import brokers
from tests.services.conftest import (  # noqa: F401
    diamond,
    diamond_map,
    frequent_status,
    pytest_pyfunc_call,
    serve,
    set_constant,
)

CHOSEN = os.environ.get("STREAMROUTE_TEST_KAFKA")
"""`tansu`, or the URL of a cluster. It takes the place of each test's own broker."""


def _chosen_or(usual):
    if CHOSEN == "tansu":
        return brokers.tansu()
    return nullcontext(CHOSEN) if CHOSEN else usual


@pytest.fixture
def noida_url(tmp_path):
    with _chosen_or(brokers.noida(tmp_path / "noida")) as url:
        yield url


@pytest.fixture
def mock_url():
    with _chosen_or(brokers.mock_cluster()) as url:
        yield url


@pytest.fixture
def tansu_url():
    with _chosen_or(brokers.tansu()) as url:
        yield url


@pytest.fixture(params=["noida_url"] if CHOSEN else ["noida_url", "mock_url"])
def kafka_url(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def behind(tmp_path):
    """For a gate to stand in front of, so never a real cluster."""
    with brokers.tansu() if CHOSEN == "tansu" else brokers.noida(tmp_path / "noida") as url:
        yield url


@pytest.fixture
def short_sessions(set_constant):  # noqa: F811
    """The stand-ins wait out a session at each rebalance. Kafka itself allows none this short."""
    if CHOSEN in (None, "tansu"):
        for name, value in ("_SESSION_MS", 3_000), ("_HEARTBEAT_MS", 300), ("_LEASE_S", 0.5):
            set_constant(f"streamroute_services.kafka.group_member.{name}", value)


@pytest.fixture
def prefix():
    """Keeps tests apart on a real cluster."""
    return f"test-{secrets.token_hex(4)}"
