"""A built network, opened for queries. It never changes, so threads share it freely.

A map that is read from tags stores the turns of every vehicle, and one order of its vertices. The graph
and the metrics that one vehicle is routed on are derived on first use, unless the file has them, as a large
map's does for cars and the standard truck. The network as opened is a car's, and `view` gives any other's.
Other maps, and format 1, store their one graph and its metrics.
"""

import copy
import hashlib
import threading
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, group_by
from streamroute.cch import Hierarchy, Metric, customise, hierarchy_of, with_arcs
from streamroute.earth import in_space
from streamroute.errors import InputError
from streamroute.index.containers import Containers
from streamroute.index.graphs import Graphs, node_graphs, vehicle_graphs
from streamroute.index.rules import MapRules, VehicleRules
from streamroute.index.turn_costs import Turns
from streamroute.labels import CELL, Cuts, find_cuts
from streamroute.labels.hamming import Hamming, no_codes
from streamroute.messages import brief
from streamroute.network import (
    UNREACHABLE,
    VEHICLE_TYPES,
    Access,
    Copies,
    Graph,
    RoadKind,
    Roads,
    Shapes,
    Sign,
    Spot,
    Stored,
    TurnGraph,
    Vehicle,
    point_at,
    read_arrays,
    verify_all,
)
from streamroute.spatial import Tree

_Group = TypeVar("_Group", bound=tuple[Any, ...])
_Shared = TypeVar("_Shared")

METRICS = ("duration", "distance")
_NEVER_CERTIFIED = {"scheme": "separator", "reason": "the file holds no certificate; build it again"}
_OF_ONE_VIEW = ("forward", "backward", "copies", "hierarchy", "tick_ms")
_DERIVATION = 1
"""Raise it when a view's graph, metric or mainland would come out otherwise: stored ones are then ignored."""


def link_weights(roads: Roads, metric: str) -> Ints:
    """Negative where the direction is forbidden."""
    if metric == "duration":
        return roads.link_duration
    return np.where(roads.link_duration < 0, roads.link_duration, np.repeat(roads.length, 2))


def arc_weights(roads: Roads, graph: Graph, metric: str) -> Ints:
    return graph.duration if metric == "duration" else roads.length[graph.link >> 1]


def times_without(roads: Roads, graph: Graph, banned: Flags) -> Ints:
    """For each arc. `banned` has a flag for each kind of road and direction."""
    return np.where(banned[roads.kind].ravel()[graph.link], UNREACHABLE, graph.duration)


class ShapeNodes(NamedTuple):
    """The OSM nodes within roads, and each side of a barrier, in the order of their ids."""

    osm_id: Ints
    point: Ints
    """Its place in `Shapes.points`."""


class _Metrics(dict[str, Metric]):
    def __init__(self, network: "Network") -> None:
        self._network = network
        self._lock = threading.Lock()

    def __missing__(self, name: str) -> Metric:
        network = self._network
        with self._lock:
            if name not in self:
                self[name] = network.stored(name, Metric, parent=network.parent) or customise(
                    network.hierarchy, arc_weights(network.roads, network.forward, name)
                )
        return self[name]


class Network:
    def __init__(self, source: Path | Stored) -> None:
        meta, self._arrays, self.fingerprint, self.format = (
            read_arrays(source) if isinstance(source, Path) else source
        )
        self.geographic: bool = meta["geographic"]
        self.keywords: list[str] = meta["keywords"]
        self.names: list[str] = meta["names"]
        self._signs: list[Any] = meta.get("signs", [])
        self.drives_on_left: bool = meta.get("drives_on_left", False)
        self.time_zone: str = meta.get("time_zone", "UTC")
        self._top_speed_kmh: dict[str, float] | None = meta.get("top_speed_kmh")
        self.kinds = list(map(RoadKind.restored, meta["kinds"]))
        turn_kinds = list(map(RoadKind.restored, meta.get("turn_kinds", ())))
        self.map_rules = MapRules(self.kinds, turn_kinds, meta.get("rule_sets", ()))
        self.has_turns = "turns.tail" in self._arrays
        self.has_turn_costs = "turn_classes.flags" in self._arrays
        self.shapes = self._group("shapes", Shapes, geographic=self.geographic)
        self.shape_nodes = ShapeNodes(np.empty(0, np.int64), np.empty(0, np.int32))
        if "shape_nodes.point" in self._arrays:
            self.shape_nodes = self._group("shape_nodes", ShapeNodes)
        self.tree = self._group("tree", Tree)
        self.tree_keywords = self._arrays["keywords.on_any"]
        """Per entry, one bit for each keyword that some road beneath it has."""
        self._labels: dict[str, dict[str, Any]] = meta.get("labels", dict.fromkeys(METRICS, _NEVER_CERTIFIED))
        self.hamming = {
            name: self._group(f"hamming.{name}", Hamming) if verdict["scheme"] == "hamming" else no_codes()
            for name, verdict in self._labels.items()
        }
        """For each metric; empty where it is not certified."""
        self.containers = self._group("containers", Containers) if "containers.box" in self._arrays else None
        self.node_id = self._arrays["node_id"]
        self.road_name = self._arrays["road_name"]
        self.road_sign = self._arrays.get("road_sign", self.road_name)
        self.road_osm_way = self._arrays["road_osm_way"]
        self.road_on_mainland = self._arrays["road_on_mainland"]
        self.node_count = len(self.shapes.node_xy)
        self.road_count = len(self.road_name)
        self.parent = self._arrays["hierarchy.parent"]
        """Of each vertex, in the elimination tree."""
        self.vertex_count = len(self.parent)
        self.entry_count = len(self.tree.first_child) - 1
        self.road_leaf = self.tree.parent[self.entry_count :]
        self.is_view = False
        self._opened = self
        self._stored_views: dict[str, str] = meta.get("stored_views") or {meta.get("stored_view"): "view"}
        """By each one's key, how the names of its arrays begin."""
        self._take_rules(VehicleRules(self.map_rules, Vehicle()))

    def view(self, rules: VehicleRules) -> Self:
        """The same roads and vertices, with another vehicle's times and turns."""
        view = copy.copy(self)
        for name in _OF_ONE_VIEW:
            vars(view).pop(name, None)
        view.is_view = True
        view._take_rules(rules)
        return view

    def shared(self, make: Callable[[Self], _Shared]) -> _Shared:
        """What `make` derives from this view, made once and kept as long as the view is."""
        if make not in self._shared:
            with self._lock:
                if make not in self._shared:
                    self._shared[make] = make(self)
        return self._shared[make]

    def stored(self, name: str, kind: type[_Group], **given: Any) -> _Group | None:
        """What the build has derived from this same view, if it has."""
        last_field = kind._fields[-1]  # type: ignore[attr-defined]
        view = self._stored_views.get(self.view_key)
        if view and f"{view}.{name}.{last_field}" in self._arrays:
            return self._group(f"{view}.{name}", kind, **given)
        return None

    def verify(self) -> None:
        """Raise `MapError` if any part of the file is damaged, as its first use would."""
        verify_all(self._arrays)

    def _take_rules(self, rules: VehicleRules) -> None:
        self.vehicle_rules = rules
        inputs = _DERIVATION, rules.graph_key, tuple(VEHICLE_TYPES[rules.vehicle.type].turns)
        self.view_key = hashlib.sha256(repr(inputs).encode()).hexdigest()
        self.roads = self._group("roads", Roads)
        self.metrics = _Metrics(self)
        self._lock = threading.RLock()
        self._shared: dict[Any, Any] = {}
        if self.has_turns:
            duration = self._arrays.get(f"durations.{rules.vehicle.type}", self.roads.link_duration)
            is_closed = rules.access[self.roads.kind].ravel() == Access.CLOSED
            self.roads = self.roads._replace(link_duration=np.where(is_closed, np.int32(-1), duration))
        else:
            self.metrics.update({name: self._group(name, Metric) for name in METRICS})

    def _group(self, name: str, kind: type[_Group], **given: Any) -> _Group:
        fields: tuple[str, ...] = kind._fields  # type: ignore[attr-defined]
        return kind(*(given[f] if f in given else self._arrays[f"{name}.{f}"] for f in fields))

    def _stored_graphs(self, name: str) -> Graphs | None:
        if not (forward := self.stored(f"{name}.forward", Graph)):
            return None
        name = f"{self._stored_views[self.view_key]}.{name}"
        return Graphs(
            forward,
            self._group(f"{name}.backward", Graph),
            self._group(f"{name}.copies", Copies),
            self._arrays[f"{name}.ruled_turns"],
        )

    def _graphs(self) -> Graphs:
        arrays = self._arrays
        if stored := self._stored_graphs("graphs"):
            return stored
        if self.has_turns:
            turns = self._group("turn_classes", Turns) if self.has_turn_costs else None
            graph = self._group("turns", TurnGraph)
            return vehicle_graphs(
                self.roads, graph, turns, arrays["twin"], arrays["may_wait"], self.vehicle_rules
            )
        added = {}
        if self.format == 1:
            # Of a link's arcs, the one from its root came first.
            first_arc = arrays["copies.first_arc"]
            head = np.append(arrays["copies.arc_head"], np.int32(-1))
            added["link_vertex"] = head[np.where(np.diff(first_arc) > 0, first_arc[:-1], -1)]
            added["arc_turn"] = added["resumed"] = first_arc[:0]
        return Graphs(
            self._group("forward", Graph),
            self._group("backward", Graph),
            self._group("copies", Copies, **added),
        )

    @cached_property
    def forward(self) -> Graph:
        return self.shared(Network._graphs).forward

    @cached_property
    def backward(self) -> Graph:
        return self.shared(Network._graphs).backward

    @cached_property
    def copies(self) -> Copies:
        return self.shared(Network._graphs).copies

    @property
    def ruled_turns(self) -> Ints:
        return self.shared(Network._graphs).ruled_turns

    @cached_property
    def hierarchy(self) -> Hierarchy:
        if not self.has_turns:
            return self._group("hierarchy", Hierarchy)
        return with_arcs(self._opened.shared(Network._hierarchy_without_arcs), self.forward)

    def _hierarchy_without_arcs(self) -> Hierarchy:
        return hierarchy_of(*(self._arrays[f"hierarchy.{field}"] for field in Hierarchy._fields[:3]))

    @property
    def fitting_metric(self) -> Metric | None:
        """Durations without the roads of `vehicle_rules.is_no_way_on`, if the build has stored them."""
        return self.stored("fitting", Metric, parent=self.parent)

    @property
    def edge_count(self) -> int:
        """The hierarchy's. Unlike `hierarchy`, it derives nothing."""
        return int(self._arrays["hierarchy.first_up"][-1])

    @property
    def cuts(self) -> Cuts:
        """The same for every view."""
        return self._opened.shared(Network._cuts)

    def _cuts(self) -> Cuts:
        if "cuts.cells" in self._arrays:
            return self._group("cuts", Cuts, parent=self.parent, cells=self._arrays["cuts.cells"].view(CELL))
        return find_cuts(self.hierarchy)

    def graphs_without_turns(self) -> Graphs:
        """For following where a vehicle did go, whatever it should have done."""
        return self.shared(Network._node_graphs if self.has_turns else Network._graphs)

    def _node_graphs(self) -> Graphs:
        return self._stored_graphs("node_graphs") or node_graphs(
            self.roads, np.arange(self.node_count, dtype=np.int32), self._arrays["may_wait"]
        )

    @cached_property
    def tick_ms(self) -> int:
        """Every arc's duration is a multiple of this."""
        return max(1, int(np.gcd.reduce(self.forward.duration)))

    @cached_property
    def most_hops(self) -> int:
        """How many ways there can be out of one stop and into the next, in any view."""
        vertex_node = self._arrays["turns.vertex_node" if self.has_turns else "copies.vertex_node"]
        return 2 * int(np.bincount(vertex_node).max()) + 4

    @property
    def nodes_in_space(self) -> Floats:
        return in_space(self.shapes.node_xy, self.geographic)

    @cached_property
    def links_by_tail(self) -> tuple[Ints, Ints]:
        return group_by(self.roads.link_tail, self.node_count)

    @cached_property
    def roads_by_way(self) -> tuple[Ints, Ints]:
        """The OSM way ids in order, once for each of their roads, and those roads."""
        roads = np.flatnonzero(self.road_osm_way).astype(np.int32)
        roads = roads[np.argsort(self.road_osm_way[roads], kind="stable")]
        return self.road_osm_way[roads], roads

    @cached_property
    def top_speed_kmh(self) -> dict[str, float]:
        """For each type of vehicle: what the build used, or else the default."""
        if self._top_speed_kmh is not None:
            return self._top_speed_kmh
        from streamroute.network.importers import top_speeds_kmh

        return top_speeds_kmh()

    def sign(self, number: int) -> Sign:
        """`number` is from `road_sign`."""
        if not self._signs:
            return Sign(self.names[number])
        name, ref, places = self._signs[number]
        return Sign(name, ref, tuple(places))

    def find_node(self, node_id: str) -> int:
        ids = self.node_id
        order = self._arrays["node_by_id"]
        wanted = node_id.encode()
        if len(wanted) <= ids.itemsize:
            node = int(order[ids.searchsorted(wanted, sorter=order) % len(order)])
            if ids[node] == wanted:
                return node
        raise InputError(f"the network has no node {brief(node_id)}", "unknown_node")

    def node_ids(self, nodes: Ints | list[int]) -> list[str]:
        return [node_id.decode() for node_id in self.node_id[nodes].tolist()]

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
            "format": self.format,
            "nodes": self.node_count,
            "roads": self.road_count,
            "geographic": self.geographic,
            "bounds": np.round(self.tree.box[0], 7).tolist(),
            "keywords": self.keywords,
            "labels": {name: dict(verdict) for name, verdict in self._labels.items()},
        }
        if self.has_turns:
            summary |= {"time_zone": self.time_zone, "drives_on_left": self.drives_on_left}
        elif self.format > 1:
            summary["time_zone"] = self.time_zone
        if self.containers is not None:
            summary["containers"] = {
                "border_lines": self.containers.lines.shape[1],
                "bytes": sum(array.nbytes for array in self.containers),
            }
        return summary
