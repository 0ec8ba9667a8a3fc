"""The speeds that were sent, by id, and the tables that searches read them from.

Rows that were handed out never change. New ones are appended, and a link that loses a row gets a new list of
copies of its others. So an update costs what it touches, until the dead rows outnumber the live ones and
all are packed anew.
"""

import hashlib
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from streamroute.arrays import Flags, Ints, Records, ranges
from streamroute.errors import InputError
from streamroute.kernel import kernel
from streamroute.messages import RoadsUpdate, limits
from streamroute.speeds.tables import NO_SENT_SPEEDS, SENT, SentSpeeds
from streamroute.weather import FOREVER
from streamroute.zones import Selection, Withdrawals, in_force

_SLOWEST_KMH = 0.001  # so that the time of every crossing is a number that fits
_DEAD_TOLERATED = 4_096
_BYTES = np.dtype((np.void, SENT.itemsize))  # numpy copies records field by field, and these at once


@dataclass(slots=True)
class _Week:
    digest: bytes
    offset: int
    steps: int
    top_kmh: float
    users: int = 0


class SentSpeedStore:
    """Any thread may call `tables`. The rest is for one writer at a time, who calls `put` and `withdraw`,
    then `write`, and at last `publish`.
    """

    def __init__(self, links: int) -> None:
        self._links = links
        self._tables = NO_SENT_SPEEDS
        self._withdrawn = Withdrawals()
        self.next_end = FOREVER
        """No update ends before this."""
        self._clear()

    def _clear(self) -> None:
        self._slots: dict[str, int] = {}
        self._free: list[int] = []
        # For each slot. Its rows, as they were first written, are a run.
        self._name: list[str] = []
        self._week: list[_Week | None] = []
        self._issued = array("q")
        self._end = array("q")
        self._first_row = array("i")
        self._row_count = array("i")

        self._rows = np.empty(0, SENT)
        self._row_slot = np.empty(0, np.int32)
        self._rows_used = self._rows_live = 0
        self._latest = np.empty(0, np.int32)
        self._weeks: dict[bytes, _Week] = {}
        self._values = np.empty(0, np.float32)
        self._values_used = self._values_live = 0

        self._unwritten: dict[int, int] = {}
        """For each slot, its update's place among those that `write` will be given."""
        self._retired: list[tuple[int, int, int]] = []
        """Slots whose rows are still in the lists, each with its run."""
        self._has_changed = False

    def __len__(self) -> int:
        return len(self._slots)

    def tables(self) -> SentSpeeds:
        """The same object until the speeds change."""
        return self._tables

    def holds(self, name: str) -> bool:
        return name in self._slots

    def issued(self, name: str) -> int:
        """-1 for an id that is not known."""
        slot = self._slots.get(name)
        return self._withdrawn.get(name, -1) if slot is None else self._issued[slot]

    def put(self, update: RoadsUpdate, issued: int, place: int, stretches: int) -> None:
        """Raises before it changes anything."""
        slot = self._slots.get(update.id)
        rows = stretches * (2 - update.oneway) * (bool(update.speed_kmh) + bool(update.week_kmh))
        if slot is None and len(self._slots) >= limits.SPEED_UPDATES:
            raise _too_many(limits.SPEED_UPDATES, "updates with speeds")
        if self._rows_live + rows - (0 if slot is None else self._row_count[slot]) > limits.SPEED_STRETCHES:
            raise _too_many(limits.SPEED_STRETCHES, "stretches with a speed")
        week = self._share_week(update.week_kmh, slot) if update.week_kmh else None
        if slot is None:
            slot = self._new_slot(update.id)
        else:
            self._retire(slot)
        self._week[slot] = week
        self._issued[slot] = issued
        self._row_count[slot] = rows
        self._rows_live += rows
        self._unwritten[slot] = place

    def withdraw(self, name: str, issued: int) -> None:
        slot = self._slots.pop(name)
        self._retire(slot)
        self._name[slot] = ""
        self._end[slot] = FOREVER
        self._free.append(slot)
        self._withdrawn.note(name, issued)

    def forget_before(self, time_ms: int) -> None:
        ends = np.array(self._end, np.int64)
        for slot in np.flatnonzero(ends <= time_ms).tolist():
            self.withdraw(self._name[slot], self._issued[slot])
        self.next_end = int(ends.min(initial=FOREVER, where=ends > time_ms))
        self._unlink_retired()

    def write(self, updates: Sequence[RoadsUpdate], selection: Selection) -> None:
        """Bring the lists up to date with what was put and withdrawn."""
        self._unlink_retired()
        if not self._unwritten:
            return
        slots = np.array(list(self._unwritten))
        places = list(self._unwritten.values())
        weeks = [self._week[slot] for slot in self._unwritten]
        self._unwritten = {}
        rows = _rows_of([updates[place] for place in places], weeks, np.array(places), selection)
        counts = np.frombuffer(self._row_count, np.int32)[slots]
        starts = np.cumsum(counts) - counts
        ends = np.minimum(rows["last"][starts] + 1, FOREVER)
        np.frombuffer(self._first_row, np.int32)[slots] = self._rows_used + starts
        np.frombuffer(self._end, np.int64)[slots] = ends
        self.next_end = min(self.next_end, int(ends.min()))
        self._append(rows, np.repeat(slots, counts))

    def prepare(self) -> SentSpeeds:
        """The tables of all that has been written, for `publish`."""
        if not self._has_changed:
            return self._tables
        if not self._slots:
            self._clear()
            return NO_SENT_SPEEDS
        if self._values_used > 2 * self._values_live + _DEAD_TOLERATED:
            self._pack(with_weeks=True)
        elif self._rows_used > 2 * self._rows_live + _DEAD_TOLERATED:
            self._pack(with_weeks=False)
        self._has_changed = False
        return SentSpeeds(self._rows[: self._rows_used], self._latest, self._values[: self._values_used])

    def publish(self, tables: SentSpeeds) -> None:
        self._tables = tables

    def _new_slot(self, name: str) -> int:
        if self._free:
            slot = self._free.pop()
            self._name[slot] = name
        else:
            slot = len(self._name)
            self._name.append(name)
            self._week.append(None)
            self._issued.append(0)
            self._end.append(FOREVER)
            self._first_row.append(0)
            self._row_count.append(0)
        self._slots[name] = slot
        return slot

    def _retire(self, slot: int) -> None:
        if self._unwritten.pop(slot, None) is None:
            self._retired.append((slot, self._first_row[slot], self._row_count[slot]))
        self._rows_live -= self._row_count[slot]
        self._row_count[slot] = 0
        if week := self._week[slot]:
            self._week[slot] = None
            week.users -= 1
            if not week.users:
                del self._weeks[week.digest]
                self._values_live -= week.steps

    def _share_week(self, kmh: list[float], slot: int | None) -> _Week:
        values = array("f", kmh)
        digest = hashlib.blake2b(values, digest_size=16).digest()
        week = self._weeks.get(digest)
        if week is None:
            replaced = None if slot is None else self._week[slot]
            freed = replaced.steps if replaced and replaced.users == 1 else 0
            if self._values_live + len(values) - freed > limits.WEEK_VALUES:
                raise _too_many(limits.WEEK_VALUES, "speeds in distinct weeks")
            offset = self._values_used
            self._values = _with_room(self._values, offset, len(values))
            stored = self._values[offset : offset + len(values)]
            np.maximum(values, _SLOWEST_KMH, out=stored)
            week = self._weeks[digest] = _Week(digest, offset, len(values), float(stored.max()))
            self._values_used += len(values)
            self._values_live += len(values)
        week.users += 1
        return week

    def _begin_change(self) -> None:
        if not self._has_changed:
            self._latest = self._latest.copy() if len(self._latest) else np.zeros(self._links, np.int32)
            self._has_changed = True

    def _append(self, rows: Records, slots: Ints) -> None:
        self._begin_change()
        first = self._rows_used
        self._rows = _with_room(self._rows.view(_BYTES), first, len(rows)).view(SENT)
        self._row_slot = _with_room(self._row_slot, first, len(rows))
        self._rows_used += len(rows)
        self._rows.view(_BYTES)[first : self._rows_used] = rows.view(_BYTES)
        self._row_slot[first : self._rows_used] = slots
        _link(self._rows, first, self._rows_used, self._latest)

    def _unlink_retired(self) -> None:
        if not self._retired:
            return
        self._begin_change()
        slots, first_row, row_count = np.array(self._retired).T
        self._retired = []
        is_retired = np.zeros(len(self._name), bool)
        is_retired[slots] = True
        links = self._rows["link"][ranges(first_row, row_count)]
        kept = np.empty(self._rows_live, np.int32)
        kept = kept[: _unlink(self._rows, self._row_slot, is_retired, links, self._latest, kept)]
        self._append(self._rows.take(kept), self._row_slot[kept])

    def _pack(self, *, with_weeks: bool) -> None:
        counts = np.array(self._row_count, np.int32)
        rows = self._rows.take(ranges(np.array(self._first_row, np.int32), counts))
        if with_weeks:
            weeks = list(self._weeks.values())  # in the order of their offsets
            old = np.array([week.offset for week in weeks], np.int64)
            values = [self._values[week.offset : week.offset + week.steps] for week in weeks]
            self._values = np.concatenate([self._values[:0], *values])
            self._values_used = 0
            for week in weeks:
                week.offset = self._values_used
                self._values_used += week.steps
            is_week = rows["steps"] > 0
            new = np.array([week.offset for week in weeks], np.int64)
            rows["week"][is_week] = new[old.searchsorted(rows["week"][is_week])]
        np.frombuffer(self._first_row, np.int32)[:] = np.cumsum(counts) - counts
        self._rows = rows
        self._row_slot = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        self._rows_used = len(rows)
        self._latest[:] = 0
        _link(rows, 0, len(rows), self._latest)


def _too_many(limit: int, what: str) -> InputError:
    return InputError(f"the limit of {limit:,} {what} has been reached", "too_large")


def _with_room(items: Records, used: int, more: int) -> Records:
    if used + more <= len(items):
        return items
    grown = np.empty(max(used + more, used * 3 // 2), items.dtype)
    grown[:used] = items[:used]
    return grown


def _rows_of(
    updates: list[RoadsUpdate], weeks: list[_Week | None], places: Ints, selection: Selection
) -> Records:
    """Update by update. `places` says where each is in the selection."""
    times = np.fromiter(chain.from_iterable(map(in_force, updates)), np.int64)
    patterns = np.zeros((len(updates), 2), SENT)  # of each update, a sent speed and a week
    patterns["first"], patterns["last"] = times.reshape(-1, 2).T[:, :, None]
    sent = patterns[:, 0]
    sent["kmh"] = np.maximum([update.speed_kmh or np.nan for update in updates], _SLOWEST_KMH)
    if any(weeks):
        typical = patterns[:, 1]
        typical["kmh"] = [week.top_kmh if week else 0 for week in weeks]
        typical["week"] = [week.offset if week else 0 for week in weeks]
        typical["steps"] = [week.steps if week else 0 for week in weeks]

    is_given = np.repeat(patterns["kmh"][:, :, None] > 0, 2, axis=2)
    is_given[:, :, 1] &= np.array([not update.oneway for update in updates])[:, None]
    update, kind, is_reversed = np.nonzero(is_given)
    first = np.array(selection.first)
    counts = np.diff(first)[places[update]]
    stretches = selection.stretches.take(ranges(first[places[update]], counts))
    rows = patterns.ravel().take(np.repeat(2 * update + kind, counts))
    rows["link"] = stretches["link"] ^ np.repeat(is_reversed, counts)
    runs_back = rows["link"] & 1
    rows["start"] = np.where(runs_back, 1 - stretches["end"], stretches["start"])
    rows["end"] = np.where(runs_back, 1 - stretches["start"], stretches["end"])
    return rows


@kernel
def _link(rows: Records, first: int, stop: int, latest: Ints) -> None:
    for index in range(first, stop):
        row = rows[index]
        row["previous"] = latest[row["link"]]
        latest[row["link"]] = index + 1


@kernel
def _unlink(rows: Records, row_slot: Ints, is_retired: Flags, links: Ints, latest: Ints, kept: Ints) -> int:
    """Empty the lists of `links`. Returns how many of their rows live on, and puts those in `kept`."""
    count = 0
    for link in links:
        index = latest[link] - 1
        latest[link] = 0
        while index >= 0:
            if not is_retired[row_slot[index]]:
                kept[count] = index
                count += 1
            index = rows[index]["previous"] - 1
    return count
