"""Customisations for what queries see: banned and closed roads, and speeds other than the map's."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.cch import Metric, customise
from streamroute.index import Network, arc_weights, times_without
from streamroute.network import AGAINST, ALONG, UNREACHABLE
from streamroute.routing.background import Background
from streamroute.routing.pivots import pivot_times

KEPT_BYTES = 256 * 2**20
_SETS_TRACKED = 64


def digest_of(array: Ints) -> bytes:
    return hashlib.sha256(array.data).digest()


class MetricCache:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._lock = threading.Lock()
        self._recent: OrderedDict[Hashable, Metric | None] = OrderedDict()
        self.background = Background()

    @cached_property
    def pivots(self) -> Ints:
        return pivot_times(self._network)

    def ready(self, banned: Flags) -> Metric | None:
        """The exact metric, if it costs nothing or this set has been asked for before."""
        key = banned.tobytes()
        if metric := self._of_the_view(banned):
            return metric
        with self._lock:
            is_repeat = key in self._recent
            if metric := self._recent.get(key):
                self._recent.move_to_end(key)
            else:
                self._remember(key, None)
        return metric or (self.exact(banned) if is_repeat else None)

    def tightest(self, banned: Flags) -> Metric:
        """The exact metric if it has been made, and otherwise the one that bans nothing."""
        return self._of_the_view(banned) or self.find(banned.tobytes()) or self._network.metrics["duration"]

    def exact(self, banned: Flags) -> Metric:
        network = self._network
        return self._of_the_view(banned) or self._customised(
            banned.tobytes(), lambda: times_without(network.roads, network.forward, banned)
        )

    def _of_the_view(self, banned: Flags) -> Metric | None:
        network = self._network
        key = banned.tobytes()
        if 1 not in key:
            return network.metrics["duration"]
        return network.fitting_metric if key == network.vehicle_rules.is_no_way_on.tobytes() else None

    def find(self, key: Hashable) -> Metric | None:
        with self._lock:
            if key in self._recent:
                self._recent.move_to_end(key)
            return self._recent.get(key)

    def bounding(self, key: Hashable, link_times: Ints) -> Metric:
        """With these for the map's times. It gives distances but no paths, in under half the memory."""
        if not (metric := self.find(key)):
            metric = customise(self._network.hierarchy, self._arc_times(link_times))
            weight = metric.weight
            metric = metric._replace(
                high=metric.high.copy(), weight=weight, low=weight[:0], parts=metric.parts[:0].copy()
            )
            with self._lock:
                self._remember(key, metric)
        return metric

    def without(self, name: str, spans: Records, link_times: Ints | None = None) -> Metric:
        """The metric of that name without the links and the turns that these spans close."""
        network = self._network
        graph = network.forward
        spans = spans[spans["place"] < network.road_count]
        rows = [spans[spans["blocks"] >> way & 1 > 0] for way in (ALONG, AGAINST)]
        link = np.concatenate([2 * own["place"] + way for way, own in enumerate(rows)])
        after = np.concatenate([own["after"] for own in rows])
        closed = np.unique((after + 1) * 2 * network.road_count + link)

        def weights() -> Ints:
            tail = np.repeat(np.arange(network.vertex_count), np.diff(graph.first_out))
            turns = (tail + 1) * 2 * network.road_count + graph.link
            own = (
                arc_weights(network.roads, graph, name) if link_times is None else self._arc_times(link_times)
            )
            return np.where(np.isin(graph.link, closed) | np.isin(turns, closed), UNREACHABLE, own)

        return self._customised(
            (name, digest_of(closed), link_times is None or digest_of(link_times)), weights
        )

    def _arc_times(self, link_times: Ints) -> Ints:
        graph = self._network.forward
        return np.minimum(
            graph.duration + (link_times - self._network.roads.link_duration)[graph.link], UNREACHABLE
        )

    def _customised(self, key: Hashable, weights: Callable[[], Ints]) -> Metric:
        if not (metric := self.find(key)):
            metric = customise(self._network.hierarchy, weights())
            with self._lock:
                self._remember(key, metric)
        return metric

    def _remember(self, key: Hashable, metric: Metric | None) -> None:
        self._recent[key] = metric
        self._recent.move_to_end(key)
        kept = {
            known: sum(array.nbytes for array in held[1:]) for known, held in self._recent.items() if held
        }
        while len(kept) > 2 and sum(kept.values()) > KEPT_BYTES:
            oldest = next(iter(kept))
            del self._recent[oldest], kept[oldest]
        if len(self._recent) > _SETS_TRACKED:
            self._recent.popitem(last=False)
