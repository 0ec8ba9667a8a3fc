"""Time-dependent A* over the times at which a vehicle can be at each state.

A *label* is an interval of such times. Where the vehicle may wait it lasts as long as the spot stays
clear, as in safe-interval path planning (Phillips and Likhachev, 2011); elsewhere it is the interval
before, shifted and cut by the road's conflicts. A backward search is the same with time negated.

Where speeds change, so does a way's duration. A conflict is found for the duration at one moment, and
says as much of any later crossing whose two ends have both moved by less than that conflict is away.
So the search steps by what is certain, and asks again.

A search can be paused, and it looks at waits beyond its *horizon* only when nothing sooner is left.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.heap import pop, push
from streamroute.kernel import helper, inline, kernel, view
from streamroute.network import UNREACHABLE, Copies, Graph
from streamroute.routing.conflicts import (
    Leeway,
    Obstacles,
    calm_until,
    delayed,
    in_whole_ms,
    node_conflict,
    spot_conflict,
    way_conflict,
)
from streamroute.routing.potentials import Potential, potential_at
from streamroute.routing.result import EXHAUSTED, FOUND, FULL, PAUSED
from streamroute.routing.timing import ENDLESS, enters_by, leaves_at
from streamroute.routing.trip import Trip, Way, exits, set_step, take_exit, vertex_of, way_from, way_of
from streamroute.weather import FOREVER, Window

NOWHERE, IN_SHELTER, ANYWHERE = 0, 1, 2
"""Where a vehicle may wait. `NOWHERE` keeps one label for each state, so it can miss routes."""


LABEL = np.dtype(
    [(field, "i8") for field in ("first", "last", "left")]
    + [(field, "i4") for field in ("state", "parent", "way", "sibling", "driven")]
    + [(field, "?") for field in ("waits", "may_last", "is_live", "is_nonstop")],
    align=True,
)
"""`left` is when its first moment left the parent, and `driven` the time spent driving until that moment.

`may_last` marks one that ends only because the horizon hides the rest.
"""

RUN = np.dtype(
    [
        (field, "i8")
        for field in (
            *("stamp", "waiting", "tick"),  # waits last a multiple of the tick
            *("start", "limit"),  # no arrival lies outside these
            "floor",  # nor before this, so labels that promise less are taken nearest first
            "quiet",  # from then on nothing changes
            *("goal", "goal_time"),  # the goal's label must last until then
            "is_fenced",
            "heeds_past",  # an obstacle counts from when the vehicle could first be there
            *("horizon", "outlook", "beyond"),  # nothing that the horizon hides arrives before `beyond`
            *("labels", "queued", "reached", "found"),
        )
    ]
    + [("early", "f8"), ("late", "f8")]  # the margin
)
_KEY_SHIFT = 30
_OUTLOOK_GROWTH = 3


class LabelQueue(NamedTuple):
    run: Records
    """One row."""
    latest: Ints
    """Shape (states, 2): the stamp, and the newest label. `sibling` continues the list."""
    labels: Records
    heap: Ints
    inside: Ints
    """A fenced search enters only the states that hold its stamp here."""


class SearchSpace(NamedTuple):
    """What a search moves through. The graph is reversed if the potential leads backwards."""

    graph: Graph
    copies: Copies
    trip: Trip
    obstacles: Obstacles
    potential: Potential


@inline
def newest_label(queue: LabelQueue, state: int) -> int:
    return queue.latest[state, 1] if queue.latest[state, 0] == queue.run[0]["stamp"] else -1


@inline
def _covered_until(queue: LabelQueue, state: int, time: int) -> int:
    index = newest_label(queue, state)
    while index >= 0:
        label = queue.labels[index]
        if label["first"] <= time <= label["last"]:
            return label["last"]
        index = label["sibling"]
    return time - 1


@inline
def _enqueue(queue: LabelQueue, index: int, rest: int) -> None:
    run = queue.run[0]
    key = (max(queue.labels[index]["first"] + rest, run["floor"]) - run["start"]) << _KEY_SHIFT | rest
    run["queued"] = push(queue.heap, run["queued"], key, index)


@view
def new_label(queue: LabelQueue, state: int, first: int, last: int) -> Records:
    """The next free label, with no parent. It counts only once it is filed."""
    label = queue.labels[queue.run[0]["labels"]]
    label["first"] = first
    label["last"] = last
    label["state"] = state
    label["parent"] = -1
    label["driven"] = 0
    label["waits"] = False
    label["may_last"] = False
    label["is_live"] = True
    label["is_nonstop"] = True
    return label


@inline
def file_label(queue: LabelQueue, label: Records, rest: int) -> None:
    """Queue the new label, and retire those that it covers."""
    run = queue.run[0]
    index = queue.run[0]["labels"]
    other = newest_label(queue, label["state"])
    label["sibling"] = -1
    while other >= 0:
        old = queue.labels[other]
        following = old["sibling"]
        if label["first"] <= old["first"] and old["last"] <= label["last"]:
            old["is_live"] = False
        else:
            old["sibling"] = label["sibling"]
            label["sibling"] = other
        other = following
    queue.latest[label["state"], 0], queue.latest[label["state"], 1] = run["stamp"], index
    run["labels"] = index + 1
    _enqueue(queue, index, rest)


@kernel
def seed(queue: LabelQueue, state: int, first: int, last: int, rest: int) -> None:
    file_label(queue, new_label(queue, state, first, last), rest)


@kernel
def raise_floor(queue: LabelQueue, bounds: Ints, floor: int) -> None:
    run = queue.run[0]
    count = run["queued"]
    run["queued"] = 0
    run["floor"] = floor
    run["reached"] = floor
    for index in queue.heap[:count, 1]:
        _enqueue(queue, index, bounds[queue.labels[index]["state"], 1])


@inline
def _window(first: int, last: int, duration: int, forwards: bool) -> Window:
    return Window(first, last, True) if forwards else Window(-last - duration, -first - duration, False)


@inline
def _in_search_time(conflict: tuple[int, int], duration: int, forwards: bool) -> tuple[int, int]:
    return conflict if forwards else (-conflict[1] - duration, -conflict[0] - duration)


@helper
def _standing_conflict(space: SearchSpace, state: int, road: int, window: Window) -> tuple[int, int]:
    vertex = state % space.trip.width - 1
    if vertex < 0:
        return spot_conflict(space.obstacles, space.trip.stops[state // space.trip.width], window)
    return node_conflict(space.obstacles, space.copies.vertex_node[vertex], road, window)


@inline
def _wait(space: SearchSpace, run: Records, label: Records, road: int, rest: int) -> int:
    """Extend a label for as long as its spot is clear, looking no further than the horizon needs.

    Return until when no other label is needed there.
    """
    time = label["last"]
    forwards = space.potential.forwards
    wanted = run["limit"] if label["state"] == run["goal"] else max(time, run["horizon"] - rest)
    ahead = in_whole_ms(run["early"] * label["driven"])
    behind = in_whole_ms(run["late"] * label["driven"])
    last = calm_until(space.obstacles, road, time - ahead, forwards) - behind
    if last < wanted:
        window = _window(time - ahead, wanted + behind, 0, forwards)
        conflict = delayed(_standing_conflict(space, label["state"], road, window), -behind, ahead)
        blocked, until = _in_search_time(conflict, 0, forwards)
        if blocked <= time:
            # By rounding, a blocked node can be reached. Each millisecond must not get a label then.
            return until
        last = min(wanted, blocked - 1)
    label["last"] = FOREVER if last >= min(run["quiet"] + ahead, run["limit"] - rest) else max(time, last)
    label["may_last"] = wanted <= last and label["last"] < FOREVER
    if label["may_last"]:
        run["beyond"] = min(run["beyond"], last + 1 + rest)
    return label["last"]


@inline
def _may_wait(space: SearchSpace, waiting: int, state: int) -> bool:
    if waiting != IN_SHELTER:
        return waiting == ANYWHERE
    vertex = state % space.trip.width - 1
    return space.copies.may_wait[vertex] if vertex >= 0 else state == 0


@inline
def _reach(times: Records, way: Way, time: int, forwards: bool) -> int:
    """When the search is at the far end of a way."""
    return leaves_at(times, way, time) if forwards else -enters_by(times, way, -time)


@inline
def _last_start(times: Records, way: Way, time: int, forwards: bool) -> int:
    """The last moment from which the search is at the far end by then."""
    return -_reach(times, way, -time, not forwards)


@inline
def _certain_until(times: Records, way: Way, time: int, duration: int, forwards: bool) -> int:
    """For how long that holds which was found to hold until `time`, given this duration."""
    return min(time, _last_start(times, way, time + duration, forwards)) if len(times) else time


@inline
def crossing_conflict(
    space: SearchSpace, after: int, way: Way, duration: int, leeway: Leeway, first: int, last: int
) -> tuple[int, int]:
    forwards = space.potential.forwards
    window = _window(first, last, duration, forwards)
    return _in_search_time(
        way_conflict(space.obstacles, after, way, duration, leeway, window), duration, forwards
    )


@helper
def _clear_until(space: SearchSpace, after: int, way: Way, leeway: Leeway, first: int, last: int) -> int:
    """Where speeds change: the end of the clear starts that run from `first`, up to `last`."""
    times = space.obstacles.times
    forwards = space.potential.forwards
    far = _reach(times, way, last, forwards)
    while first <= last:
        duration = _reach(times, way, first, forwards) - first
        blocked = crossing_conflict(space, after, way, duration, leeway, first, max(last, far - duration))[0]
        if blocked <= first:
            break
        if blocked > max(last, far - duration):
            return last
        first = min(last, max(first, _certain_until(times, way, blocked - 1, duration, forwards))) + 1
    return first - 1


@inline
def _leeway(space: SearchSpace, run: Records, driven: int, promise: int) -> Leeway:
    """`promise` is the least arrival by way of this crossing."""
    ahead = run["early"] * driven
    if run["heeds_past"]:
        ahead = max(ahead, min(driven, promise - run["start"] - space.potential.table[0, 1]))
    return Leeway(ahead, run["late"] * driven, run["early"], run["late"])


@inline
def _relax(space: SearchSpace, queue: LabelQueue, parent: int, state: int, way: Way, number: int) -> bool:
    """Label every separate interval in which `state` can be reached this way. False if out of labels."""
    run = queue.run[0]
    times = space.obstacles.times
    forwards = space.potential.forwards
    before = queue.labels[parent]
    earliest = time = before["first"]
    latest = earliest if run["waiting"] == NOWHERE else min(before["last"], ENDLESS)
    while time <= latest:
        reached = _reach(times, way, time, forwards)
        duration = reached - time
        covered = _covered_until(queue, state, reached)
        until = time
        if covered < reached:
            rest = potential_at(space.potential, space.trip, state)
            if rest >= UNREACHABLE or reached + rest > run["limit"]:
                break
            if time > earliest and reached + rest > run["horizon"]:
                run["beyond"] = min(run["beyond"], reached + rest)
                break
            waits = _may_wait(space, run["waiting"], state) and not (forwards and state == run["goal"])
            after = vertex_of(space.trip, before["state"] if forwards else state)
            leeway = _leeway(space, run, before["driven"], reached + rest)
            is_point = waits or time == latest
            if way.link < 0 and waits:
                # With no drive to rule them out, each millisecond of a blocked spot would get a label.
                conflict = _standing_conflict(space, state, -1, _window(time, time, 0, forwards))
                blocked, until = _in_search_time(conflict, 0, forwards)
            else:
                last = time if is_point or len(times) else latest
                blocked, until = crossing_conflict(space, after, way, duration, leeway, time, last)
            if blocked <= time:
                until = max(time, _certain_until(times, way, until, duration, forwards))
            else:
                if run["labels"] == len(queue.labels):
                    return False
                until = time if is_point else min(latest, blocked - 1)
                if len(times) and not is_point:
                    until = _clear_until(space, after, way, leeway, time, latest)
                label = new_label(
                    queue, state, reached, reached if is_point else _reach(times, way, until, forwards)
                )
                label["parent"] = parent
                label["way"] = number
                label["left"] = time
                label["driven"] = min(before["driven"] + duration, UNREACHABLE)
                label["waits"] = waits
                label["is_nonstop"] = before["is_nonstop"] and time == earliest
                if waits:
                    covered = _wait(space, run, label, way.link >> 1, rest)
                elif run["waiting"] == NOWHERE or label["last"] >= run["quiet"] + in_whole_ms(
                    run["early"] * label["driven"]
                ):
                    covered = label["last"] = FOREVER
                file_label(queue, label, rest)
        if covered >= reached and time < latest:
            until = max(until, _last_start(times, way, covered, forwards))
        if until >= latest:
            break
        time += ((until - time) // run["tick"] + 1) * run["tick"]
    return True


@inline
def _widen_horizon(space: SearchSpace, queue: LabelQueue) -> None:
    run = queue.run[0]
    run["outlook"] = min(run["outlook"] * _OUTLOOK_GROWTH, run["limit"] - run["start"])
    run["horizon"] = max(run["beyond"], run["floor"]) + run["outlook"]
    run["beyond"] = FOREVER
    run["queued"] = 0
    for index in range(run["labels"]):
        label = queue.labels[index]
        if label["is_live"]:
            rest = space.potential.table[label["state"], 1]
            if label["may_last"]:
                _wait(space, run, label, way_of(space.trip, label["way"], 0).link >> 1, rest)
            _enqueue(queue, index, rest)


@kernel
def advance(space: SearchSpace, queue: LabelQueue, budget: int) -> int:
    """Expand up to `budget` labels. `reached` becomes a lower bound on any arrival not yet found."""
    run = queue.run[0]
    while budget > 0:
        promise = run["start"] + (queue.heap[0, 0] >> _KEY_SHIFT) if run["queued"] else FOREVER
        if promise > run["beyond"]:
            _widen_horizon(space, queue)
            continue
        if not run["queued"]:
            return EXHAUSTED
        _, index, run["queued"] = pop(queue.heap, run["queued"])
        label = queue.labels[index]
        if not label["is_live"]:
            continue
        run["reached"] = max(run["reached"], promise)
        budget -= 1
        if label["state"] == run["goal"]:
            if label["last"] >= run["goal_time"]:
                run["found"] = index
                return FOUND
            continue
        choices = exits(space.graph, space.trip, label["state"])
        for choice in range(choices[0], choices[2]):
            state, duration, way = take_exit(
                space.graph, space.trip, label["state"], choices, choice, space.potential.forwards
            )
            if state < 0 or (run["is_fenced"] and queue.inside[state] != run["stamp"]):
                continue
            if not _relax(space, queue, index, state, way_of(space.trip, way, duration), way):
                return FULL
    return PAUSED


@kernel
def trace(space: SearchSpace, labels: Records, index: int, steps: Records) -> int:
    """Write the steps between a label and its seed in driving order. Return how many, or -1 if too many."""
    forwards = space.potential.forwards
    count = 0
    time = labels[index]["first"]
    while labels[index]["parent"] >= 0:
        if count == len(steps):
            return -1
        label = labels[index]
        step = steps[count if not forwards else len(steps) - 1 - count]
        near, far = labels[label["parent"]]["state"], label["state"]
        tail, head = (near, far) if forwards else (far, near)
        way = way_from(space.trip, tail, label["way"])
        set_step(step, tail, head, way)
        reached = label["first"] if label["waits"] else time
        # A crossing that slows down skips some milliseconds, so this duration can be off by as many.
        time = label["left"]
        if reached > label["first"]:
            time = max(time, _last_start(space.obstacles.times, way, reached - 1, forwards) + 1)
        step["duration"] = reached - time
        step["enter"] = time if forwards else -reached
        count += 1
        index = label["parent"]
    if forwards:
        for i in range(count):
            steps[i] = steps[len(steps) - count + i]
    return count
