"""A built network, opened for queries. It never changes, so threads share it freely."""

import math
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from streamroute.arrays import Floats, Ints, group_by
from streamroute.cch import Hierarchy, Metric
from streamroute.earth import in_space
from streamroute.errors import InputError
from streamroute.index.bins import road_bins
from streamroute.index.containers import Containers
from streamroute.labels.hamming import Hamming, no_codes
from streamroute.messages import brief
from streamroute.network import Copies, Graph, RoadKind, Roads, Shapes, Sign, Spot, point_at, read_arrays
from streamroute.spatial import Tree

_Group = TypeVar("_Group", bound=tuple[Any, ...])

METRICS = ("duration", "distance")
_NEVER_CERTIFIED = {"scheme": "separator", "reason": "the file holds no certificate; build it again"}


def link_weights(roads: Roads, metric: str) -> Ints:
    """Negative where the direction is forbidden."""
    if metric == "duration":
        return roads.link_duration
    return np.where(roads.link_duration < 0, roads.link_duration, np.repeat(roads.length, 2))


class Network:
    def __init__(self, path: Path) -> None:
        meta, self._arrays, self.fingerprint = read_arrays(path)
        self.geographic: bool = meta["geographic"]
        self.keywords: list[str] = meta["keywords"]
        self.names: list[str] = meta["names"]
        self.tick_ms: int = meta["tick_ms"]
        """Every road's duration is a multiple of this."""
        self.kinds = [
            RoadKind(frozenset(keywords), _limit(height), _limit(weight), hazmat)
            for keywords, height, weight, hazmat in meta["kinds"]
        ]
        self.roads = self._group("roads", Roads)
        self.shapes = self._group("shapes", Shapes, geographic=self.geographic)
        self.forward = self._group("forward", Graph)
        self.backward = self._group("backward", Graph)
        self.copies = self._group("copies", Copies)
        self.tree = self._group("tree", Tree)
        self.tree_keywords = self._arrays["keywords.on_any"]
        """Per entry, one bit for each keyword that some road beneath it has."""
        self.hierarchy = self._group("hierarchy", Hierarchy)
        self.metrics = {name: self._group(name, Metric) for name in METRICS}
        self._labels: dict[str, dict[str, Any]] = meta.get("labels", dict.fromkeys(METRICS, _NEVER_CERTIFIED))
        self.hamming = {
            name: self._group(f"hamming.{name}", Hamming) if verdict["scheme"] == "hamming" else no_codes()
            for name, verdict in self._labels.items()
        }
        """For each metric; empty where it is not certified."""
        self.containers = self._group("containers", Containers) if "containers.box" in self._arrays else None
        self.road_name = self._arrays["road_name"]
        self.signs = [Sign(name) for name in self.names]
        self.road_sign = self.road_name
        self.drives_on_left = False
        self.road_osm_way = self._arrays["road_osm_way"]
        self.road_on_mainland = self._arrays["road_on_mainland"]
        self.node_count = len(self.shapes.node_xy)
        self.road_count = len(self.roads.length)
        self.vertex_count = len(self.copies.vertex_node)
        self.entry_count = len(self.tree.first_child) - 1
        self.road_leaf = self.tree.parent[self.entry_count :]

    def _group(self, name: str, kind: type[_Group], **scalars: Any) -> _Group:
        fields: tuple[str, ...] = kind._fields  # type: ignore[attr-defined]
        return kind(*(scalars[f] if f in scalars else self._arrays[f"{name}.{f}"] for f in fields))

    @cached_property
    def nodes_in_space(self) -> Floats:
        return in_space(self.shapes.node_xy, self.geographic)

    @cached_property
    def has_instant_roads(self) -> bool:
        return not self.forward.duration.all()

    @cached_property
    def links_by_tail(self) -> tuple[Ints, Ints]:
        return group_by(self.roads.link_tail, self.node_count)

    @cached_property
    def road_bin(self) -> Ints:
        return road_bins(self.roads, self.copies)

    def find_node(self, node_id: str) -> int:
        ids = self._arrays["node_id"]
        order = self._arrays["node_by_id"]
        wanted = node_id.encode()
        if len(wanted) <= ids.itemsize:
            node = int(order[ids.searchsorted(wanted, sorter=order) % len(order)])
            if ids[node] == wanted:
                return node
        raise InputError(f"the network has no node {brief(node_id)}", "unknown_node")

    def node_ids(self, nodes: Ints | list[int]) -> list[str]:
        return [node_id.decode() for node_id in self._arrays["node_id"][nodes].tolist()]

    def ends(self, spot: Spot) -> tuple[int, int]:
        """The nodes on either side of a spot."""
        if spot.road < 0:
            return spot.node, spot.node
        return int(self.roads.link_tail[2 * spot.road]), int(self.roads.link_tail[2 * spot.road + 1])

    def xy(self, spot: Spot) -> tuple[float, float]:
        if spot.road >= 0:
            return point_at(self.shapes, spot.road, spot.fraction)
        x, y = self.shapes.node_xy[spot.node].tolist()
        return x, y

    def place(self, spot: Spot) -> dict[str, float]:
        """A spot as replies give it."""
        return self.coordinates(*self.xy(spot))

    def coordinates(self, x: float, y: float) -> dict[str, float]:
        return {"lat": y, "lon": x} if self.geographic else {"x": x, "y": y}

    def summary(self) -> dict[str, Any]:
        summary = {
            "nodes": self.node_count,
            "roads": self.road_count,
            "geographic": self.geographic,
            "bounds": np.round(self.tree.box[0], 7).tolist(),
            "keywords": self.keywords,
            "labels": {name: dict(verdict) for name, verdict in self._labels.items()},
        }
        if self.containers is not None:
            summary["containers"] = {
                "border_lines": self.containers.lines.shape[1],
                "bytes": sum(array.nbytes for array in self.containers),
            }
        return summary


def _limit(stored: float | None) -> float:
    """JSON has no infinity, so "no limit" is stored as null."""
    return math.inf if stored is None else stored
