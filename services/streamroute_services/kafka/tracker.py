"""Turns positions into tracks, in two steps, so that each vehicle has one tracker however it was sent.

The first step sorts the items of `positions` by vehicle into the partitions of `fixes`. The second
matches a partition of `fixes` to the roads, and writes to the same partition of `tracks`.
"""

import asyncio
import zlib
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from streamroute.bus import TRACKS, Topic
from streamroute.bus.kafka import Headers, TooLarge, encode_in_parts
from streamroute.errors import InputError
from streamroute.messages import (
    Position,
    UpdateResult,
    decode,
    encode,
    id_of,
    rejection,
    update_items,
    validate,
)
from streamroute_services.kafka.applier import Applier
from streamroute_services.kafka.cluster import FIXES, POSITIONS, Cluster, Record
from streamroute_services.kafka.group_member import GroupMember
from streamroute_services.kafka.replica import Replica

_Parts = dict[int, list[bytes]]
"""For each partition, JSON lists. Each record's are encoded at once, while its objects are in the cache."""

_JOINED_BYTES = 2**17  # so that the reader's objects stay in the cache too


class Tracker:
    def __init__(self, cluster: Cluster, applier: Applier, replica: Replica | None) -> None:
        """`replica` is the router's, if one shares our engine."""
        self._cluster = cluster
        self._applier = applier
        self._replica = replica
        self._recalled: set[int] = set()
        self._partitions = len(cluster.partitions[FIXES])
        self._recalled_in = -1
        self._matcher = GroupMember(cluster, (FIXES,), self._match, on_change=self._recall)
        self.members = [GroupMember(cluster, (POSITIONS,), self._sort), self._matcher]

    async def _sort(self, records: list[Record]) -> None:
        await self._pass_on(FIXES, *await self._applier.thread.run(self._sorted, records))

    async def _match(self, records: list[Record]) -> None:
        """One share's tracks are written while the next is matched."""

        async def match(share: list[Record]) -> None:
            await self._pass_on(TRACKS, *await self._applier.thread.run(self._matched, share))

        await asyncio.gather(*map(match, _shares(records)))

    async def _recall(self, numbers: list[int]) -> None:
        """Learn the tags and last places of the vehicles that we take over."""

        def apply(records: list[Record]) -> None:
            for record in records:
                self._applier.apply("tracks", record)

        if self._replica:
            await self._replica.catch_up()
        elif numbers:
            generation = self._matcher.group_generation
            # In a generation that we missed, our partitions were another's.
            has_missed_one = generation != self._recalled_in + 1
            self._recalled = set() if has_missed_one else self._recalled & set(numbers)
            gained = [self._cluster.partitions[TRACKS][number] for number in set(numbers) - self._recalled]
            await self._cluster.replay(gained, lambda records: self._applier.thread.run(apply, records))
            self._recalled = set(numbers)
            self._recalled_in = generation

    def _sorted(self, records: list[Record]) -> tuple[_Parts, UpdateResult]:
        """A fix is a pair: the item's place in its list, for a rejection to name, and the item."""
        parts = defaultdict[int, list[bytes]](list)
        result = UpdateResult()
        for record in records:
            fixes = defaultdict[int, list[Any]](list)
            arrival_s = self._applier.arrival_ms(record) / 1000
            for index, item in _items(record.value, result):
                name = item.get("id")
                name = name if type(name) is str else id_of(item) or ""
                if item.get("time") is None:
                    item["time"] = arrival_s
                fixes[zlib.crc32(name.encode()) % self._partitions].append((index, item))
            for number, pairs in fixes.items():
                parts[number] += encode_in_parts(pairs)
        return parts, result

    def _matched(self, records: list[Record]) -> tuple[_Parts, UpdateResult]:
        parts = defaultdict[int, list[bytes]](list)
        total = UpdateResult()
        for record in records:
            try:
                places, items = zip(*decode(record.value), strict=True)
            except (InputError, TypeError, ValueError):
                total.rejected.append(rejection("fixes", None, None, "invalid", "only trackers write here"))
                continue
            result, made = self._applier.engine.track(list(items))
            total.applied += result.applied
            total.dropped_values += result.dropped_values
            total.rejected += [notice | {"index": places[notice["index"] or 0]} for notice in result.rejected]
            if made:
                parts[record.partition] += encode_in_parts(made)
        return parts, total

    async def _pass_on(self, topic: Topic, parts: _Parts, result: UpdateResult) -> None:
        headers: Headers = [self._applier.signature]

        async def write(number: int) -> None:
            for payload in _joined(parts[number]):
                try:
                    await self._cluster.append(topic, payload, partition=number, headers=headers)
                except TooLarge as error:
                    result.rejected.append(rejection("positions", None, None, "too_large", str(error)))

        await asyncio.gather(*map(write, parts))
        await self._cluster.reject(result.rejected)
        self._applier.counts.add(result)


def _shares(records: list[Record]) -> Iterator[list[Record]]:
    """Each has whole partitions, so that a vehicle's tracks keep their order."""
    share: list[Record] = []
    size = 0
    for record in sorted(records, key=lambda record: record.partition):
        if size >= _JOINED_BYTES and record.partition != share[-1].partition:
            yield share
            share = []
            size = 0
        share.append(record)
        size += len(record.value or b"")
    yield share


def _joined(lists: list[bytes]) -> Iterator[bytes]:
    """Fewer JSON lists with the same items in the same order. None of `lists` is empty."""
    held: list[bytes] = []
    size = 0
    for payload in lists:
        if held and size + len(payload) > _JOINED_BYTES:
            yield b"[%s]" % b",".join(held)
            held = []
            size = 0
        held.append(payload[1:-1])
        size += len(payload)
    yield b"[%s]" % b",".join(held)


def _items(payload: bytes | None, result: UpdateResult) -> list[tuple[int | None, dict[str, Any]]]:
    """The objects in a message, with their places. What cannot be passed on is rejected in `result`."""
    try:
        data = decode(payload) if payload else []
        items = update_items(data)
    except InputError as error:
        result.rejected.append(rejection("positions", None, None, error.code, str(error)))
        return []
    placed: list[tuple[int | None, Any]] = list(enumerate(items)) if items is data else [(None, data)]
    if all(type(item) is dict for item in items) and _survives_encoding(data, payload or b""):
        return placed
    kept = []
    for index, item in placed:
        try:
            kept.append((index, validate(Position, item).model_dump(exclude_unset=True)))
        except InputError as error:
            result.rejected.append(rejection("positions", index, item, error.code, str(error)))
    return kept


def _survives_encoding(data: object, payload: bytes) -> bool:
    """NaN would turn into null, and so into a default. Broken text and deep nesting would fail."""
    try:
        encode([[[data]]])
    except TypeError:
        return False
    return b"NaN" not in payload and b"Infinity" not in payload
