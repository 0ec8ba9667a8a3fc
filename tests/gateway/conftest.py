import re
import shutil
import time
from random import Random

import pytest

from tests.core.worlds import grid_town
from tests.services.conftest import set_constant  # noqa: F401
from tests.services.processes import start_logged

MARKUP = "<img src=x onerror=window.hacked=1>"


class Running:
    """A `streamroute` process, with the addresses that it announced."""

    def __init__(self, log, *arguments, fresh):
        self.log = log
        self.process = start_logged(log, *arguments, fresh=fresh)
        while "ready" not in log.read_text():
            assert self.process.poll() is None, log.read_text()
            time.sleep(0.02)
        self.url, self.bus = (
            re.search(rf"{scheme}://127.0.0.1:\d+", log.read_text())[0] for scheme in ("http", "mqtt")
        )

    def stop(self):
        self.process.terminate()
        self.process.wait(20)


@pytest.fixture
def start(tmp_path):
    started = []

    def run(*arguments, fresh=False):
        started.append(Running(tmp_path / f"{len(started)}.log", *arguments, fresh=fresh))
        return started[-1]

    yield run
    for running in started:
        running.stop()
        assert "Traceback" not in running.log.read_text()


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    """A grid 2.4 km wide, on which every street's name is markup."""
    from streamroute import build_network

    folder = tmp_path_factory.mktemp("town")
    grid_town(Random(0), 25).build(folder)
    header, *rows = (folder / "edges.csv").read_text().splitlines()
    (folder / "edges.csv").write_text("\n".join([f"{header},name", *(f"{row},{MARKUP}" for row in rows)]))
    build_network(folder, folder / "net")
    return folder / "net"


@pytest.fixture
def service(start, town):
    return start("serve", town, "--port", 0, "--http", "127.0.0.1:0")


@pytest.fixture(scope="module")
def browser():
    """Playwright keeps an event loop running in this thread, so it must not outlive its module."""
    from playwright.sync_api import sync_playwright

    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("Chromium is not installed (apt install chromium)")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu"])
