"""The earliest arrival, worked out one step of the forecasts at a time.

A storm stands still during a step, so there the step's own metric gives exact times (`step_metrics.py`).
Those at the step's end tell where the vehicle can enter the next. The last step needs only the one best
entry, and each step before it takes a sweep of the hierarchy. None of this grows with the delay that a
storm causes, as A* does.

The vehicle may wait anywhere, and an obstacle that fills only part of a step is ignored. So the arrival
is a lower bound. Its route is then checked in full, and if that is clear it is the best.
"""

from functools import cached_property

import numpy as np

from streamroute.arrays import Flags, Ints, Records
from streamroute.cch import Metric
from streamroute.index import Network
from streamroute.network import UNREACHABLE
from streamroute.pinning import Pinned
from streamroute.routing.potentials import BY_HIERARCHY, Potential, prepare_potential
from streamroute.routing.result import SearchResult, Verdict
from streamroute.routing.safe_intervals import IN_SHELTER
from streamroute.routing.search import SearchSpaces
from streamroute.routing.step_metrics import StepMetrics, step_around
from streamroute.routing.step_sweeps import (
    Cells,
    Stage,
    Terrain,
    best_entry,
    measure_cells,
    pin_terrain,
    sweep,
    trace_back,
    trace_on,
)
from streamroute.routing.timing import has_waits, waits
from streamroute.routing.trip import STEP
from streamroute.routing.unhindered import stopped_short

_MOST_STEPS = 16
_WHOLE_STEP = np.dtype(f"V{STEP.itemsize}")  # numpy copies these as they are, and not field by field
_FEW_STEPS = 3
_VERTICES_A_LABEL = 250, 25
"""How far the sweeps go for each label of A*. They get most of the time, unless a trip has many steps."""


def _cells(network: Network) -> Cells:
    hierarchy = network.hierarchy
    cells = Cells(np.ones_like(hierarchy.parent), hierarchy.first_up, hierarchy.up_head)
    measure_cells(hierarchy.parent, cells.size)
    return cells


class _Pass:
    """Through the steps in one direction. Backwards, times are negated, as in `safe_intervals.py`."""

    def __init__(
        self, spaces: SearchSpaces, start: int, patience: int, soonest: int, tick: int, *, forwards: bool
    ) -> None:
        """It may stay at its start for `patience`, and no arrival before `soonest` counts."""
        self._journey = spaces.journey
        self._spaces = spaces
        self._forwards = forwards
        self._terms = start, tick, min(patience, UNREACHABLE)
        self._soonest = soonest - start
        self._stages: list[Stage] = []
        self._allowance = 0
        self._least_lost = UNREACHABLE
        self._entry: tuple[Potential, int, int] | None = None
        self.least = 0
        """No arrival comes sooner after the start. `UNREACHABLE` if there is none."""
        self.is_over = False
        self.missing: int | None = None
        """A moment of the step whose metric it lacks."""

    def run(self, vertices: int, most: int = UNREACHABLE) -> None:
        """Until it is over, lacks a metric, passes `most`, or has swept about that many more vertices.

        The first two steps take no sweep.
        """
        stages = self._stages
        self._allowance += vertices
        while (
            not self.is_over
            and self.least <= most
            and (len(stages) < 2 or (self._allowance > 0 and not self._journey.is_late))
        ):
            if (stage := self._stage_after(stages[-1] if stages else None)) is None:
                return
            if stages:
                self._allowance -= self._sweep()
            if self.is_over:
                return
            self._entry = self._best_entry(stages[-1] if stages else stage, stage)
            stages.append(stage)
            self.least = min(stage.ends, self._least_lost, self._entry[2] if self._entry else UNREACHABLE)
            self.is_over = bool(self._entry) or len(stages) == _MOST_STEPS

    def least_from_anywhere(self) -> int | None:
        """Like `least`, if the vehicle could be anywhere as each later step begins. It takes no sweep.

        None unless that is a time at which a storm that has lifted still holds it up. If the end cannot be
        reached in any step at hand, no sweep could find a route, and the pass is over.
        """
        stage = self._stages[-1]
        for _ in range(_MOST_STEPS):
            if (later := self._stage_after(stage)) is None:
                break
            if entry := self._best_entry(None, later):
                return entry[2] if later.begins + self._longest_hop < entry[2] < later.ends else None
            stage = later
        self.least = min(stage.ends, self._least_lost)
        self.is_over = True
        return None

    def route(self) -> Records | None:
        """If it has found one that arrives at `least`. Nothing has checked it."""
        if self._entry is None or self._entry[2] != self.least:
            return None
        rest, vertex, arrival = self._entry
        stages = self._stages
        steps = self._terrain.contents.steps.view(_WHOLE_STEP)
        written = count = trace_on(self._terrain, stages[-1], rest, vertex, arrival)
        parts = [steps[:count]]
        time = arrival - rest.table.item(1 + vertex, 1)
        index = len(stages) - 1
        while vertex >= 0 and count >= 0:
            before = stages[max(index - 1, 0)]
            is_swept = index < len(stages) - 1
            count, vertex = trace_back(
                self._terrain, before, stages[index], (vertex, time), is_swept, written
            )
            parts.append(steps[written : written + count][::-1])
            written += count
            time = before.earliest.table.item(1 + vertex, 1)
            index -= 1
        ordered = parts[::-1] if self._forwards else [part[::-1] for part in parts]
        return np.concatenate(ordered).view(STEP) if count >= 0 else None

    def has_reached(self, states: Ints) -> Flags:
        """Once it has found that there is no route."""
        has_reached = np.zeros(len(states), bool)
        for stage in self._stages:
            marks, times = stage.earliest.table[states].T
            has_reached |= np.isin(marks - stage.earliest.stamp, (0, 1)) & (times < stage.ends)
        return has_reached

    def _stage_after(self, before: Stage | None) -> Stage | None:
        journey = self._journey
        start, tick, _ = self._terms
        begins = before.ends if before else 0
        moment = start + begins if self._forwards else -(start + begins) - 1
        step = journey.network.shared(StepMetrics).at(journey.constraints, moment)
        self.missing = None if step else moment
        if step is None:
            return None
        ends = (step.end if self._forwards else -step.first) - start
        if ends + tick + self._longest_hop >= UNREACHABLE:
            self.is_over = True
            return None
        border = before.flags if before and not self._forwards else step.flags
        table, seeds = journey.workspace.stage_arrays(1 + 2 * len(self._stages) + self._forwards)
        earliest = self._potential(step.metric, table, forwards=not self._forwards)
        return Stage(*self._terms, begins, ends + -ends % tick, step.flags, border, earliest, seeds)

    def _sweep(self) -> int:
        stage = self._stages[-1]
        stage.seeds.fill(0)
        eights = stage.seeds.view(np.int64)
        count, lost = sweep(self._terrain, self._stages[-2:][0], stage, eights)
        self._least_lost = min(self._least_lost, lost)
        if stage.begins > stage.patience + self._longest_hop and not eights.any():
            self.least = self._least_lost
            self.is_over = True
        return count

    def _best_entry(self, before: Stage | None, stage: Stage) -> tuple[Potential, int, int] | None:
        """The times to the end, where the vehicle enters the step, and its arrival within it."""
        # The last hop may outlast the step.
        bound = stage.ends + self._longest_hop
        if bound <= self._soonest:
            return None
        table = self._journey.workspace.stage_arrays(0)[0]
        rest = self._potential(stage.earliest.metric, table, forwards=self._forwards)
        prepare_potential(rest, self._journey.trip)
        arrival, vertex = best_entry(self._terrain, before, stage, rest, bound)
        return (rest, vertex, arrival) if vertex >= 0 else None

    def _potential(self, metric: Metric, table: Ints, *, forwards: bool) -> Potential:
        like = self._terrain.contents.space.potential
        stamp = self._journey.workspace.stamp()
        return Potential(BY_HIERARCHY, forwards, metric, like.pivots, table, stamp, like.stack, like.hop_rest)

    @cached_property
    def _terrain(self) -> Pinned[Terrain]:
        network = self._journey.network
        work = self._journey.workspace
        space = self._spaces.forward if self._forwards else self._spaces.backward
        reverse = network.backward if self._forwards else network.forward
        arrays = work.aside.heap, work.path_query.arcs, work.steps
        return Pinned(Terrain(space, reverse, network.shared(_cells), *arrays), pin_terrain)

    @cached_property
    def _longest_hop(self) -> int:
        trip = self._journey.trip
        return max(trip.hops["duration"][: trip.first_hop[-1]].tolist())


class StepwiseSearch:
    def __init__(self, spaces: SearchSpaces, waiting: int, clear_at_origin_until: int) -> None:
        self._spaces = spaces
        self._journey = journey = spaces.journey
        self._in_shelter = self._may_guess = waiting == IN_SHELTER
        patience = clear_at_origin_until - journey.depart
        soonest = journey.depart + spaces.least_duration
        tick = 1 if self._in_shelter else spaces.tick
        self._forward = _Pass(spaces, journey.depart, patience, soonest, tick, forwards=True)

    @staticmethod
    def suits(spaces: SearchSpaces) -> bool:
        """Not a trip with vias or along one road, nor speeds that change."""
        journey = spaces.journey
        return (
            len(journey.stops) == 2
            and not 0 <= journey.stops[0].road == journey.stops[1].road
            and spaces.forward.potential.method == BY_HIERARCHY
            and not journey.constraints.times.vary
            and journey.network.shared(StepMetrics).fit_in_memory
        )

    @property
    def lower_bound(self) -> int:
        return self._journey.depart + self._forward.least

    def run(self, labels: int) -> SearchResult | None:
        """Take a turn after A* has expanded that many labels. Return the result if that settles it."""
        journey = self._journey
        forward = self._forward
        if forward.missing is not None and labels:
            journey.network.shared(StepMetrics).ask_for(journey.constraints, forward.missing, labels)
        if forward.is_over:
            return None
        if labels and self._may_guess and forward.missing is None:
            self._may_guess = False
            least = forward.least_from_anywhere()
            if least is not None and (found := self._leaving_last(journey.depart + least)):
                return found
        forward.run(labels and labels * _VERTICES_A_LABEL[self._has_many_steps])
        if forward.least >= UNREACHABLE:
            return stopped_short(journey, forward.has_reached)
        if (steps := forward.route()) is None:
            return None
        if self._in_shelter and has_waits(steps, journey.depart):
            return self._leaving_last(self.lower_bound)
        if not journey.is_clear(steps):
            return None
        return SearchResult(Verdict.OPTIMAL, steps, self.lower_bound, leaves_last=self._in_shelter)

    @property
    def _has_many_steps(self) -> bool:
        time = self._journey.depart
        for _ in range(_FEW_STEPS):
            time = step_around(self._journey.constraints, time)[1]
        return time <= self._journey.depart + self._spaces.least_duration

    def _leaving_last(self, least: int) -> SearchResult | None:
        steps = leaving_last(self._spaces, least)
        return None if steps is None else SearchResult(Verdict.OPTIMAL, steps, least, leaves_last=True)


def leaving_last(spaces: SearchSpaces, arrival: int) -> Records | None:
    """A clear route that arrives then, sets off as late as it can, and waits only in shelter."""
    journey = spaces.journey
    soonest = max(spaces.least_duration - arrival, -journey.clear_at_origin_until)
    backward = _Pass(spaces, -arrival, 0, soonest, 1, forwards=False)
    backward.run(UNREACHABLE, arrival - journey.depart)
    steps = backward.route()
    if steps is None or steps["enter"][0] < journey.depart or not journey.is_clear(steps):
        return None
    stops = steps["tail"][waits(steps, journey.depart) > 0]
    return steps if journey.network.copies.may_wait[stops[stops > 0] - 1].all() else None
