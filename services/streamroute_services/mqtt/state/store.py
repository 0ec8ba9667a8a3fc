"""The state of one engine. Each method is one transaction, and raises `StateError` if that fails."""

import logging
from pathlib import Path
from sqlite3 import Connection
from typing import Any, NamedTuple

from streamroute.bus import QUERIES, Message, replies
from streamroute.engine import ServiceEngine
from streamroute.errors import InputError
from streamroute.messages import encode
from streamroute_services.mqtt.state.database import Database, StateError
from streamroute_services.mqtt.state.fixes import add_fixes, prune_fixes
from streamroute_services.mqtt.state.forecasts import add_forecast, prune_forecasts
from streamroute_services.mqtt.state.obstacles import add_obstacles, prune_obstacles
from streamroute_services.mqtt.state.replay import replay_fixes, replay_obstacles, replay_watches

_PRUNE_EVERY_MS = 3_600_000
_FIXES_BEFORE_PRUNING = 100_000

_log = logging.getLogger("streamroute")


class StoredEvent(NamedTuple):
    number: int
    watch: str
    payload: bytes


class Store:
    def __init__(self, folder: Path, engine: ServiceEngine) -> None:
        self._engine = engine
        self._database = Database(folder, engine.fingerprint)
        self._pruned_ms = self._fixes_kept = self._fixes_added = 0
        self._is_restored = False
        with self._database.transaction() as database:
            self.identity, self._network = database.execute("SELECT identity, network FROM about").fetchone()

    def close(self) -> None:
        try:
            if self._is_restored and self._engine.learns_speeds:
                with self._database.transaction() as database:
                    self._save_speeds(database, only_if_due=False)
        except StateError as error:
            _log.warning("the newest learned speeds were not stored: %s", error)
        finally:
            self._is_restored = False
            self._database.close()

    def restore(self) -> None:
        """Give the engine, which must be new, all that is stored."""
        folder = self._database.folder
        network = self._engine.fingerprint
        with self._database.transaction() as database:
            misfits = replay_obstacles(database, self._engine, is_same_network=network == self._network)
            for misfit in misfits:
                _log.warning("in the state in %s, %s", folder, misfit)
            # To go on without a closure or a storm would be to route through it.
            if network != self._network and (lost := [misfit for misfit in misfits if misfit.is_lost]):
                more = f", nor do {len(lost) - 1:,} more, which are in the log" * (len(lost) > 1)
                raise StateError(
                    f"the state in {folder} is from another network, and {lost[0]}{more}; "
                    "serve the old network and withdraw that, or give --state another folder"
                )
            self._restore_speeds(database)
            self._prune(database, self._engine.now_ms())
            replay_fixes(database, self._engine)
            replay_watches(database, self._engine)
            database.execute("UPDATE about SET network = ?", (network,))
        self._is_restored = True
        if network != self._network:
            _log.warning("the state in %s is from another network, and was matched to this one", folder)

    def add_updates(self, kind: str, items: list[dict[str, Any]], now_ms: int) -> None:
        """Store updates that the engine has accepted; for positions, their tracks."""
        with self._database.transaction() as database:
            if kind == "positions":
                add_fixes(database, self._engine, items, now_ms)
                self._fixes_added += len(items)
                self._save_speeds(database, only_if_due=True)
            elif kind == "weather":
                for item in items:
                    add_forecast(database, item, now_ms, self._engine.retention)
            else:
                add_obstacles(database, self._engine, kind, items, now_ms)
            # Pruning reads every fix, so it waits until they have doubled.
            has_doubled = self._fixes_added > max(self._fixes_kept, _FIXES_BEFORE_PRUNING)
            if has_doubled or now_ms - self._pruned_ms >= _PRUNE_EVERY_MS:
                self._prune(database, now_ms)

    def add_events(
        self, events: list[tuple[str, bytes]], watches: dict[str, dict[str, Any] | None]
    ) -> list[StoredEvent]:
        """Events are stored with the watches that numbered them, so a crash keeps both or neither."""
        if not events and not watches:
            return []
        with self._database.transaction() as database:
            for name, record in watches.items():
                if record is None:
                    database.execute("DELETE FROM watches WHERE id = ?", (name,))
                else:
                    database.execute("INSERT OR REPLACE INTO watches VALUES (?, ?)", (name, encode(record)))
            return [StoredEvent(_append(database, "events", event), *event) for event in events]

    def unsent_events(self) -> list[StoredEvent]:
        with self._database.transaction() as database:
            return list(map(StoredEvent._make, database.execute("SELECT * FROM events ORDER BY number")))

    def forget_events(self, events: list[StoredEvent]) -> None:
        with self._database.transaction() as database:
            _delete(database, "events", [event.number for event in events])

    def waiting_queries(self) -> dict[int, Message]:
        with self._database.transaction() as database:
            return {
                number: Message(
                    QUERIES, payload, False, correlation, replies(name) if name else None, refused
                )
                for number, payload, correlation, name, refused in database.execute("SELECT * FROM queries")
            }

    def exchange_queries(self, waiting: list[Message], answered: list[int]) -> list[int]:
        """Forget the `answered` ones, and return the numbers of the `waiting` ones."""
        numbers = []
        with self._database.transaction() as database:
            _delete(database, "queries", answered)
            for query in waiting:
                name = query.response_topic.subtopic if query.response_topic else None
                row = query.payload, query.correlation, name, query.refused_response_topic
                numbers.append(_append(database, "queries", row))
        return numbers

    def _restore_speeds(self, database: Connection) -> None:
        for (snapshot,) in database.execute("SELECT snapshot FROM learned_speeds"):
            try:
                self._engine.restore_speeds(snapshot)
            except InputError as error:
                raise StateError(
                    f"in the state in {self._database.folder}, {error}; "
                    "leave out --learn-speeds, or give --state another folder"
                ) from None

    def _save_speeds(self, database: Connection, *, only_if_due: bool) -> None:
        """After a crash, what is newer is learned again from the stored fixes."""
        if snapshot := self._engine.take_speed_snapshot(only_if_due=only_if_due):
            database.execute("INSERT OR REPLACE INTO learned_speeds VALUES (1, ?)", (snapshot,))

    def _prune(self, database: Connection, now_ms: int) -> None:
        self._save_speeds(database, only_if_due=False)
        prune_fixes(database, now_ms, self._engine.retention)
        prune_forecasts(database, now_ms, self._engine.retention)
        prune_obstacles(database, now_ms)
        (self._fixes_kept,) = database.execute("SELECT count(*) FROM fixes").fetchone()
        self._pruned_ms = now_ms
        self._fixes_added = 0


def _append(database: Connection, table: str, row: tuple[Any, ...]) -> int:
    return database.execute(f"INSERT INTO {table} VALUES (NULL{', ?' * len(row)})", row).lastrowid or 0


def _delete(database: Connection, table: str, numbers: list[int]) -> None:
    database.execute(
        f"DELETE FROM {table} WHERE number IN (SELECT value FROM json_each(?))", (encode(numbers).decode(),)
    )
