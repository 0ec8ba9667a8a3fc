"""What becomes of skipped tests, and the networks that every worker shares."""

import os
from collections import Counter
from pathlib import Path
from secrets import token_hex

import pytest
from filelock import FileLock
from hypothesis import settings

from tests import samples

DEMO_MAP = Path(__file__).parents[1] / "services" / "streamroute_services" / "demo_map"

# An example that waits for a core is not at fault.
settings.register_profile("untimed", deadline=None, suppress_health_check=["too_slow"])
settings.load_profile("untimed")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))


def _fail_if_skipped(report):
    """Only a machine that has no samples at all is excused, and only from the tests that read them."""
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("STREAMROUTE_FAIL_ON_SKIP"):
        reason = _skip_reason(report)
        if samples.ARE_EXPECTED or not reason.startswith(samples.ABSENT):
            report.outcome = "failed"
            report.longrepr = f"STREAMROUTE_FAIL_ON_SKIP is set, and this would be skipped: {reason}"
    return report


def _skip_reason(report):
    _, _, reason = report.longrepr
    return reason.removeprefix("Skipped: ")


def pytest_terminal_summary(terminalreporter):
    """One line for each thing that is missing."""
    reasons = map(_skip_reason, terminalreporter.stats.get("skipped", []))
    counts = Counter(samples.ADVICE if reason.startswith(samples.ABSENT) else reason for reason in reasons)
    if counts:
        terminalreporter.section("skipped (make test TESTS=-rs names each test and file)", yellow=True)
    for reason, count in counts.most_common():
        terminalreporter.line(f"{count} skipped: {reason}")


@pytest.fixture(autouse=True)
def _own_state_home(tmp_path_factory, monkeypatch):
    """The embedded broker keeps a file there."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state-home" / token_hex(8)))


@pytest.fixture(scope="session")
def build_once(tmp_path_factory):
    """`build_once(map)` gives the path of a network, which the first worker to ask builds for all."""
    from streamroute import build_network

    own_folder = tmp_path_factory.getbasetemp()
    folder = own_folder.parent if "PYTEST_XDIST_WORKER" in os.environ else own_folder

    def build(source):
        path = folder / f"{source.name}.net"
        with FileLock(f"{path}.lock"):
            if not path.exists():
                build_network(source, path)
        return path

    return build


@pytest.fixture(scope="session")
def built(build_once):
    """`built("porto.osm.pbf")` gives the network of that sample map."""
    return lambda name: build_once(samples.sample(f"data/roads/{name}"))


@pytest.fixture(scope="session")
def demo_network(build_once):
    """Real roads in degrees, for a test that needs no particular map."""
    return build_once(DEMO_MAP)
