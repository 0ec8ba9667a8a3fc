"""Updates as they are written to the state."""

import json
from sqlite3 import Connection
from typing import Any

from streamroute.messages import encode


def to_json(item: dict[str, Any]) -> bytes:
    try:
        return encode(item)
    except TypeError:  # an ignored field may hold what only the slower writer takes
        return json.dumps(item).encode()


def keep_name(database: Connection, kind: str, name: str, empty_update: dict[str, Any]) -> None:
    """`empty_update` makes a zone set, keyword or variable known, when all that used it is gone."""
    database.execute("INSERT OR REPLACE INTO names VALUES (?, ?, ?)", (kind, name, to_json(empty_update)))
