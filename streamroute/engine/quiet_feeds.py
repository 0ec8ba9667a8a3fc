"""Tells which forecasts have stopped being renewed, or never came. The world's lock guards `note`."""

from typing import NamedTuple

from streamroute.messages import Forecast, Query, Reply, brief, format_time, limits, to_ms
from streamroute.weather import Forecasts

_HOUR_MS = 3_600_000
_GAPS_KEPT = 8
_GAPS_NEEDED = 2
_GAPS_MISSED = 3
_SHORTEST_GAP_MS = 60_000  # what comes faster is one delivery, such as a folder of old issues
_MOST_SOURCES = 16 * limits.FORECAST_LAYERS
_NO_WIND = (
    "no forecast of wind_speed or wind_gust has been sent, so the vehicle's wind limits were not checked; "
    'give "weather": [] if none are wanted'
)


class _Feed(NamedTuple):
    issued_ms: int
    arrived_ms: int
    gaps_ms: tuple[int, ...]
    """Between the arrivals of its last issues."""
    quiet_ms: int
    """From when it counts as quiet."""


class QuietFeeds:
    def __init__(self, forecasts: Forecasts) -> None:
        self.stale_ms = 18 * _HOUR_MS
        self.is_live = True
        """Recorded data may be of any age when it comes, so it ages from its arrival."""
        self._forecasts = forecasts
        self._feeds: dict[str, dict[str, _Feed]] = {}
        """By variable and source. The inner ones are replaced, never changed, so reading needs no lock."""

    def note(self, forecast: Forecast, now_ms: int) -> None:
        feeds = self._feeds.get(forecast.variable, {})
        issued_ms = now_ms if forecast.issued is None else to_ms(forecast.issued)
        held = feeds.get(forecast.source)
        if held and issued_ms <= held.issued_ms:
            return
        gaps = held.gaps_ms if held else ()
        # With no `issued`, the parts of one issue cannot be told from several issues.
        if held and forecast.issued is not None and now_ms - held.arrived_ms >= _SHORTEST_GAP_MS:
            gaps = (*gaps, now_ms - held.arrived_ms)[-_GAPS_KEPT:]
        quiet_ms = (issued_ms if self.is_live else max(issued_ms, now_ms)) + self.stale_ms
        if len(gaps) >= _GAPS_NEEDED:
            quiet_ms = min(quiet_ms, now_ms + max(_GAPS_MISSED * max(gaps), _HOUR_MS))
        others = [entry for entry in feeds.items() if entry[0] != forecast.source][-_MOST_SOURCES:]
        feed = _Feed(issued_ms, now_ms, gaps, quiet_ms)
        self._feeds[forecast.variable] = dict([*others, (forecast.source, feed)])

    def with_missing_wind(self, reply: Reply) -> Reply:
        """Whoever sends weather expects a type's limits to hold, and may have misnamed the wind."""
        if not (self._feeds and "assumed" in reply and reply["assumed"].get("weather") == []):
            return reply
        return reply | {"warnings": list(dict.fromkeys([*reply.get("warnings", ()), _NO_WIND]))}

    def suspects(self, query: Query, now_ms: int) -> list[tuple[str, str, int]]:
        """The variable, source and newest issue of each quiet feed that the query reads."""
        if not self._feeds:
            return []
        fields = vars(query)
        variables = {rule.variable for name in ("weather", "slowdowns") for rule in fields.get(name) or ()}
        if fields.get("variable"):
            variables.add(fields["variable"])
        return [
            (variable, source, feed.issued_ms)
            for variable in sorted(variables)
            for source, feed in self._feeds.get(variable, {}).items()
            if feed.quiet_ms < now_ms
        ]

    def warned(self, reply: Reply, query: Query, now_ms: int) -> Reply:
        """Needs the world's lock. A forecast that has run out is relied on only by a query that persists."""
        persists = getattr(query, "unknown", None) == "persist"
        warnings = [
            f"the feed of {brief(variable)} from {brief(source)} has gone quiet: its newest forecast was "
            f"issued {(now_ms - issued_ms) / _HOUR_MS:.1f} hours ago, at {format_time(issued_ms)}"
            for variable, source, issued_ms in self.suspects(query, now_ms)
            if any(
                layer.source == source and (persists or len(layer.sites))
                for layer in self._forecasts.layers(variable, None)
            )
        ]
        return reply | {"warnings": [*reply.get("warnings", ()), *warnings]} if warnings else reply
