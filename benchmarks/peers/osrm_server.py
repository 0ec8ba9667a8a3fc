"""OSRM's own HTTP server, on loopback, with the map that `osrm_router` builds."""

import contextlib
import importlib.util
import os
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import ROOT
from tests.brokers import reserved_port
from tests.kafka.brokers import listening


def package() -> Path | None:
    """Its programs need no Python, so the package may be another environment's."""
    if named := os.environ.get("OSRM_PACKAGE"):
        return Path(named)
    found = importlib.util.find_spec("osrm")
    return Path(found.origin).parent if found else None


@contextlib.contextmanager
def running(extract: Path) -> Iterator[tuple[int, int]]:
    """Gives its port and its process id. It has a thread for each core, and logs no requests."""
    built = ROOT / "build" / "osrm" / extract.name.partition(".")[0] / "map.osrm"
    if not built.with_suffix(".osrm.hsgr").exists():
        raise SystemExit(f"OSRM's map is not in {built.parent}; `make bench` builds it")
    port = reserved_port()
    options = "--ip", "127.0.0.1", "--port", str(port), "--verbosity", "WARNING"
    with listening(port, package() / "bin/osrm-routed", built, *options) as process:
        yield port, process.pid
