"""Keeps the shape of what `edges` and `osm_ways` select, since another map may give a road other ids."""

import contextlib
from typing import Any, NamedTuple

from streamroute.errors import InputError
from streamroute.index import Network
from streamroute.messages import RoadsUpdate, brief, parse_time, to_ms, validate
from streamroute.zones import Selector, fit, to_lines

Outline = dict[str, Any]
_VERSION = 1


class Misfit(NamedTuple):
    kind: str
    id: str | None
    cause: str
    is_lost: bool = True
    """Whether to go on would be to route through some of it."""
    end: object = None

    def __str__(self) -> str:
        name = f" {brief(self.id)}" if self.id else ""
        return f"its {self.kind} update{name} does not fit: {self.cause}"

    def has_ended(self, now_ms: int) -> bool:
        return self.end is not None and to_ms(parse_time(self.end)) <= now_ms


def is_closure(item: object) -> bool:
    """Or a live keyword. The item need not be valid."""
    return isinstance(item, dict) and bool(item.get("closed") or item.get("keywords"))


def outline_of(item: dict[str, Any]) -> Outline | None:
    outline = item.get("outline")
    return outline if isinstance(outline, dict) and "unknown_ways" in outline else None


def with_outline(item: dict[str, Any], outline: Outline | None) -> dict[str, Any]:
    """A sender's fields of these names are ignored, and must not be taken for ours."""
    if "outline" in item or "carried" in item:
        item = {name: value for name, value in item.items() if name not in ("outline", "carried")}
    return item | {"outline": outline} if outline else item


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

    def carry_over(self, items: list[Any]) -> dict[int, Misfit]:
        """Give `carried` to each item whose `outline` is from another map. The misfits are by place."""
        updates = {}
        for place, item in enumerate(items):
            old = outline_of(item) if is_closure(item) else None
            if old and old.get("network") != self._network.fingerprint:
                with contextlib.suppress(InputError):  # applying it will name it
                    updates[place] = validate(RoadsUpdate, item)
        misfits = {}
        for place, new in zip(updates, self.outlines(list(updates.values())), strict=True):
            if new:
                item = items[place]
                item["carried"], cause, is_lost = self._carry(item["outline"], new)
                if cause:
                    misfits[place] = Misfit("roads", updates[place].id, cause, is_lost, item.get("end"))
        return misfits

    def _carry(self, old: Outline, new: Outline) -> Carried:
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
