"""Named sets of zones. Not thread-safe: the engine's lock guards it."""

from collections import OrderedDict

from streamroute.errors import InputError
from streamroute.index import Network, coordinates
from streamroute.messages import ZoneUpdate, brief, limits, suggestion, to_ms
from streamroute.network import Spot
from streamroute.weather import FOREVER
from streamroute.zones.barriers import in_force
from streamroute.zones.ledger import Contents, Ledger
from streamroute.zones.overlay import Overlay
from streamroute.zones.shapes import Disc, Polygonal, to_area
from streamroute.zones.zone import Zone


class Zones:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._sets: dict[str, Ledger[Zone]] = {}
        self._overlays: OrderedDict[str, Overlay] = OrderedDict()
        self._count = 0
        self._next_end = FOREVER

    def __len__(self) -> int:
        return self._count

    def prepare(self, update: ZoneUpdate) -> Zone | None:
        """The slow part of `apply`, which needs no lock."""
        if update.delete:
            return None
        cause = {"cause": "zone", "set": update.set, "id": update.id}
        return Zone(self._network, self._shape(update), cause, in_force(update))

    def apply(self, update: ZoneUpdate, zone: Zone | None, now_ms: int) -> None:
        if update.set not in self._sets and len(self._sets) >= limits.ZONE_SETS:
            raise InputError(
                f"set: there are {limits.ZONE_SETS:,} sets already, which is the limit", "too_large"
            )
        ledger = self._sets.get(update.set, Ledger())
        before = len(ledger)
        ledger.put(update, zone, now_ms, limits.ZONES - len(self))
        self._count += len(ledger) - before
        if update.end is not None:
            self._next_end = min(self._next_end, to_ms(update.end))
        self._sets[update.set] = ledger

    def forget_before(self, time_ms: int) -> None:
        if self._next_end <= time_ms:
            for ledger in self._sets.values():
                ledger.forget_before(time_ms)
            self._count = sum(map(len, self._sets.values()))
            self._next_end = min(ledger.next_end for ledger in self._sets.values())

    def take_changed(self) -> dict[str, list[Zone] | None]:
        return {
            name: changed for name, ledger in self._sets.items() if (changed := ledger.take_changed()) != []
        }

    def named(self, name: str, field: str) -> Contents[Zone]:
        """A set that has been emptied is still known."""
        if name not in self._sets:
            message = f"{field}: no zone of the set {brief(name)} has been sent{suggestion(name, self._sets)}"
            raise InputError(message, "unknown_zones")
        return self._sets[name].contents

    def overlay(self, name: str, field: str) -> Overlay:
        """Of a set as it is now. Finishing it needs no lock."""
        zones = self.named(name, field)
        if name not in self._overlays or self._overlays[name].zones is not zones:
            self._overlays[name] = Overlay(self._network, zones)
            self._overlays.move_to_end(name)
            while len(self._overlays) > limits.KEYWORDS or (
                len(self._overlays) > 1
                and sum(one.span_count for one in self._overlays.values()) > limits.ZONE_SPANS
            ):
                self._overlays.popitem(last=False)
        self._overlays.move_to_end(name)
        return self._overlays[name]

    def summary(self) -> dict[str, int]:
        return {name: len(ledger) for name, ledger in sorted(self._sets.items())}

    def _shape(self, update: ZoneUpdate) -> Disc | Polygonal:
        network = self._network
        circle = update.circle
        if circle is None:
            return to_area(network, update.geometry, "geometry")
        if circle.center.node is None:
            return Disc(*coordinates(network, circle.center), circle.radius_m)
        return Disc(*network.xy(Spot(network.find_node(circle.center.node))), circle.radius_m)
