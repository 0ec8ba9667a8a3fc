import os
import secrets
from contextlib import nullcontext

import pytest

from tests.brokers import certificates  # noqa: F401
from tests.kafka import brokers
from tests.services.conftest import diamond, diamond_map, pytest_pyfunc_call, serve  # noqa: F401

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
def prefix():
    """Keeps tests apart on a real cluster."""
    return f"test-{secrets.token_hex(4)}"
