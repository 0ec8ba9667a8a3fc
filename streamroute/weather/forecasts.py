"""Every source's forecasts within the window. Not thread-safe: the engine's lock guards it."""

from collections.abc import Callable, Container, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from streamroute.arrays import Ints
from streamroute.errors import InputError
from streamroute.index import Network
from streamroute.kernel import working_time
from streamroute.messages import (
    DEFAULT_UNITS,
    Forecast,
    brief,
    canonical_unit,
    check_issued,
    convert,
    format_time,
    limits,
    suggestion,
    to_ms,
)
from streamroute.weather.batch import Batch, form_of, to_batch
from streamroute.weather.coverage import MANY_SITES, Coverages
from streamroute.weather.last_known import REMEMBERED_MS
from streamroute.weather.layer import Issue, Layer, Lease, Room
from streamroute.weather.sites import Form

KEPT_PAST_MS = 3_600_000
_MANY_VALUES = 1_000_000
_MANY_STEPS = 1_000
_SPARE_BYTES = 512 * 2**20

Unlocked = Callable[[], AbstractContextManager[None]]


def _is_large(forecast: Forecast) -> bool:
    rows = forecast.values or [point.values for point in forecast.points or ()]
    steps = len(rows) if forecast.values else max(map(len, rows), default=0)
    sites = len(rows[0]) if forecast.values else len(rows)
    return steps > _MANY_STEPS or sites > MANY_SITES or sum(map(len, rows)) > _MANY_VALUES


class Forecasts:
    def __init__(self, network: Network, window_ms: int) -> None:
        self._network = network
        self.window_ms = window_ms
        self._coverages = Coverages(network)
        self._layers: dict[tuple[str, str, bool], Layer] = {}
        """By variable, source, and whether it is an ensemble."""
        self._ended: dict[str, Ints] = {}
        self._units: dict[str, str | None] = {}
        """Of each variable that was ever sent."""
        self._preparers = ThreadPoolExecutor(2, "streamroute-forecasts")
        self.revision = 0
        self.is_restoring = False
        """What was stored is taken back even if it has more steps or values than are admitted now."""

    def __contains__(self, variable: str) -> bool:
        return variable in self._units

    def apply(self, forecast: Forecast, now_ms: int, unlocked: Unlocked | None = None) -> int:
        """Store a forecast, and return how many of its values lay outside the window.

        A large one is written to a copy of its layer and laid on the roads, while `unlocked` lets queries
        go on with the old. A small one is written so too if it takes copying a large layer.
        """
        is_large = _is_large(forecast)
        variable = forecast.variable
        issued_ms = now_ms if forecast.issued is None else check_issued(forecast.issued, now_ms)
        key = (variable, forecast.source, forecast.member is not None)
        outside = unlocked if unlocked and is_large else nullcontext
        with outside():
            batch = to_batch(self._network, forecast)
        layer = stored = self._layers.get(key)
        if layer is None:
            if len(self._layers) >= limits.FORECAST_LAYERS:
                raise InputError(
                    f"more than {limits.FORECAST_LAYERS} pairs of source and variable", "too_large"
                )
            unit = DEFAULT_UNITS.get(variable) or (forecast.unit and canonical_unit(forecast.unit))
            layer = Layer(self._coverages, forecast.source, unit)

        values = convert(batch.values, variable, forecast.unit, layer.unit)
        edges = to_ms(forecast.start) + to_ms(forecast.step_s) * np.arange(values.shape[1] + 1)
        first = int(np.searchsorted(edges[1:], now_ms - KEPT_PAST_MS, side="right"))
        end = max(first, int(np.searchsorted(edges[:-1], now_ms + self.window_ms, side="right")))
        steps = np.clip(batch.steps, first, end) - first
        dropped = int(batch.steps.sum() - steps.sum())
        if first == values.shape[1] and edges[-1] > now_ms - REMEMBERED_MS:
            # It has ended. It is stored until the next `advance`, which keeps its last values.
            first = int(np.searchsorted(edges[1:], now_ms - REMEMBERED_MS, side="right"))
            steps = np.clip(batch.steps, first, end) - first
        if steps.any():
            form = form_of(forecast, batch)
            is_own = form is Form.IN_A_GRID or (form is Form.IN_A_LIST and forecast.issued is None)
            rows = steps > 0
            inside = batch._replace(
                values=values[:, first:end], confidence=batch.confidence[:, first:end], steps=steps
            )
            edges = edges[first : end + 1]
            room = self._room_for(layer)
            if unlocked and layer.is_large and (layer.is_leased or not np.isin(edges, layer.edges).all()):
                outside = unlocked
            lease = None if outside is nullcontext else layer.hold()
            with outside():
                layer = layer.writable()
                inside = inside if rows.all() else Batch._make(column[rows] for column in inside)
                layer.write(inside, edges, forecast.member, Issue(float(issued_ms), form, is_own), room)
                if lease and is_large and not self.is_restoring:
                    layer.prepare()
            if lease and (self._layers.get(key) is not stored or self._has_shrunk(room, lease.layer)):
                return self.apply(forecast, now_ms)
            self._store(key, layer)
        if variable in self._units or len(self._units) < 16 * limits.FORECAST_LAYERS:
            self._units[variable] = layer.unit
        return dropped

    def _store(self, key: tuple[str, str, bool], layer: Layer) -> None:
        """The layers that were changed last keep their spares, and this one in any case."""
        self._layers.pop(key, None)
        self._layers[key] = layer
        self.revision += 1
        if layer.has_spare:
            kept = 0
            for other in reversed(self._layers.values()):
                kept += other.nbytes if other.has_spare else 0
                if kept > _SPARE_BYTES and other is not layer:
                    other.drop_spare()

    def _room_for(self, layer: Layer) -> Room:
        others = [other for other in self._layers.values() if other is not layer]
        cells = sum(other.cells.value.size for other in others)
        if self.is_restoring:
            return Room(limits.FORECAST_CELLS - cells, limits.FORECAST_SLOTS)
        slots = limits.ALL_FORECAST_SLOTS - sum(max(len(other.edges) - 1, 0) for other in others)
        in_tree = limits.FORECAST_BOUNDS // self._network.entry_count - sum(
            other.capacity for other in others
        )
        return Room(min(limits.LAYER_CELLS, limits.ALL_LAYER_CELLS - cells), min(slots, in_tree))

    def _has_shrunk(self, room: Room, layer: Layer) -> bool:
        return any(now < before for now, before in zip(self._room_for(layer), room, strict=True))

    def advance(self, now_ms: int) -> None:
        for key, layer in list(self._layers.items()):
            if layer.has_ended_slots(now_ms - KEPT_PAST_MS):
                layer = layer.since(now_ms - KEPT_PAST_MS)
                self._store(key, layer)
                if layer.is_empty:
                    self._ended[key[0]] = self._layers.pop(key).take_changed_leaves()

    def hold_unprepared(self, variables: Container[str] | None) -> list[Lease]:
        """By default, of the renewed layers."""
        return [
            layer.hold()
            for (variable, *_), layer in self._layers.items()
            if (layer.is_renewed if variables is None else variable in variables) and not layer.is_prepared()
        ]

    def prepare(self, leases: Iterable[Lease], persists: bool, deadline: float) -> None:
        """This needs no lock. Work that outlasts the deadline goes on, for the next query."""
        for lease in leases:
            if lease.layer.is_prepared(persists):
                continue
            if not lease.layer.is_large:
                lease.layer.prepare(persists)
                continue
            # The job has the lease, since it may outlive the query.
            job = self._preparers.submit(lambda held: held.layer.prepare(persists), lease)
            try:
                job.result(max(deadline - working_time(), 0))
            except TimeoutError:
                job.cancel()
                raise InputError(
                    "time ran out while a forecast was being laid on the roads; ask again", "timeout"
                ) from None

    def take_changed_leaves(self) -> dict[str, Ints]:
        """By variable, since the last call. This also brings the tree up to date, ahead of the next query."""
        changed = self._ended
        self._ended = {}
        for (variable, *_), layer in self._layers.items():
            if len(leaves := layer.take_changed_leaves()):
                changed[variable] = np.union1d(changed.get(variable, leaves), leaves)
        return changed

    def layers(self, variable: str, unit: str | None) -> list[Layer]:
        """The layers of a variable, once it is clear that it was sent and can be given in `unit`."""
        found = [layer for key, layer in sorted(self._layers.items()) if key[0] == variable]
        if not found:
            if variable not in self._units:
                hint = suggestion(variable, self._units)
                raise InputError(
                    f"no source has sent the variable {brief(variable)}{hint}", "unknown_variable"
                )
            convert(0.0, variable, unit, self._units[variable])
        return found

    def summary(self) -> list[dict[str, Any]]:
        return [
            {
                "source": source,
                "variable": variable,
                "unit": layer.unit,
                "sites": len(layer.sites),
                "members": len(layer.members),
                "issued": format_time(int(layer.newest_issue)),
                "start": format_time(layer.edges[0]),
                "end": format_time(layer.edges[-1]),
            }
            for (variable, source, _), layer in sorted(self._layers.items())
            if len(layer.sites)
        ]
