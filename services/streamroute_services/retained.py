"""Keeps the embedded broker's retained `watches` in a file, as an outside broker would outlive us.

They are only ids and last numbers. Without them the service still runs, so a fault here is a warning.
"""

import contextlib
import logging
import os
import re
import sqlite3
from collections.abc import Iterator
from pathlib import Path

_VERSION = 1
_ROLL_TOPIC = re.compile(r".+/watches/[0-9a-f]{24}")

_log = logging.getLogger("streamroute")


class RetainedWatches:
    def __init__(self, name: str) -> None:
        home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
        self._path = Path(home, "streamroute", f"watches-{name}.sqlite")
        self._database: sqlite3.Connection | None = None

    def open(self) -> list[tuple[str, bytes]]:
        """Return the topics and payloads that the last run left."""
        with self._giving_up_on_faults():
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            database = self._database = sqlite3.connect(self._path, timeout=0.1, isolation_level=None)
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if version > _VERSION:
                raise sqlite3.DatabaseError(f"its format is {version}, not {_VERSION}")
            # Each write then outlasts a kill, without waiting for the disk.
            database.executescript(f"""
                PRAGMA journal_mode = WAL;
                PRAGMA synchronous = NORMAL;
                CREATE TABLE IF NOT EXISTS retained (topic TEXT PRIMARY KEY, payload BLOB NOT NULL);
                PRAGMA user_version = {_VERSION};
            """)
            return database.execute("SELECT topic, payload FROM retained").fetchall()
        return []

    def keep(self, topic: str, payload: bytes) -> None:
        """No payload clears the topic."""
        if self._database and _ROLL_TOPIC.fullmatch(topic):
            with self._giving_up_on_faults():
                if payload:
                    self._database.execute("INSERT OR REPLACE INTO retained VALUES (?, ?)", (topic, payload))
                else:
                    self._database.execute("DELETE FROM retained WHERE topic = ?", (topic,))

    def close(self) -> None:
        if self._database:
            self._database.close()
            self._database = None

    @contextlib.contextmanager
    def _giving_up_on_faults(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            self.close()
            _log.warning(
                "cannot use %s (%s), so a restart may lose watches with no `ended`; "
                "delete it, set XDG_STATE_HOME, or give --state",
                self._path,
                error,
            )
