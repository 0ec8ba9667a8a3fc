"""One variable from one source: its circular arrays, and the R*-tree's bounds over them.

Slot i lasts from `edges[i]` to `edges[i + 1]` and lies at `(head + i) % capacity` in every ring.
Passing time moves `head`, and later steps reuse the slots behind it. Slots need not be equally long:
a forecast whose steps fall elsewhere cuts them anew, so that each value holds for exactly its step.

What follows from the values (coverage, bounds and views) is worked out when it is first needed. Whoever
holds a lease may do that outside the engine's lock.
"""

import copy
import threading
import weakref
from typing import NamedTuple, Self

import numpy as np

from streamroute.arrays import Floats, Ints, ranges
from streamroute.errors import InputError
from streamroute.messages import limits
from streamroute.weather.batch import Batch
from streamroute.weather.coverage import MANY_SITES, Coverage, Coverages
from streamroute.weather.last_known import REMEMBERED_MS, LastKnown
from streamroute.weather.ring import Cells, Incoming, refresh_peaks, write_newer
from streamroute.weather.sites import Form, Sites, distinct
from streamroute.weather.spare import BLANK_PEAKS, Spare, blank_slots
from streamroute.weather.succession import Takeover, takeovers, views
from streamroute.weather.table import ForecastTable, blank_cells

_CHANGES_TRACKED = 1_000
_MANY_BYTES = 32 * 2**20
_MANY_NODES = 250_000


class Issue(NamedTuple):
    """When and how a batch was sent."""

    time_ms: float
    form: Form
    is_own_forecast: bool
    """False if other messages with the same time may be parts of the same forecast."""


class Room(NamedTuple):
    """The most that one layer may hold, given what the others do."""

    cells: int
    slots: int


class Lease:
    """While one is alive, its layer is replaced rather than changed, so a search sees one forecast."""

    def __init__(self, layer: "Layer") -> None:
        self.layer = layer


class Layer:
    def __init__(self, coverages: Coverages, source: str, unit: str | None) -> None:
        self._coverages = coverages
        self._network = network = coverages.network
        self.source = source
        self.unit = unit
        self.newest_issue = -np.inf
        self.sites = Sites()
        self.members: list[str | None] = []
        self.edges: Ints = np.empty(0, np.int64)
        self.head = 0
        self.cells = blank_cells(0, 0, 0)
        self.peaks: Floats = np.empty((network.entry_count, 3, 0), np.float32)
        self.last_known = LastKnown()
        self._coverage: Coverage | None = None
        self._views: dict[bool, list[Layer] | None] = {}
        """Of the forecasts, and of the held values. None stands for this layer itself."""
        self._was_mingled = self._is_renewed = False
        self._changed_sites: list[Ints] = []
        self._news: Ints | None = np.empty(0, np.int32)
        self._leases: weakref.WeakSet[Lease] = weakref.WeakSet()
        self._preparing = threading.RLock()
        self._spares: list[Spare] = []
        """At most one. It is a list so that only one thread can take it."""

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.cells, self.peaks))

    @property
    def is_large(self) -> bool:
        """Whether work on all of it would keep others waiting."""
        return (
            len(self.sites) > MANY_SITES
            or self._network.node_count > _MANY_NODES
            or self.nbytes > _MANY_BYTES
        )

    @property
    def is_leased(self) -> bool:
        return bool(self._leases)

    @property
    def has_spare(self) -> bool:
        return bool(self._spares)

    def drop_spare(self) -> None:
        self._spares.clear()

    @property
    def capacity(self) -> int:
        return self.peaks.shape[2]

    @property
    def slots(self) -> Ints:
        """Where each slot lies in the rings, earliest first."""
        return (self.head + np.arange(len(self.edges) - 1)) % max(self.capacity, 1)

    @property
    def coverage(self) -> Coverage:
        return self._coverage or self._coverages.of(self.sites)

    @property
    def is_renewed(self) -> bool:
        """Since `take_changed_leaves`."""
        return self._is_renewed

    def sites_at(self, xy: Floats) -> Ints:
        return self._coverages.sites_at(self.sites, xy)

    def views(self) -> "list[Layer]":
        """What to check: this layer, or several derived from it if forecasts on different places mingle."""
        if False not in self._views:
            with self._preparing:
                if False not in self._views:
                    found = takeovers(self.sites, self._network.geographic)
                    self._views[False] = self._derive(self._table(slice(None)), found) if found else None
        derived = self._views[False]
        return [self] * bool(len(self.sites)) if derived is None else derived

    def held_views(self) -> "list[Layer]":
        """Like `views`, with each site's last known value held through its gaps and for ever."""
        if True not in self._views:
            with self._preparing:
                if True not in self._views:
                    held = self.last_known.held_through(self._table(slice(None)))
                    self._views[True] = self._derive(held, takeovers(held.sites, self._network.geographic))
        return self._views[True] or []

    def is_prepared(self, persists: bool = False) -> bool:
        if False not in self._views or (persists and True not in self._views):
            return False
        return all(view._is_settled for view in self.views())

    def prepare(self, persists: bool = False) -> None:
        """Work out all that a search reads."""
        for view in self.views():
            view.settle()
        if persists:
            self.held_views()

    def hold(self) -> Lease:
        """A lease on a layer that may still have to be prepared."""
        lease = Lease(self)
        self._leases.add(lease)
        return lease

    def lease(self) -> Lease:
        self.prepare()
        return self.hold()

    def writable(self) -> Self:
        return self.twin() if self._leases else self

    def twin(self) -> Self:
        """A copy to take this layer's place. Another thread may be preparing this one meanwhile."""
        # What is unsettled is noted before the bounds are read, so the twin redoes any that were half done.
        twin = copy.copy(self)
        twin.sites = copy.deepcopy(self.sites)
        twin.members = list(self.members)
        twin._changed_sites = list(twin._changed_sites)
        twin._leases = weakref.WeakSet()
        twin._preparing = threading.RLock()
        twin._views = {}
        twin.cells, twin.peaks = self._copy_arrays()
        twin._spares = [Spare(self.cells, self.peaks, self._leases)] if self.cells.value.size else []
        return twin

    def _copy_arrays(self) -> tuple[Cells, Floats]:
        try:
            spare = self._spares.pop()
        except IndexError:
            spare = None
        if spare and not spare.leases:
            return spare.caught_up(self.cells, self.peaks)
        return Cells(*map(np.copy, self.cells)), self.peaks.copy()

    def write(self, batch: Batch, edges: Ints, member: str | None, issue: Issue, room: Room) -> None:
        """Step i of the batch lasts from `edges[i]` to `edges[i + 1]`."""
        unseen = self.sites.unseen(batch.keys)
        all_edges = np.union1d(self.edges, edges)
        members = len(self.members) + (member not in self.members)
        most_cells = max(room.cells, len(self.sites) * len(self.members) * len(self.slots))
        for amount, limit, what in (
            (len(self.sites) + len(unseen), limits.SITES, "sites"),
            (members, limits.MEMBERS, "members"),
            (len(all_edges) - 1, limits.FORECAST_SLOTS, "distinct steps"),
            ((len(self.sites) + len(unseen)) * members * (len(all_edges) - 1), most_cells, "values"),
            (
                len(all_edges) - 1,
                max(room.slots, len(self.edges) - 1),
                "steps beside the others' on this map",
            ),
        ):
            if amount > limit:
                message = f"this source would hold {amount:,} {what}, and there is room for {limit:,}"
                raise InputError(message, "too_large")
        is_new_member = bool(self.members) and member not in self.members
        if len(unseen) or member not in self.members:
            self.sites.add(unseen)
            self.members += [member] * (member not in self.members)
            self._make_room()
        was_cut = self._set_edges(all_edges)
        issued = issue.time_ms
        rows = self.sites.rows(batch.keys)
        site = self.sites.number[rows]
        rank = self.sites.after_equals(issued) if issue.is_own_forecast else issued
        reach_changed = self.sites.renew(rows, batch.radius_m, issue.form, rank)
        self._forget_views()
        covered = slice(*np.searchsorted(self.edges, edges[[0, -1]]))
        step_of_slot = np.searchsorted(edges, self.edges[covered], side="right") - 1
        values, confidence = (
            np.array(table, np.float32, order="C") for table in (batch.values, batch.confidence)
        )
        incoming = Incoming(site, values, confidence, batch.steps, self.slots[covered], step_of_slot)
        is_unseen = site >= len(self.sites) - len(unseen)
        differs = is_unseen.copy()
        write_newer(self.cells, incoming, self.members.index(member), issued, differs)
        for spare in self._spares:
            spare.note_written(site, self.members.index(member), incoming.slot)
        # A new site has no radius yet, and takes nodes only for itself.
        self._note_news(None if is_new_member or (reach_changed & ~is_unseen).any() else site[differs])
        self.newest_issue = max(self.newest_issue, issued)
        self._changed_sites.append(site[differs])
        if reach_changed.any() or len(self._changed_sites) > _CHANGES_TRACKED:
            self._coverage = None
            self._changed_sites = []
        if was_cut:
            self._join_equal_slots()

    @property
    def is_empty(self) -> bool:
        return not len(self.sites) and not len(self.last_known.keys)

    @property
    def has_ended_sites(self) -> bool:
        """Whether some site is left only as a last known value."""
        return bool(len(self.sites.unseen(self.last_known.keys)))

    def has_ended_slots(self, time_ms: int) -> bool:
        return (len(self.edges) > 1 and self.edges.item(1) <= time_ms) or self.last_known.expires <= time_ms

    def since(self, time_ms: int) -> Self:
        """Without the slots that have ended, nor the sites and members that have nothing left."""
        # Passing time writes to no array. A settled layer can share them, if it shares the leases too.
        later = copy.copy(self) if self._leases and self._is_settled else self.writable()
        later._forget_before(time_ms)
        return later

    def _forget_before(self, time_ms: int) -> None:
        ended = int(np.searchsorted(self.edges[1:], time_ms, side="right"))
        if ended:
            self.last_known = self.last_known.after(self._table(slice(ended)))
            self.head = (self.head + ended) % self.capacity
            self.edges = self.edges[ended:]
        self.last_known = self.last_known.since(time_ms - REMEMBERED_MS)
        self._note_news(None)
        self._forget_views()
        is_issued = (self.cells.issued > -np.inf)[:, :, self.slots]
        is_kept = np.asarray(is_issued.any(axis=(1, 2)))[self.sites.number]
        members = np.flatnonzero(is_issued.any(axis=(0, 2)))
        if not is_kept.all() or len(members) < len(self.members):
            self.sites, numbers = self.sites.only(is_kept)
            self.members = [self.members[i] for i in members]
            self.cells = Cells(*(np.ascontiguousarray(ring[numbers][:, members]) for ring in self.cells))
            self.peaks = np.empty_like(self.peaks)
            self.drop_spare()
            self._coverage = None
            self._changed_sites = []

    @property
    def _is_settled(self) -> bool:
        return self._coverage is not None and not self._changed_sites

    def settle(self) -> int:
        """Bring the tree's bounds up to date, from the changed leaves up. Return how many entries it took."""
        if self._is_settled:
            return 0
        with self._preparing:
            stale = np.full(self._network.entry_count, self._coverage is None)
            coverage = self.coverage
            changed = np.concatenate([np.empty(0, np.int32), *self._changed_sites])
            refreshed = refresh_peaks(
                self._network.tree,
                self.cells,
                len(self.members),
                coverage.incidence,
                changed,
                stale,
                self.peaks,
            )
            for spare in self._spares:
                spare.note_refreshed(stale)
            # Last, since other threads take these as the sign that the bounds are right.
            self._coverage = coverage
            self._changed_sites = []
        return refreshed

    def take_changed_leaves(self) -> Ints:
        """The leaves whose weather has changed since the last call."""
        sites = self._news
        self._news = np.empty(0, np.int32)
        if sites is not None and not len(sites) and not self._is_renewed:
            return sites
        # Views are derived whole, and may change wherever a site has ended or is among another forecast's.
        was_mingled = self._was_mingled
        self._was_mingled = self.views() != [self] or self.has_ended_sites
        self._is_renewed = False
        if sites is None or was_mingled or self._was_mingled:
            return np.arange(self._network.road_leaf[0], self._network.entry_count)
        self.settle()
        first, leaf = self.coverage.incidence[2:]
        return leaf[ranges(first[sites], first[sites + 1] - first[sites])]

    def _table(self, steps: slice) -> ForecastTable:
        slots = self.slots[steps]
        cells = Cells(*(ring[: len(self.sites), :, slots] for ring in self.cells))
        return ForecastTable(self.sites, self.members, self.edges[: len(slots) + 1], cells)

    def _derive(self, table: ForecastTable, found: list[Takeover]) -> "list[Layer]":
        layers = []
        for own in views(table, found, self._coverages):
            layer = Layer(self._coverages, self.source, self.unit)
            layer.sites = own.sites
            layer.members = list(own.members)
            layer.edges = own.edges
            value, confidence, issued = own.cells
            # Nobody asks when a held value was issued, and that is half of its size.
            issued = issued if own.as_of is None else np.empty((*issued.shape[:2], 0))
            layer.cells = Cells(*map(np.ascontiguousarray, (value, confidence, issued)))
            layer.peaks = np.empty((self._network.entry_count, 3, len(own.edges) - 1), np.float32)
            layer.settle()
            layers.append(layer)
        return layers

    def _forget_views(self) -> None:
        self._views = {}
        self._is_renewed = True

    def _note_news(self, sites: Ints | None) -> None:
        """None stands for everywhere."""
        self._news = None if sites is None or self._news is None else distinct(np.append(self._news, sites))

    def _make_room(self) -> None:
        sites, members, _ = self.cells.value.shape
        if len(self.sites) > sites or len(self.members) > members:
            rows = max(len(self.sites), sites + sites // 4) if len(self.sites) > sites else sites
            grown = blank_cells(rows, len(self.members), self.capacity)
            for new, old in zip(grown, self.cells, strict=True):
                new[:sites, :members] = old
            self.cells = grown
            self.drop_spare()
        self._coverage = None

    def _set_edges(self, edges: Ints) -> bool:
        """Return whether a stored slot was cut in two."""
        old = self.edges
        count = len(edges) - 1
        if count <= self.capacity and np.array_equal(edges[: len(old)], old):
            self.edges = edges
            self._blank(self.slots[max(len(old) - 1, 0) :])
            return False
        source = np.searchsorted(old, edges[:-1], side="right") - 1
        is_stored = (source >= 0) & (source < len(old) - 1)
        self._rearrange(edges, np.flatnonzero(is_stored), self.slots[source[is_stored]])
        return int(is_stored.sum()) > max(len(old) - 1, 0)

    def _rearrange(self, edges: Ints, to_slots: Ints, from_slots: Ints) -> None:
        self.drop_spare()
        capacity = len(edges) + len(edges) // 8
        cells = blank_cells(*self.cells.value.shape[:2], capacity)
        peaks = np.tile(BLANK_PEAKS, (len(self.peaks), 1, capacity))
        for new, old in zip((*cells, peaks), (*self.cells, self.peaks), strict=True):
            new[:, :, to_slots] = old[:, :, from_slots]
        self.cells = cells
        self.peaks = peaks
        self.edges = edges
        self.head = 0

    def _blank(self, slots: Ints) -> None:
        if len(slots):
            blank_slots(self.cells, self.peaks, slots)
            for spare in self._spares:
                spare.note_blanked(slots)

    def _join_equal_slots(self) -> None:
        """Otherwise a source that starts each forecast at "now" would cut the slots ever finer."""
        differs = np.zeros(len(self.edges) - 2, bool)
        for ring in self.cells:
            bits = ring[:, :, self.slots].view(f"i{ring.itemsize}")
            differs |= (bits[:, :, 1:] != bits[:, :, :-1]).any(axis=(0, 1))
        if not differs.all():
            kept = np.flatnonzero(np.concatenate([[True], differs]))
            self._rearrange(self.edges[np.append(kept, -1)], np.arange(len(kept)), self.slots[kept])
