"""The watches of one engine, indexed by what can change their answers."""

import logging
import threading
from collections import OrderedDict, deque
from typing import Any

import numpy as np

from streamroute.engine.answers import Request, WatchedTrip
from streamroute.engine.watches.changes import Changes, take_changes
from streamroute.engine.watches.kinds import new_watch
from streamroute.engine.watches.screen import Screen
from streamroute.engine.watches.watch import POSITIONS, SPEEDS, StandingQuery, Subject, next_retry
from streamroute.errors import InputError
from streamroute.index import BIN_WORDS, meeting
from streamroute.kernel import working_time
from streamroute.messages import Reply, WatchQuery, brief, format_time, limits, to_ms, validate
from streamroute.weather import FOREVER

_RECORD_VERSION = 2
_log = logging.getLogger("streamroute")


class Watches:
    def __init__(self, network_fingerprint: str, timeout_s: float) -> None:
        self._fingerprint = network_fingerprint
        self._timeout_s = timeout_s
        self._lock = threading.Lock()
        self._looking = threading.Lock()
        self._row_of: dict[str, int] = {}
        self._rows: list[StandingQuery | None] = []
        self._unused: list[int] = []
        self._bins = np.zeros((0, BIN_WORDS), np.int64)
        self._due_ms = np.zeros(0, np.int64)
        self._by_vehicle: dict[str, set[int]] = {}
        self._filed_vehicles: dict[int, frozenset[str]] = {}
        self._farewells: deque[Reply] = deque(maxlen=limits.WATCHES)
        self._unsaved: dict[str, StandingQuery | None] | None = None
        self._last_sequences: OrderedDict[str, int] = OrderedDict()
        """Of the last watches to end, so that no number is used twice under one id."""
        self._rounds = 0
        """How often changes have been matched with the watches."""
        self.looks = 0
        self.spared = 0
        """How many looks the screen has saved."""

    def __len__(self) -> int:
        return len(self._row_of)

    def start(self, request: Request, terms: WatchQuery) -> Reply:
        request.world.fleet.is_watched = True
        watch = new_watch(terms)
        with self._lock:
            rounds = self._rounds
            if earlier := self._named(terms.id):
                watch.renew(earlier)
        watch.take_presets(request)
        (answer,) = watch.look(request)
        watch.ends_ms = request.now_ms + to_ms(terms.ttl_s)
        with self._lock:
            if len(self) >= limits.WATCHES and terms.id not in self._row_of:
                raise InputError(
                    f"there are {limits.WATCHES:,} watches already, which is the limit", "too_large"
                )
            held = self._remove(terms.id)
            # The reply must give this number: once the lock is free, an event may take the next.
            sequence = watch.sequence = held.sequence if held else self._last_sequences.get(terms.id, 0)
            # If changes were handed out meanwhile, this watch missed them.
            self._add(watch, is_stale=rounds != self._rounds)
        del answer["event"]
        answer = request.world.with_feed_warnings(answer | watch.assumed, watch.query, request.now_ms)
        return answer | {"watch": terms.id, "sequence": sequence, "expires": format_time(watch.ends_ms)}

    def end(self, watch_id: str, now_ms: int) -> None:
        with self._lock:
            if not (watch := self._remove(watch_id)):
                raise InputError(
                    f"watch: there is no watch {brief(watch_id)}, or it has ended", "unknown_watch"
                )
            self._farewells.append(_event(watch, {"event": "ended"}, "unwatch", now_ms))
            self._note_end(watch_id, watch.sequence)

    def trips(self) -> list[WatchedTrip]:
        with self._lock:
            watches = self._rows.copy()
        return [trip for watch in watches if watch and (trip := watch.trip())]

    def end_lost(self, watch_id: str, sequence: int, now_ms: int) -> Reply:
        with self._lock:
            self._note_end(watch_id, sequence)
        return _frame(watch_id, sequence, "restart", now_ms) | {"event": "ended"}

    def events(self, request: Request, *, looks_at_all: bool = False) -> list[Reply]:
        """Look at each watch that the updates or the time since the last call can have affected."""
        with self._looking:
            request.world.fleet.is_watched = True
            changes = take_changes(request)
            with self._lock:
                # In one step with the matching, so a watch that is starting is either matched or sees this.
                self._rounds += 1
                events = [self._farewells.popleft() for _ in range(len(self._farewells))]
                due, by_obstacles_alone = self._affected(changes, request.now_ms)
                if looks_at_all:
                    due = {watch: "time" for watch in self._rows if watch is not None} | due
            if by_obstacles_alone and not looks_at_all:
                for watch in self._spare(request, by_obstacles_alone):
                    del due[watch]
            for watch in sorted(due, key=lambda watch: watch.terms.id):
                events += self._look(request, watch, due[watch])
            return events

    def take_records(self) -> dict[str, dict[str, Any] | None]:
        """What to store for each watch that began or spoke since the last call; None for one that ended.

        The first call gives them all. Call it from the thread that calls `events`.
        """
        with self._lock:
            unsaved = {w.terms.id: w for w in self._rows if w} if self._unsaved is None else self._unsaved
            self._unsaved = {}
            return {name: self._record(watch) if watch else None for name, watch in unsaved.items()}

    def restore(self, record: dict[str, Any]) -> None:
        """Take up a stored watch. The next `events` tells what has changed since it last spoke."""
        if record.get("version") not in range(1, _RECORD_VERSION + 1):
            raise InputError(
                f"a stored watch has version {record.get('version')}, not 1 to {_RECORD_VERSION}"
            )
        watch = new_watch(validate(WatchQuery, record["terms"]))
        watch.ends_ms = record["ends_ms"]
        watch.sequence = record["sequence"]
        is_same_network = record["network"] == self._fingerprint
        watch.reported = watch.report_type.restored(record["reported"], is_same_network=is_same_network)
        with self._lock:
            self._remove(watch.terms.id)
            self._add(watch, is_stale=True)
            if self._unsaved:
                del self._unsaved[watch.terms.id]

    def release(self, watch_id: str) -> None:
        """Forget a watch without a word, since another process owns it now."""
        with self._lock:
            self._remove(watch_id)
            if self._unsaved:
                self._unsaved.pop(watch_id, None)

    def _note_end(self, watch_id: str, sequence: int) -> None:
        self._last_sequences[watch_id] = sequence
        self._last_sequences.move_to_end(watch_id)
        if len(self._last_sequences) > 2 * limits.WATCHES:
            self._last_sequences.popitem(last=False)

    def _named(self, watch_id: str) -> StandingQuery | None:
        return self._rows[self._row_of[watch_id]] if watch_id in self._row_of else None

    def _record(self, watch: StandingQuery) -> dict[str, Any]:
        return {
            "version": _RECORD_VERSION,
            "network": self._fingerprint,
            "terms": watch.terms.model_dump(exclude_unset=True),
            "ends_ms": watch.ends_ms,
            "sequence": watch.sequence,
            "reported": watch.reported.stored(),
        }

    def _affected(
        self, changes: Changes, now_ms: int
    ) -> tuple[dict[StandingQuery, str], list[StandingQuery]]:
        """With the cause; and those of them that have a course, and that only obstacles have woken.

        An obstacle is named before a vehicle's move, and that before the time.
        """
        due = dict.fromkeys(np.flatnonzero(self._due_ms <= now_ms).tolist(), "time")
        for name in changes.vehicles & self._by_vehicle.keys():
            due |= dict.fromkeys(self._by_vehicle[name], "positions")
        must_look = set(due)
        for subject in sorted(changes.bins):
            rows = np.flatnonzero(meeting(self._bins, changes.bins[subject])).tolist()
            touched = {row: subject[0] for row in rows if self._is_touched(row, subject, changes)}
            due |= touched
            if subject in (POSITIONS, *SPEEDS):
                must_look.update(touched)
        others = (self._rows[row] for row in due.keys() - must_look)
        causes = {watch: cause for row, cause in due.items() if (watch := self._rows[row])}
        return causes, [watch for watch in others if watch and watch.interest.course]

    def _spare(self, request: Request, watches: list[StandingQuery]) -> list[StandingQuery]:
        """Those that need no look."""
        with request.world.workspace() as workspace:
            screen = Screen(request, workspace)
            spared = [watch for watch in watches if _is_spared(watch, screen)]
        with self._lock:
            for watch in spared:
                if self._named(watch.terms.id) is watch:
                    row = self._row_of[watch.terms.id]
                    self._due_ms[row] = min(self._due_ms[row], watch.interest.wake_ms)
        self.spared += len(spared)
        return spared

    def _is_touched(self, row: int, subject: Subject, changes: Changes) -> bool:
        watch = self._rows[row]
        changed = changes.roads.get(subject)
        if watch is None or subject not in watch.interest.subjects:
            return False
        return changed is None or watch.interest.roads is None or bool(changed[watch.interest.roads].any())

    def _look(self, request: Request, watch: StandingQuery, cause: str) -> list[Reply]:
        name = watch.terms.id
        progress = watch.progress
        if request.now_ms >= watch.ends_ms:
            changes = [{"event": "ended", "cause": "ttl"}]
        else:
            self.looks += 1
            deadline = working_time() + (watch.query.timeout_s or self._timeout_s)
            watch.take_presets(request)
            changes = _changes_of(watch, request._replace(deadline=deadline))
            changes = [change | watch.assumed if "status" in change else change for change in changes]
            changes = [request.world.with_feed_warnings(one, watch.query, request.now_ms) for one in changes]
        with self._lock:
            if self._named(name) is not watch:
                return []
            if request.now_ms >= watch.ends_ms:
                self._remove(name)
                self._note_end(name, watch.sequence + 1)
            else:
                self._file(self._row_of[name], watch, is_stale=False)
                if self._unsaved is not None and (changes or progress != watch.progress):
                    self._unsaved[name] = watch
            return [_event(watch, change, cause, request.now_ms) for change in changes]

    def _add(self, watch: StandingQuery, *, is_stale: bool) -> None:
        if not self._unused:
            more = max(16, len(self._rows))
            self._unused = list(range(len(self._rows), len(self._rows) + more))
            self._rows += [None] * more
            self._bins = np.concatenate([self._bins, np.zeros((more, BIN_WORDS), np.int64)])
            self._due_ms = np.concatenate([self._due_ms, np.full(more, FOREVER)])
        row = self._row_of[watch.terms.id] = self._unused.pop()
        self._rows[row] = watch
        self._file(row, watch, is_stale=is_stale)
        if self._unsaved is not None:
            self._unsaved[watch.terms.id] = watch

    def _file(self, row: int, watch: StandingQuery, *, is_stale: bool) -> None:
        self._bins[row] = watch.interest.bins
        self._due_ms[row] = 0 if is_stale else min(watch.interest.wake_ms, watch.ends_ms)
        self._file_vehicles(row, watch.interest.vehicles)

    def _file_vehicles(self, row: int, vehicles: frozenset[str]) -> None:
        held = self._filed_vehicles.get(row, frozenset())
        self._filed_vehicles[row] = vehicles
        for name in vehicles - held:
            self._by_vehicle.setdefault(name, set()).add(row)
        for name in held - vehicles:
            self._by_vehicle[name].remove(row)
            if not self._by_vehicle[name]:
                del self._by_vehicle[name]

    def _remove(self, watch_id: str) -> StandingQuery | None:
        if (row := self._row_of.pop(watch_id, None)) is None:
            return None
        watch = self._rows[row]
        self._rows[row] = None
        self._bins[row] = 0
        self._due_ms[row] = FOREVER
        self._file_vehicles(row, frozenset())
        self._unused.append(row)
        if self._unsaved is not None:
            self._unsaved[watch_id] = None
        return watch


def _is_spared(watch: StandingQuery, screen: Screen) -> bool:
    """It never raises. The look that follows a failure will tell of it."""
    try:
        return watch.is_spared(screen)
    except InputError:
        return False
    except Exception:
        _log.exception("a watch's quick check failed")
        return False


def _changes_of(watch: StandingQuery, request: Request) -> list[Reply]:
    """It never raises, which would lose the events of the other watches."""
    told = watch.reported
    try:
        return watch.look(request)
    except InputError as refusal:
        error = refusal
    except Exception as fault:
        _log.exception("a watch failed")
        error = InputError(f"streamroute failed on this watch: {type(fault).__name__}", "internal")
    # Whatever the look was about to report has not been sent.
    watch.reported = told
    try:
        return watch.failed(request, error)
    except Exception:
        _log.exception("a watch failed")
        watch.reported = told
        watch.interest.wake_by(next_retry(request.now_ms))
        return StandingQuery.failed(watch, request, error)


def _event(watch: StandingQuery, change: Reply, cause: str, now_ms: int) -> Reply:
    watch.sequence += 1
    cause = "expired" if change["event"] == "vehicle_expired" else cause
    return _frame(watch.terms.id, watch.sequence, cause, now_ms) | change


def _frame(watch_id: str, sequence: int, cause: str, now_ms: int) -> Reply:
    return {
        "id": watch_id,
        "watch": watch_id,
        "sequence": sequence,
        "at": format_time(now_ms),
        "cause": cause,
    }
