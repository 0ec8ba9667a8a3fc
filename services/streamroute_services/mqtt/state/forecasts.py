"""Forecasts, each kept until newer ones of its series cover what is left of it, or its end is forgotten."""

import hashlib
from operator import itemgetter
from sqlite3 import Connection
from typing import Any

from streamroute.engine import Retention
from streamroute.messages import Forecast, encode, to_ms, validate
from streamroute_services.mqtt.state.database import keep_name
from streamroute_services.runtime import to_json


def add_forecast(database: Connection, item: dict[str, Any], now_ms: int, retention: Retention) -> None:
    forecast = validate(Forecast, item)
    empty: dict[str, Any] = {
        "variable": forecast.variable,
        "unit": forecast.unit,
        "start": 0,
        "step_s": 3600,
        "points": [],
    }
    keep_name(database, "weather", forecast.variable, empty)

    lengths = [len(point.values) for point in forecast.points or ()]
    start_ms = to_ms(forecast.start)
    step_ms = to_ms(forecast.step_s)
    steps = len(forecast.values or ()) if forecast.points is None else max(lengths, default=0)
    steps = min(steps, (now_ms + retention.forecast_window_ms - start_ms) // step_ms + 1)
    if steps <= 0:
        return
    series = _series(forecast, lengths)
    issued_ms = now_ms if forecast.issued is None else to_ms(forecast.issued)
    database.execute(
        "INSERT INTO forecasts VALUES (NULL, ?, ?, ?, ?, ?, ?)",
        (now_ms, series, issued_ms, start_ms, start_ms + steps * step_ms, to_json(item)),
    )
    _drop_superseded(database, series, now_ms - retention.forecast_past_ms)


def prune_forecasts(database: Connection, now_ms: int, retention: Retention) -> None:
    database.execute("DELETE FROM forecasts WHERE end_ms <= ?", (now_ms - retention.last_known_ms,))


def _series(forecast: Forecast, lengths: list[int]) -> bytes:
    """Equal for two forecasts if, at any time that both cover, one replaces all of the other."""
    where = forecast.model_dump(include={"source", "variable", "member", "radius_m", "grid", "sites"})
    points = [(p.at.lat, p.at.lon, p.at.x, p.at.y, p.at.node, p.radius_m) for p in forecast.points or ()]
    uneven = (forecast.start, forecast.step_s, lengths) if len(set(lengths)) > 1 else None
    return hashlib.blake2b(encode([where, points, uneven]), digest_size=16).digest()


def _drop_superseded(database: Connection, series: bytes, from_ms: int) -> None:
    newest_first = database.execute(
        "SELECT number, max(start_ms, ?), end_ms FROM forecasts WHERE series = ? "
        "ORDER BY issued_ms DESC, number DESC",
        (from_ms, series),
    ).fetchall()
    covered: list[tuple[int, int]] = []
    # The last to have ended gives the last known values, until another has begun.
    last_ended = max((row for row in newest_first if row[1] == from_ms), key=itemgetter(2), default=None)
    for number, start, end in newest_first:
        if end <= start and last_ended == (number, start, end):
            continue
        if end <= start or any(first <= start and end <= last for first, last in covered):
            database.execute("DELETE FROM forecasts WHERE number = ?", (number,))
            continue
        met = [span for span in covered if span[0] <= end and start <= span[1]]
        firsts, lasts = zip((start, end), *met, strict=True)
        covered = [span for span in covered if span not in met] + [(min(firsts), max(lasts))]
