"""The fewest `zones` and `roads` updates that leave a new engine as all of them left ours.

For each id that is the update which won, or else when it was withdrawn, so that a late copy stays out.
A closure keeps the `outline` that it is given.
Only the updates' thread may use a digest.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from streamroute.engine import Withdrawals, issue_of, with_outline
from streamroute.messages import (
    RoadsUpdate,
    UpdateResult,
    ZoneUpdate,
    decode,
    encode,
    limits,
    to_ms,
    validate,
)
from streamroute_services.runtime import refused_places, to_json

KINDS = "zones", "roads"

_LATEST_MS = 1000 * limits.LATEST_TIME_S  # whether `issued` lies too far ahead is for the engine to say

_Key = tuple[str | None, str]
"""A zone's set, or None for roads, and the id."""
_Pool = tuple[str | None, bool]
"""The set, and whether these were obstacles: speeds that come and go must not push closures out."""


class _Held(NamedTuple):
    issued_ms: int
    end_ms: float
    is_obstacle: bool
    item: bytes


class Digest:
    def __init__(self) -> None:
        self._held: dict[_Key, _Held] = {}
        self._withdrawn = defaultdict[_Pool, Withdrawals](Withdrawals)
        self._sets: set[str] = set()
        self._keywords: set[str] = set()

    def add(self, kind: str, items: list[Any], result: UpdateResult) -> list[int]:
        """Take in the items of one message, but for those that the engine refused. Return which won."""
        refused = refused_places(result)
        return [place for place, item in enumerate(items) if place not in refused and self._add(kind, item)]

    def closure(self, name: str) -> dict[str, Any] | None:
        held = self._held.get((None, name))
        return decode(held.item) if held and held.is_obstacle else None

    def forget_before(self, time_ms: int) -> None:
        for key in [key for key, held in self._held.items() if held.end_ms <= time_ms]:
            held = self._held.pop(key)
            self._withdrawn[key[0], held.is_obstacle].note(key[1], held.issued_ms)

    def lines(self) -> list[bytes]:
        """In the order to apply them in. `messages_of` reads them."""
        lines = [_line(name, 0, _withdrawal(name, "-")) for name in sorted(self._sets)]
        for keyword in sorted(self._keywords):
            lines.append(_line(None, 0, encode({"id": "-", "delete": True, "keywords": [keyword]})))
        for (group, _), pool in sorted(self._withdrawn.items(), key=lambda entry: entry[0][1]):
            lines += [_line(group, issued_ms, _withdrawal(group, name)) for name, issued_ms in pool.items()]
        return lines + [_line(group, held.issued_ms, held.item) for (group, _), held in self._held.items()]

    def _add(self, kind: str, item: dict[str, Any]) -> bool:
        update: ZoneUpdate | RoadsUpdate
        if kind == "zones":
            update = validate(ZoneUpdate, item)
            self._sets.add(update.set)
            group = update.set
            is_obstacle = is_in_force = not update.delete
        else:
            update = validate(RoadsUpdate, item)
            self._keywords.update(map(str.lower, update.keywords))
            group = None
            is_obstacle = update.is_obstacle
            is_in_force = is_obstacle or update.has_speeds
        key = group, update.id
        pools = self._withdrawn[group, True], self._withdrawn[group, False]
        held = self._held.get(key)
        held_ms = held.issued_ms if held else pools[0].get(update.id) or pools[1].get(update.id, 0)
        if (issued_ms := issue_of(update, held_ms, _LATEST_MS)) is None:
            return False
        for pool in pools:
            pool.pop(update.id, None)
        if is_in_force:
            end_ms = math.inf if update.end is None else to_ms(update.end)
            known = {field: item[field] for field in update.model_fields_set if field in item}
            if kind == "roads":
                known = with_outline(known, item.get("outline"))
            self._held[key] = _Held(issued_ms, end_ms, is_obstacle, to_json(known))
        else:
            self._held.pop(key, None)
            self._withdrawn[group, held.is_obstacle if held else True].note(update.id, issued_ms)
        return True


def messages_of(lines: list[bytes], at_once: int = 10_000) -> Iterator[tuple[str, list[dict[str, Any]]]]:
    """The lines of a digest as lists of updates, each with its kind."""
    for first in range(0, len(lines), at_once):
        lists = defaultdict[str, list[dict[str, Any]]](list)
        for line in lines[first : first + at_once]:
            kind, issued_ms, item = line.split(b" ", 2)
            lists[kind.decode()].append(decode(item) | {"issued": int(issued_ms) / 1000})
        yield from lists.items()


def _line(group: str | None, issued_ms: int, item: bytes) -> bytes:
    return b"%b %d %b" % (b"roads" if group is None else b"zones", issued_ms, item)


def _withdrawal(group: str | None, name: str) -> bytes:
    return encode({"id": name, "delete": True} | ({} if group is None else {"set": group}))
