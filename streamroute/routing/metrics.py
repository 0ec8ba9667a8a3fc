"""Customisations without the roads that queries ban or find closed, so that their bounds stay exact."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from functools import cached_property

import numpy as np

from streamroute.arrays import Flags, Ints
from streamroute.cch import Metric, customise
from streamroute.index import Network, link_weights
from streamroute.network import UNREACHABLE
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
        graph = self._network.forward
        is_banned = banned[self._network.roads.kind[graph.link >> 1]]
        metric = customise(self._network.hierarchy, np.where(is_banned, UNREACHABLE, graph.duration))
        with self._lock:
            self._remember(banned.tobytes(), metric)
        return metric

    def without_links(self, name: str, links: Ints) -> Metric:
        """The metric of that name with some links closed. They must be sorted and distinct."""
        network = self._network
        if not len(links):
            return network.metrics[name]
        key = name, links.tobytes()
        with self._lock:
            metric = self._recent.get(key)
        if metric is None:
            weights = link_weights(network.roads, name).copy()
            weights[links] = UNREACHABLE
            metric = customise(network.hierarchy, weights[network.forward.link])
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
