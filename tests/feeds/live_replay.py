"""A loopback server that plays back replies and failures."""

import json
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


def open_meteo_reply():
    """Three days from 2026-07-22, for two places in England."""
    times = [f"2026-07-{day}T{hour:02}:00" for day in (22, 23, 24) for hour in range(24)]
    places = [
        {
            "latitude": lat,
            "longitude": -1.0,
            "generationtime_ms": 1,
            "utc_offset_seconds": 0,
            "hourly_units": {"time": "iso8601", "precipitation": "mm", "wind_speed_10m": "km/h"},
            "hourly": {
                "time": times,
                "precipitation": [hour % 3 for hour in range(72)],
                "wind_speed_10m": [wind + hour / 2 for hour in range(72)],
            },
        }
        for lat, wind in [(51.5, 10), (53.0, 40)]
    ]
    return json.dumps(places).encode()


def met_norway_reply():
    steps = [
        {"time": f"2026-07-22T{hour:02}:00:00Z", "data": {"instant": {"details": {"air_temperature": hour}}}}
        for hour in range(6, 12)
    ]
    meta = {"updated_at": "2026-07-22T05:30:00Z", "units": {"air_temperature": "celsius"}}
    point = {"type": "Point", "coordinates": [-1.0, 51.5, 70]}
    reply = {"type": "Feature", "geometry": point, "properties": {"meta": meta, "timeseries": steps}}
    return json.dumps(reply).encode()


class Replay(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.scripts, self.requests = {}, []

    def play(self, prefix, *replies):
        """Each reply is a body, or a status, headers and body. The last one repeats."""
        self.scripts[prefix] = [reply if isinstance(reply, tuple) else (200, {}, reply) for reply in replies]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append((self.path, self.headers))
        script = next(
            replies for start, replies in self.server.scripts.items() if self.path.startswith(start)
        )
        status, headers, body = script.pop(0) if len(script) > 1 else script[0]
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        with suppress(ConnectionError):
            self.wfile.write(body)


@contextmanager
def replaying():
    with Replay() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
