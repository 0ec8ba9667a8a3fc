"""Metrics that bound travel times from below while speeds change (after Werner and Zeitz, 2022).

Each link gets its least time in a period that holds the trip, so a short period gives a tight bound.
On a large map the metric is customised in the background. Until then an earlier one stands in,
scaled down until it too is a lower bound.
"""

import threading
from collections import OrderedDict, deque
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Ints
from streamroute.cch import Metric
from streamroute.index import Network
from streamroute.network import UNREACHABLE
from streamroute.routing.metrics import MetricCache, digest_of
from streamroute.speeds import TravelTimes
from streamroute.weather import FOREVER

_FINEST_MS = 900_000
_COARSEST_MS = 8 * _FINEST_MS
_GRAINS = 3
_DAY_MS = 86_400_000
_ARCS_AT_ONCE = 30_000
_PERIODS_KEPT = 256
_UNFINISHED_KEPT = 4
_MODELS_KEPT = 3


class Bound(NamedTuple):
    metric: Metric
    period: tuple[int, int] = (-FOREVER, FOREVER)
    """It holds for the trips that lie within."""
    is_steady: bool = True
    """Whether no speed changes in the period."""
    is_stand_in: bool = False
    """Then a search needs many more labels."""


class _Unfinished(NamedTuple):
    weights: Ints
    stand_in: Metric


def period_for(depart: int, arrival: int) -> tuple[int, int]:
    """Rounded outwards, so that many trips share one."""
    grain = _FINEST_MS
    while arrival - depart > _GRAINS * grain:
        if grain == _COARSEST_MS:
            return depart - depart % _DAY_MS, FOREVER
        grain *= 2
    return depart - depart % grain, arrival - arrival % grain + grain - 1


class Bounds:
    """One view's. Threads may share it."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._metrics = network.shared(MetricCache)
        self._lock = threading.Lock()
        self._weighing = threading.Lock()
        self._digests: OrderedDict[Hashable, tuple[bytes, bool]] = OrderedDict()
        """Of each period's weights, with whether they are steady. Equal weights share a metric."""
        self._unfinished: OrderedDict[bytes, _Unfinished] = OrderedDict()
        self._models: deque[tuple[Ints, Metric]] = deque(maxlen=_MODELS_KEPT)

    def of(self, times: TravelTimes, banned: Flags, period: tuple[int, int]) -> Bound:
        key = times.key, banned.tobytes(), period
        if bound := self._known(key, period):
            return bound
        with self._weighing:
            return self._known(key, period) or self._weigh(key, times, banned, period)

    def _known(self, key: Hashable, period: tuple[int, int]) -> Bound | None:
        with self._lock:
            if key not in self._digests:
                return None
            self._digests.move_to_end(key)
            digest, is_steady = self._digests[key]
            unfinished = self._unfinished.get(digest)
        metric = unfinished.stand_in if unfinished else self._metrics.find(digest)
        return metric and Bound(metric, period, is_steady, bool(unfinished))

    def _weigh(self, key: Hashable, times: TravelTimes, banned: Flags, period: tuple[int, int]) -> Bound:
        network = self._network
        weights, is_steady = times.least(*period)
        weights[(weights < 0) | banned[network.roads.kind].ravel()] = UNREACHABLE
        digest = digest_of(weights)
        with self._lock:
            self._digests[key] = digest, is_steady
            if len(self._digests) > _PERIODS_KEPT:
                self._digests.popitem(last=False)
        if bound := self._known(key, period):
            return bound
        if len(network.forward.head) <= _ARCS_AT_ONCE:
            return Bound(self._metrics.bounding(digest, weights), period, is_steady)
        stand_in = self._scaled(weights)
        with self._lock:
            self._unfinished[digest] = _Unfinished(weights, stand_in)
            if len(self._unfinished) > _UNFINISHED_KEPT:
                self._unfinished.popitem(last=False)
        self._metrics.background.submit(self._finish)
        return Bound(stand_in, period, is_steady, is_stand_in=True)

    def _scaled(self, weights: Ints) -> Metric:
        """The tightest of the metrics at hand."""
        own = self._network.roads.link_duration
        with self._lock:
            models = [(np.where(own < 0, UNREACHABLE, own), self._network.metrics["duration"]), *self._models]
        is_open = weights < UNREACHABLE
        wanted = weights[is_open].astype(np.float32)
        options = []
        for link_weights, metric in models:
            held = link_weights[is_open]
            if held.max(initial=0) < UNREACHABLE:
                # Not above 1, since the turns in it take what they did.
                scale = min(1.0, float(np.min(wanted / held.clip(1), initial=1, where=held > 0)) * (1 - 1e-6))
                options.append((scale * float(held.sum()), scale, metric))
        _, scale, metric = max(options, key=lambda option: option[0])
        return metric._replace(weight=(metric.weight * scale).astype(np.int32))

    def _finish(self) -> None:
        """The newest first, since an older one may no longer be asked for."""
        with self._lock:
            if not self._unfinished:
                return
            digest, unfinished = next(reversed(self._unfinished.items()))
        metric = self._metrics.bounding(digest, unfinished.weights)
        with self._lock:
            self._models.append((unfinished.weights, metric))
            self._unfinished.pop(digest, None)
        self._metrics.background.submit(self._finish)
