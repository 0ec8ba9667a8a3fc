"""A service's health and its engine's status, in Prometheus's text format."""

import functools
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

_LATENCY_BUCKETS_S = 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 20, 60
_COUNTERS = {
    "updates": ("outcome", "Updates, by what became of them."),
    "queries": ("outcome", "Queries, by what became of them."),
    "events": ("outcome", "Events of watches, by what became of them."),
    "unreadable": ("topic", "Records on Kafka that were passed over unread."),
    "unsent": ("kind", "Messages that the broker never got."),
}
_HOLDINGS = {
    "vehicles": "Vehicles that have not expired.",
    "vehicles_off_map": "Vehicles that are far from any road.",
    "watches": "Watches that this process keeps.",
    "road_changes": "Closures and added keywords.",
    "sent_speeds": "Roads updates that give speeds.",
}


class PrometheusMetrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        self._families: list[Metric] = []
        self._latency = Histogram(
            "streamroute_query_seconds",
            "The time taken to answer a query.",
            ("type", "status"),
            buckets=_LATENCY_BUCKETS_S,
            registry=self._registry,
        )
        self._series = functools.cache(self._latency.labels)
        ProcessCollector(registry=self._registry)
        self._registry.register(self)

    def time_query(self, query_type: str, status: str, seconds: float) -> None:
        self._series(query_type, status).observe(seconds)

    def render(self, health: dict[str, Any], status: dict[str, Any]) -> bytes:
        self._families = [*_of_service(health), *_of_engine(status)]
        return generate_latest(self._registry)

    def collect(self) -> list[Metric]:
        return self._families


def _of_service(health: dict[str, Any]) -> Iterator[Metric]:
    yield GaugeMetricFamily("streamroute_ready", "1 while queries are answered.", int(health["ready"]))
    if health.get("lag_s") is not None:
        yield GaugeMetricFamily(
            "streamroute_lag_seconds", "How far behind its updates it is.", health["lag_s"]
        )
    pending = GaugeMetricFamily("streamroute_pending", "Messages waiting in the process.", labels=["queue"])
    for group, (label, meaning) in _COUNTERS.items():
        counter = CounterMetricFamily(f"streamroute_{group}", meaning, labels=[label])
        for name, count in health.get(group, {}).items():
            if name == "pending":
                pending.add_metric([group], count)
            else:
                counter.add_metric([name], count)
        yield counter
    yield pending


def _of_engine(status: dict[str, Any]) -> Iterator[Metric]:
    if "now" not in status:
        return
    for name, meaning in _HOLDINGS.items():
        yield GaugeMetricFamily(f"streamroute_{name}", meaning, status[name])
    yield GaugeMetricFamily("streamroute_zones", "Zones, of all sets.", sum(status["zones"].values()))

    # A source may send one variable at several steps; Prometheus refuses a series given twice.
    issued: dict[tuple[str, str], float] = {}
    for forecast in status["forecasts"]:
        key = (forecast["source"], forecast["variable"])
        moment = _seconds(forecast["issued"])
        issued[key] = max(moment, issued.get(key, moment))
    age = GaugeMetricFamily(
        "streamroute_forecast_age_seconds", "The time since the newest issue.", labels=["source", "variable"]
    )
    for key, moment in issued.items():
        age.add_metric(key, _seconds(status["now"]) - moment)
    yield age


def _seconds(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()
