"""Customisations without the roads that queries ban or find closed, so that their bounds stay exact."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.cch import Metric, customise
from streamroute.index import Network, arc_weights
from streamroute.network import AGAINST, ALONG, UNREACHABLE
from streamroute.routing.pivots import pivot_times

_KEPT_BYTES = 256 * 2**20
_SETS_TRACKED = 64


class MetricCache:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._lock = threading.Lock()
        self._recent: OrderedDict[Hashable, Metric | None] = OrderedDict()
        self._most_kept = max(2, _KEPT_BYTES // sum(array.nbytes for array in network.metrics["duration"]))

    @cached_property
    def pivots(self) -> Ints:
        return pivot_times(self._network)

    def ready(self, banned: Flags) -> Metric | None:
        """The exact metric, if it costs nothing or this set has been asked for before."""
        key = banned.tobytes()
        if 1 not in key:
            return self._network.metrics["duration"]
        with self._lock:
            is_repeat = key in self._recent
            metric = self._recent.get(key)
            self._remember(key, metric)
        return metric or (self.exact(banned) if is_repeat else None)

    def tightest(self, banned: Flags) -> Metric:
        """The exact metric if it has been made, and otherwise the one that bans nothing."""
        with self._lock:
            return self._recent.get(banned.tobytes()) or self._network.metrics["duration"]

    def exact(self, banned: Flags) -> Metric:
        network = self._network
        link = network.forward.link
        return self._customised(
            banned.tobytes(), "duration", lambda: banned[network.roads.kind[link >> 1], link & 1]
        )

    def without(self, name: str, spans: Records) -> Metric:
        """The metric of that name without the links and the turns that these spans close."""
        graph = self._network.forward
        rows = [spans[spans["blocks"] >> way & 1 > 0] for way in (ALONG, AGAINST)]
        link = np.concatenate([2 * own["place"] + way for way, own in enumerate(rows)])
        after = np.concatenate([own["after"] for own in rows])
        closed = np.unique((after + 1) * 2 * self._network.road_count + link)

        def are_closed() -> Flags:
            tail = np.repeat(np.arange(self._network.vertex_count), np.diff(graph.first_out))
            return np.isin(graph.link, closed) | np.isin(
                (tail + 1) * 2 * self._network.road_count + graph.link, closed
            )

        return self._customised((name, closed.tobytes()), name, are_closed)

    def _customised(self, key: Hashable, name: str, are_closed: Callable[[], Flags]) -> Metric:
        network = self._network
        with self._lock:
            metric = self._recent.get(key)
        if metric is None:
            weights = arc_weights(network.roads, network.forward, name)
            metric = customise(network.hierarchy, np.where(are_closed(), UNREACHABLE, weights))
        with self._lock:
            self._remember(key, metric)
        return metric

    def _remember(self, key: Hashable, metric: Metric | None) -> None:
        self._recent[key] = metric
        self._recent.move_to_end(key)
        kept = [known for known, held in self._recent.items() if held]
        if len(kept) > self._most_kept:
            del self._recent[kept[0]]
        if len(self._recent) > _SETS_TRACKED:
            self._recent.popitem(last=False)
