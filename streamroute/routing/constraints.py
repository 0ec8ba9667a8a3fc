"""All that one query must keep clear of, fixed at one moment so that no update can change it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from streamroute.arrays import Flags, Ints
from streamroute.index import Profile
from streamroute.routing.conflicts import Obstacles
from streamroute.routing.summary import Terms
from streamroute.routing.workspace import Workspace
from streamroute.speeds import MAP_TIMES, Spread, TravelTimes
from streamroute.weather import FOREVER, BoundRules
from streamroute.zones import Barriers


class Margin(NamedTuple):
    """A route keeps it if it is clear at any steady pace from `1 - early` to `1 + late` times its own."""

    early: float
    late: float


NO_MARGIN = Margin(0.0, 0.0)
_USUAL_SPREAD = Spread()


@dataclass(frozen=True)
class Constraints:
    profile: Profile
    avoided: frozenset[str]
    """Keywords."""
    banned: Flags
    """For each kind of road and direction: by a keyword, or by the vehicle's size or load."""
    weather: BoundRules
    avoids_unknown: bool
    barriers: Barriers
    times: TravelTimes = MAP_TIMES
    spread: Spread = _USUAL_SPREAD
    margin: Margin | None = None
    may_drive_about: bool = True
    """To use up time, where it may not wait."""
    uses_tree: bool = True
    """Off only to measure what the tree's verdicts save."""

    shifted_edges: tuple[Ints, ...] = ()
    """What the checks added by `widened` point to."""

    @cached_property
    def is_empty(self) -> bool:
        return not (self.weather.rules or len(self.barriers.spans.rows) or np.count_nonzero(self.banned))

    @cached_property
    def is_timed(self) -> bool:
        """Whether any obstacle can begin or end."""
        rows = self.barriers.spans.rows
        if self.weather.rules or not len(rows):
            return bool(self.weather.rules)
        return bool(rows["first"].max() > -FOREVER or rows["last"].min() < FOREVER)

    @cached_property
    def of_workspace(self) -> WeakKeyDictionary[Workspace, dict[int, Any]]:
        """For what is worked out from these constraints and a workspace, and must outlive neither."""
        return WeakKeyDictionary()

    @cached_property
    def step_edges(self) -> list[int]:
        """When any of the forecasts begins a step. Never empty."""
        edges = {
            edge for view in self.weather.views for edge in view.edges.tolist() if abs(edge) < FOREVER // 2
        }
        return sorted(edges) or [0]

    @cached_property
    def step_keys(self) -> dict[int, tuple[bytes, bytes]]:
        """Under which `StepMetrics` holds what it has made for these constraints, by each step's start."""
        return {}

    @cached_property
    def terms(self) -> Terms:
        network = self.profile.network
        paces = 1.0 - self.spread.early, 1.0 + self.spread.late
        needs_warning = self.profile.needs_warning
        return Terms(
            network.shapes, network.road_name, needs_warning, len(self.weather.rules), self.is_timed, paces
        )

    def widened(self, margin_ms: int) -> "Constraints":
        """Every obstacle begins earlier and ends later. The margin must be under half a forecast step."""
        checks = self.weather.checks
        rows = self.barriers.spans.rows.copy()
        edges = tuple(view.edges + shift for shift in (-margin_ms, margin_ms) for view in self.weather.views)
        shifted = np.concatenate([checks, checks, checks])
        shifted["edges"][len(checks) :] = [array.ctypes.data for array in edges]
        rows["first"] = np.maximum(rows["first"] - margin_ms, -FOREVER)
        rows["last"] = np.minimum(rows["last"] + margin_ms, FOREVER)
        barriers = self.barriers._replace(spans=self.barriers.spans._replace(rows=rows))
        return replace(
            self, weather=self.weather._replace(checks=shifted), barriers=barriers, shifted_edges=edges
        )

    def ban_cause(self, kind: int, direction: int) -> dict[str, Any]:
        """As replies give it."""
        passage = self.profile.rules.passages[kind][direction]
        if avoided := self.avoided & passage.keywords:
            return {"cause": "keyword", "keyword": min(avoided)}
        field, most = passage.limit or ("", None)
        return {"cause": "vehicle_limit", "limit": field} | ({} if most is None else {"value": most})

    def obstacles(self, workspace: Workspace) -> Obstacles:
        network = self.profile.network
        return Obstacles(
            network.roads,
            self.banned,
            self.barriers.spans,
            self.weather.checks,
            len(self.weather.rules) if self.avoids_unknown else 0,
            network.road_leaf if self.uses_tree else network.road_leaf[:0],
            workspace.calm,
            workspace.stamp(),
            workspace.scratch,
            network.vertex_count + 1,
            self.times.row,
        )

    @cached_property
    def _changes(self) -> Ints:
        """The moments at which any obstacle may change, unsorted."""
        rows = self.barriers.spans.rows
        edges = [view.edges for view in self.weather.views]
        times = np.concatenate([rows["first"], rows["last"] + 1, *edges, *self.shifted_edges])
        return times[np.abs(times) < FOREVER // 2]

    @cached_property
    def last_change(self) -> int:
        return int(self._changes.max(initial=-FOREVER))

    def changes_between(self, first: int, last: int) -> bool:
        """Whether any obstacle may change after the first moment, up to the last."""
        return bool(((self._changes > first) & (self._changes <= last)).any())
