"""Keeps the shape of what `edges` and `osm_ways` select, since another map may give a road other ids."""

from typing import Any, NamedTuple

from streamroute.errors import InputError
from streamroute.index import Network
from streamroute.messages import RoadsUpdate
from streamroute.zones import Selector, fit, to_lines

Outline = dict[str, Any]
_VERSION = 1


class Carried(NamedTuple):
    stretches: list[tuple[int, float, float]]
    """To add to what its ids still select."""
    misfit: str | None
    is_lost: bool
    """Whether the misfit is of a road that neither its id nor its shape finds."""


class Outliner:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._selector = Selector(network)

    def outlines(self, updates: list[RoadsUpdate]) -> list[Outline | None]:
        """None for one that is no obstacle, or names no road by id."""
        is_wanted = [update.is_obstacle and bool(update.edges or update.osm_ways) for update in updates]
        if not any(is_wanted):
            return [None] * len(updates)
        by_ids = [update.model_copy(update={"geometry": None}) for update in updates]
        stretches, first, errors = self._selector.select(by_ids, is_wanted)
        return [
            {
                "version": _VERSION,
                "network": self._network.fingerprint,
                "geographic": bool(self._network.geographic),
                "lines": to_lines(self._network, stretches[first[place] : first[place + 1]]),
                "unknown_ways": self._selector.unknown_ways(update),
                "has_unknown_edges": bool(update.edges) and place in errors,
            }
            if is_wanted[place]
            else None
            for place, update in enumerate(updates)
        ]

    def carry(self, old: Outline, new: Outline) -> Carried:
        """`new` is the same update's outline on this network."""
        if old["version"] != _VERSION:
            raise InputError(f"a stored closure's shape has version {old['version']}, not {_VERSION}")
        if old["geographic"] != new["geographic"]:
            return Carried([], "the two maps have different kinds of coordinates", True)
        same = {repr(line) for line in new["lines"]}
        fits = [fit(self._network, line) for line in old["lines"] if repr(line) not in same]
        stretches = [stretch for one in fits for stretch in one.stretches]
        if not (gap := next((one.gap for one in fits if one.gap), None)):
            return Carried(stretches, None, False)
        place = ", ".join(f"{axis} {value:.6f}" for axis, value in self._network.coordinates(*gap).items())
        misfit = f"no road runs along it at {place}"
        if gone := sorted(set(new["unknown_ways"]) - set(old["unknown_ways"])):
            misfit += f", and the network has no way {gone[0]}"
        return Carried(stretches, misfit, bool(gone or new["has_unknown_edges"]))
