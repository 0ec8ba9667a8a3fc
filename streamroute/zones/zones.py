"""Named sets of zones. Not thread-safe: the engine's lock guards it."""

from dataclasses import dataclass
from functools import cached_property

from streamroute.errors import InputError
from streamroute.index import Network, coordinates
from streamroute.messages import ZoneUpdate, brief, limits, suggestion
from streamroute.network import Spot
from streamroute.zones.barriers import BEING_THERE, Barrier, in_force, to_rows
from streamroute.zones.covers import Cover, cover
from streamroute.zones.ledger import Contents, Ledger
from streamroute.zones.shapes import Disc, Polygonal, to_area


@dataclass(eq=False)
class Zone:
    """Its roads are worked out on first use, outside the engine's lock."""

    network: Network
    set_name: str
    id: str
    shape: Disc | Polygonal
    times: tuple[int, int]

    @cached_property
    def cover(self) -> Cover:
        return cover(self.network, self.shape)

    @cached_property
    def barrier(self) -> Barrier:
        cause = {"cause": "zone", "set": self.set_name, "id": self.id}
        return Barrier(to_rows(self.network, self.cover, self.times, BEING_THERE), cause)


class Zones:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._sets: dict[str, Ledger[Zone]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._sets.values()))

    def apply(self, update: ZoneUpdate, now_ms: int) -> None:
        zone = (
            None
            if update.delete
            else Zone(self._network, update.set, update.id, self._shape(update), in_force(update))
        )
        if update.set not in self._sets and len(self._sets) >= limits.ZONE_SETS:
            raise InputError(
                f"set: there are {limits.ZONE_SETS:,} sets already, which is the limit", "too_large"
            )
        ledger = self._sets.get(update.set, Ledger())
        ledger.put(update, zone, now_ms, limits.ZONES - len(self))
        self._sets[update.set] = ledger

    def forget_before(self, time_ms: int) -> None:
        for ledger in self._sets.values():
            ledger.forget_before(time_ms)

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
