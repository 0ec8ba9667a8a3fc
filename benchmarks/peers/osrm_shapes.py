"""Records the shapes of the packaged OSRM's replies, which tests/gateway/test_osrm.py holds ours to."""

import json
import socket
import subprocess
import tempfile
from pathlib import Path

import osrm

from tests.gateway import osrm_town

_PACKAGE = Path(osrm.__file__).parent


def record(folder: Path) -> dict:
    town = osrm_town.write_town(folder / "town.osm")
    built = folder / "town.osrm"
    for tool, *arguments in (
        ("osrm-extract", "-p", _PACKAGE / "share/profiles/car.lua", town),
        ("osrm-contract", built),
    ):
        subprocess.run([_PACKAGE / "bin" / tool, *arguments], check=True, capture_output=True)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [_PACKAGE / "bin/osrm-routed", "--ip", "127.0.0.1", "--port", str(port), built]
    recorded = {}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            next(line for line in server.stdout if "waiting for requests" in line)
            for request in osrm_town.REQUESTS:
                status, reply, _ = osrm_town.get(f"http://127.0.0.1:{port}/{request}")
                shape = sorted(osrm_town.shape(reply))
                recorded[request] = {"status": status, "code": reply["code"], "shape": shape}
        finally:
            server.terminate()
    return recorded


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        text = json.dumps(record(Path(temporary)), indent=1)
    Path(osrm_town.__file__).with_name("osrm_shapes.json").write_text(text + "\n")
