"""What either bus needs to keep the updates that the engine has taken."""

import json
from typing import Any

from streamroute.engine import PARTLY_APPLIED
from streamroute.messages import UpdateResult, encode

_DEPTH = 200  # only an ignored field is nested deeper, and writing it could exhaust the stack


def refused_places(result: UpdateResult) -> set[int]:
    return {notice["index"] or 0 for notice in result.rejected if notice["error"]["code"] != PARTLY_APPLIED}


def to_json(item: dict[str, Any]) -> bytes:
    try:
        return encode(item)
    except TypeError:  # an ignored field may hold what only the slower writer takes
        return json.dumps(_cut_below(item, _DEPTH)).encode()


def _cut_below(value: Any, depth: int) -> Any:
    if isinstance(value, dict):
        return {name: _cut_below(each, depth - 1) for name, each in value.items()} if depth else None
    if isinstance(value, list):
        return [_cut_below(each, depth - 1) for each in value] if depth else None
    return value
