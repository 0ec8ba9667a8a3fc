"""The SQLite file: its format, its lock and its transactions."""

import contextlib
import secrets
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from streamroute.errors import StreamrouteError
from streamroute_services.runtime import to_json

FORMAT_VERSION = 2
FILE_NAME = "state.sqlite"
_APPLICATION_ID = int.from_bytes(b"StRo")
_TABLES = """
CREATE TABLE about (identity TEXT NOT NULL, network TEXT NOT NULL);
CREATE TABLE fixes (
    number INTEGER PRIMARY KEY, received_ms INT, vehicle TEXT, time_ms INT, is_delete INT, item TEXT
);
CREATE TABLE forecasts (
    number INTEGER PRIMARY KEY, received_ms INT, series BLOB,
    issued_ms INT, start_ms INT, end_ms INT, item BLOB
);
CREATE INDEX forecasts_by_series ON forecasts (series);
CREATE TABLE obstacles (
    kind TEXT, name TEXT, received_ms INT, issued_ms INT, expires_ms INT, item BLOB, PRIMARY KEY (kind, name)
);
CREATE TABLE names (kind TEXT, name TEXT, item BLOB, PRIMARY KEY (kind, name));
CREATE TABLE watches (id TEXT PRIMARY KEY, record BLOB);
CREATE TABLE events (number INTEGER PRIMARY KEY, watch TEXT, payload BLOB);
CREATE TABLE queries (
    number INTEGER PRIMARY KEY, payload BLOB, correlation BLOB, reply_to TEXT, refused TEXT
);
"""
_MIGRATIONS = {1: "CREATE TABLE learned_speeds (number INTEGER PRIMARY KEY, snapshot BLOB);"}
"""From each format to the next. A new file starts in format 1."""


class StateError(StreamrouteError):
    """The state cannot be read or written."""


class StateInUse(StateError):
    """Another process has the state open."""


class Database:
    """Threads may share it."""

    def __init__(self, folder: Path, network: str) -> None:
        self.folder = folder
        self._lock = threading.Lock()
        with self._explained(), contextlib.ExitStack() as on_failure:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._connection = sqlite3.connect(
                folder / FILE_NAME, timeout=0, isolation_level=None, check_same_thread=False
            )
            on_failure.callback(self._connection.close)
            self._prepare(network)
            on_failure.pop_all()

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Once the block has ended, its writes are on the disk."""
        with self._lock, self._explained(), self._connection:
            self._connection.execute("BEGIN")
            yield self._connection

    def _prepare(self, network: str) -> None:
        run = self._connection.execute
        # The lock is then held until the process ends, however it ends.
        run("PRAGMA locking_mode = EXCLUSIVE")
        (version,) = run("PRAGMA user_version").fetchone()
        (application,) = run("PRAGMA application_id").fetchone()
        is_new = not run("SELECT 1 FROM sqlite_master").fetchone()
        if not is_new and application != _APPLICATION_ID:
            raise StateError(f"{self.folder / FILE_NAME} is not a state of streamroute")
        if not is_new and not 1 <= version <= FORMAT_VERSION:
            raise StateError(
                f"the state in {self.folder} has format version {version}, and this streamroute reads "
                f"up to version {FORMAT_VERSION}; upgrade streamroute, or give --state another folder"
            )
        for setting in "journal_mode = WAL", "synchronous = FULL":
            run(f"PRAGMA {setting}")
        run(f"PRAGMA journal_size_limit = {2**23}")
        if is_new:
            self._connection.executescript(
                f"BEGIN; {_TABLES} PRAGMA user_version = 1;PRAGMA application_id = {_APPLICATION_ID};"
            )
            run("INSERT INTO about VALUES (?, ?)", (secrets.token_hex(16), network))
            run("COMMIT")
        for old in range(1 if is_new else version, FORMAT_VERSION):
            self._connection.executescript(
                f"BEGIN; {_MIGRATIONS[old]} PRAGMA user_version = {old + 1}; COMMIT;"
            )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StateError(f"cannot keep the state in {self.folder}: {error.strerror}") from None
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                raise StateInUse(f"the state in {self.folder} is in use by another service") from None
            if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
                raise StateError(
                    f"cannot write the state in {self.folder} ({error}); is the disk full? "
                    "What was not stored is not acknowledged, so the broker still has it"
                ) from None
            raise StateError(f"cannot use the state in {self.folder}: {error}") from None


def keep_name(database: sqlite3.Connection, kind: str, name: str, empty_update: dict[str, Any]) -> None:
    """`empty_update` makes a zone set, keyword or variable known, when all that used it is gone."""
    database.execute("INSERT OR REPLACE INTO names VALUES (?, ?, ?)", (kind, name, to_json(empty_update)))
