"""Applies `roads` updates. Closures, keywords and speeds share their ids.

All the work is done outside the world's lock, which is taken only to put the results in force together.
"""

import threading
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager

from streamroute.errors import InputError
from streamroute.index import Network
from streamroute.messages import RoadsUpdate
from streamroute.speeds import SentSpeedStore
from streamroute.zones import RoadChanges, Selector, issue_of

_CLOSURES_AT_ONCE = 1_000  # queries wait for this many
_UPDATES_AT_ONCE = 20_000
_WAYS_NAMED = 10

PARTLY_APPLIED = "partly_applied"
"""The code of the one notice whose update is in force."""

Checked = list[tuple[int, RoadsUpdate]]
"""Updates, each with its place in its message."""


class RoadUpdater:
    def __init__(
        self,
        network: Network,
        changes: RoadChanges,
        speeds: SentSpeedStore,
        lock: AbstractContextManager[object],
    ) -> None:
        self._selector = Selector(network)
        self._changes = changes
        self._speeds = speeds
        self._world_lock = lock
        self._writing = threading.Lock()

    def apply(
        self,
        batches: Iterable[Checked],
        now_ms: int,
        refuse: Callable[[int, Exception], None],
        on_change: Callable[[], None],
    ) -> None:
        """`on_change` is called under the world's lock."""
        with self._writing:
            waiting = 0
            for batch in batches:
                if waiting >= _UPDATES_AT_ONCE or self._changes.staged >= _CLOSURES_AT_ONCE:
                    self._commit(on_change)
                    waiting = 0
                self._stage(batch, now_ms, refuse)
                waiting += len(batch)
            self._commit(on_change)

    def forget_before(self, time_ms: int) -> None:
        """Every query comes by here, so it leaves this to a later one rather than wait for an update."""
        if self._speeds.next_end <= time_ms and self._writing.acquire(blocking=False):
            try:
                self._speeds.forget_before(time_ms)
                self._speeds.publish(self._speeds.prepare())
            finally:
                self._writing.release()

    def _stage(self, batch: Checked, now_ms: int, refuse: Callable[[int, Exception], None]) -> None:
        changes = self._changes
        speeds = self._speeds
        updates = [update for _, update in batch]
        has_speeds = [update.has_speeds for update in updates]
        is_wanted = [has or update.is_obstacle for has, update in zip(has_speeds, updates, strict=True)]
        try:
            selection = self._selector.select(updates, is_wanted)
        except Exception as error:
            for index, _ in batch:
                refuse(index, error)
            return
        stretches, first, errors = selection
        for place, (index, update) in enumerate(batch):
            if place in errors:
                refuse(index, errors[place])
                continue
            try:
                name = update.id
                as_change = changes.issued(name)
                issued = issue_of(update, max(as_change, speeds.issued(name)), now_ms)
                concerns_changes = as_change >= 0 or update.closed or update.keywords
                if concerns_changes:
                    changes.admit(update, is_stale=issued is None)
                if issued is None:
                    continue
                if has_speeds[place]:
                    speeds.put(update, issued, place, first[place + 1] - first[place])
                elif speeds.holds(name):
                    speeds.withdraw(name, issued)
                else:
                    concerns_changes = True  # that ledger remembers the withdrawal of an unknown id
                if concerns_changes:
                    changes.stage(update, issued, stretches[first[place] : first[place + 1]])
                if is_wanted[place] and len(update.osm_ways) > (not (update.edges or update.geometry)):
                    self._check_ways(update)
            except Exception as error:
                refuse(index, error)
        speeds.write(updates, selection)

    def _check_ways(self, update: RoadsUpdate) -> None:
        if unknown := self._selector.unknown_ways(update):
            named = ", ".join(map(str, unknown[:_WAYS_NAMED]))
            more = f" and {len(unknown) - _WAYS_NAMED:,} more" * (len(unknown) > _WAYS_NAMED)
            message = f"osm_ways: the network has no way {named}{more}; the rest of the update is in force"
            raise InputError(message, PARTLY_APPLIED)

    def _commit(self, on_change: Callable[[], None]) -> None:
        tables = self._speeds.prepare()
        with self._world_lock:
            self._changes.commit()
            self._speeds.publish(tables)
            on_change()
