"""Gathers evidence as fixes come, and now and then turns it into the tables that queries read."""

import hashlib
import threading
from collections import OrderedDict
from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Records
from streamroute.index import Network
from streamroute.messages import format_time, limits
from streamroute.speeds.learning.evidence import new_evidence, refill, tend
from streamroute.speeds.learning.fitting import fit_pace, fit_spread
from streamroute.speeds.learning.groups import group_links, hours_of_week
from streamroute.speeds.learning.legs import TRAIL, learn
from streamroute.speeds.learning.paths import new_path_finder
from streamroute.speeds.learning.snapshots import MARK, Snapshot, decode_snapshot, encode_snapshot
from streamroute.speeds.tables import NOTHING_LEARNED, LearnedPace, Spread

_INTERVAL_MS = 60_000
_LINKS_PER_INTERVAL = 1_000_000
_ROWS_PER_INTERVAL = 100_000
_GROWTH = 0.1


class Progress(NamedTuple):
    """How far learning had come at some moment."""

    clock_ms: int = 0
    evidence_ms: int = 0
    seconds: float = 0.0


class _Tables(NamedTuple):
    pace: LearnedPace = NOTHING_LEARNED
    spread: Spread = Spread()
    links: int = 0
    progress: Progress = Progress()


class Learner:
    """Threads may share it. Vehicles have the fleet's numbers."""

    def __init__(self, network: Network) -> None:
        self.follows_snapshots = False
        """If set, the tables change only by `adopt`, so that all who adopt the same snapshot agree."""
        self._network = network
        self._groups = group_links(network)
        self._finder = new_path_finder(network)
        self._evidence = new_evidence(len(network.roads.link_tail))
        self._totals = self._evidence.totals[0]
        self._trails = np.zeros(0, TRAIL)
        self._marks: OrderedDict[int, int] = OrderedDict()  # of the vehicles that have no trail
        self._lock = threading.Lock()
        self._fitting = threading.Lock()
        self._tables = _Tables()
        self._saved = Progress()

    def pace(self, now_ms: int) -> LearnedPace:
        """The same object until the tables are renewed. It holds its own fading, so it suits any time."""
        return self._tables.pace

    def spread(self) -> Spread:
        return self._tables.spread

    def summary(self) -> dict[str, Any]:
        tables = self._tables
        return {
            "links": tables.links,
            "until": format_time(tables.progress.evidence_ms) if tables.links else None,
            "spread": tables.spread._asdict(),
        }

    def add_vehicle(self, number: int, vehicle_id: str) -> None:
        key = int.from_bytes(hashlib.blake2b(vehicle_id.encode(), digest_size=8).digest())
        with self._lock:
            if number >= len(self._trails):
                self._trails = np.append(self._trails, np.zeros(number // 2 + 64, TRAIL))
            trail = self._trails[number]
            trail["key"] = key
            trail["time"] = self._marks.pop(key, 0)

    def remove_vehicles(self, numbers: list[int]) -> None:
        with self._lock:
            self._marks.update(self._trails[numbers][["key", "time"]].tolist())
            self._trails[numbers] = 0
            while len(self._marks) > limits.TRACKED_VEHICLES:
                self._marks.popitem(last=False)

    def observe(self, fixes: Records, latest_ms: int) -> None:
        """Take matched fixes. Those after `latest_ms` come from a clock that cannot be trusted."""
        hours = hours_of_week(fixes["time"].clip(0, latest_ms), self._network.time_zone)
        hours[fixes["time"] > latest_ms] = -1
        with self._lock:
            learn(self._finder, self._evidence, self._groups.link_class, self._trails, fixes, hours)
            tend(self._evidence)

    def refresh(self, now_ms: int) -> None:
        """Renew the tables if that is due. Only a leap in the evidence is worth a wait for the lock."""
        since = self._tables.progress
        if self.follows_snapshots or not self._is_due(since, now_ms):
            return
        if self._fitting.acquire(blocking=self._has_leapt(since, now_ms)):
            try:
                if self._is_due(self._tables.progress, now_ms):
                    self._fit(self._copy(now_ms, with_marks=False))
            finally:
                self._fitting.release()

    def take_snapshot(self, now_ms: int, *, only_if_due: bool) -> bytes | None:
        """None if there is too little that is new since the last one."""
        has_news = self._totals["seconds"] != self._saved.seconds
        if not (self._is_due(self._saved, now_ms) if only_if_due else has_news):
            return None
        snapshot = self._copy(now_ms, with_marks=True)
        self._saved = _progress(snapshot)
        return encode_snapshot(snapshot, self._network, self._groups.link_class)

    def restore(self, payload: bytes) -> None:
        """Go on from a snapshot, before any fix has come."""
        snapshot = decode_snapshot(payload, self._network, self._groups.link_class)
        with self._lock:
            self._evidence.totals[:] = snapshot.totals
            refill(self._evidence, snapshot.rows)
            self._marks = OrderedDict(snapshot.marks.tolist())
        self._saved = _progress(snapshot)

    def adopt(self, payload: bytes) -> None:
        """Answer from a snapshot. The evidence stays as it is."""
        self._fit(decode_snapshot(payload, self._network, self._groups.link_class))

    def _is_due(self, since: Progress, now_ms: int) -> bool:
        if self._totals["seconds"] == since.seconds:
            return False
        return abs(now_ms - since.clock_ms) >= self._interval_ms or self._has_leapt(since, now_ms)

    def _has_leapt(self, since: Progress, now_ms: int) -> bool:
        """Whether the evidence has grown fast, or has outrun the clock as recorded fixes do."""
        totals = self._totals
        gained_ms = totals["time"] - since.evidence_ms - (now_ms - since.clock_ms)
        grown_s = totals["seconds"] - since.seconds
        return bool(gained_ms >= self._interval_ms or grown_s >= _GROWTH * totals["recent_seconds"])

    @property
    def _interval_ms(self) -> float:
        """It grows with the work of one renewal, which so takes a bounded share of the time."""
        links = len(self._groups.link_class)
        return _INTERVAL_MS * max(1, links / _LINKS_PER_INTERVAL, self._totals["rows"] / _ROWS_PER_INTERVAL)

    def _copy(self, now_ms: int, *, with_marks: bool) -> Snapshot:
        marks = np.empty(0, MARK)
        with self._lock:
            if with_marks:
                present = self._trails[["key", "time"]][self._trails["time"] > 0].astype(MARK)
                marks = np.append(np.fromiter(self._marks.items(), MARK), present)
            return Snapshot(now_ms, self._evidence.totals.copy(), self._evidence.used.copy(), marks)

    def _fit(self, snapshot: Snapshot) -> None:
        totals = snapshot.totals[0]
        pace = fit_pace(totals, snapshot.rows, self._network, self._groups, snapshot.time_ms)
        self._tables = _Tables(pace, fit_spread(totals), len(snapshot.rows), _progress(snapshot))


def _progress(snapshot: Snapshot) -> Progress:
    return Progress(snapshot.time_ms, int(snapshot.totals["time"][0]), float(snapshot.totals["seconds"][0]))
