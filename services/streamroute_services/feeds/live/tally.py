"""Counts what a feed has sent, and sets it against the service's forecast window."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from streamroute.messages import UpdateKind, format_time, limits, parse_time, to_ms
from streamroute_services.feeds import closures
from streamroute_services.feeds.request import Update
from streamroute_services.feeds.segment_speeds import ID_PREFIX


@dataclass
class _ForecastSpan:
    start_s: float = math.inf
    end_s: float = -math.inf
    values: int = 0
    members: set[str] = field(default_factory=set)


@dataclass
class Tally:
    messages: int = 0
    size_bytes: int = 0
    positions: int = 0
    ids: set[str] = field(default_factory=set)
    """Of the vehicles, zones or roads updates, by which a refusal is known for ours."""
    others: Counter[str] = field(default_factory=Counter)
    segments: int = 0
    refused_segments: int = 0
    closures: set[str] = field(default_factory=set)
    unmatched_closures: set[str] = field(default_factory=set)
    forecasts: dict[tuple[str, str], _ForecastSpan] = field(default_factory=dict)
    """By source and variable."""

    def add(self, kind: UpdateKind, update: Update) -> None:
        if kind == "weather":
            self._add_forecast(update)
            return
        if kind == "roads" and update["id"].startswith(ID_PREFIX):
            self.segments += 1
            return
        if len(self.ids) < max(limits.VEHICLES, limits.ZONES):
            self.ids.add(update["id"])
        if kind == "positions":
            self.positions += 1
        else:
            self.others[f"{kind} update"] += 1
            if update["id"].startswith(closures.ID_PREFIX) and not update.get("delete"):
                self.closures.add(closures.event_of(update["id"]))

    def _add_forecast(self, forecast: Update) -> None:
        if "points" in forecast:
            lengths = [len(point["values"]) for point in forecast["points"]]
            steps = max(lengths, default=0)
            values = sum(lengths)
        else:
            steps = len(forecast["values"])
            values = sum(map(len, forecast["values"]))
        start_s = parse_time(forecast["start"])
        key = forecast.get("source", "default"), forecast["variable"]
        sent = self.forecasts.setdefault(key, _ForecastSpan())
        sent.start_s = min(sent.start_s, start_s)
        sent.end_s = max(sent.end_s, min(start_s + steps * forecast["step_s"], limits.LATEST_TIME_S))
        sent.values += values
        if "member" in forecast:
            sent.members.add(forecast["member"])

    def summary(self) -> Iterator[str]:
        for (source, variable), sent in self.forecasts.items():
            members = f" of {_counted(len(sent.members), 'member')}" if sent.members else ""
            span = _span(sent.start_s, sent.end_s)
            yield f"{variable} from {source}: {_counted(sent.values, 'value')}{members}, {span}"
        if self.positions:
            yield f"{_counted(self.positions, 'position')} of {_counted(len(self.ids), 'vehicle')}"
        if self.segments:
            yield _counted(self.segments, "segment")
        for noun, count in self.others.items():
            yield _counted(count, noun)
        yield f"sent {_counted(self.messages, 'message')}, {self.size_bytes / 1000:,.1f} kB"

    def outside_window(self, now_s: float, hours: float) -> tuple[str, bool] | None:
        """What to tell the user if the window does not hold every forecast, and whether it holds none."""
        if not self.forecasts:
            return None
        end_of_window_s = now_s + hours * 3600
        start_s = min(sent.start_s for sent in self.forecasts.values())
        end_s = max(sent.end_s for sent in self.forecasts.values())
        window = f"the service's forecast window, {_span(math.floor(now_s), math.floor(end_of_window_s))}"
        if end_s <= now_s or start_s >= end_of_window_s:
            advice = f"for recorded data, start the service with --now {format_time(to_ms(start_s))}"
            return f"the forecasts run from {_span(start_s, end_s)}, wholly outside {window}; {advice}", True
        if end_s > end_of_window_s:
            return f"values after the end of {window}, are dropped", False
        return None


def _span(start_s: float, end_s: float) -> str:
    return f"{format_time(to_ms(start_s))} to {format_time(to_ms(end_s))}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
