"""Depth-first search over loop-free routes that never stop.

Without waiting, a slower way to a junction can be the only one that finds the next road clear, and
the problem is NP-hard. This search tries the paths themselves. A backward search with waiting can
supply a *corridor*: the times at each state from which the target arrival is still possible. The
time to spare there is the *slack*, and a path whose slack is exactly zero can follow the corridor
home. While there is much slack, paths are legion, so the search may *wander*: it enters each state
once only, which gives up completeness to use the slack up quickly.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.kernel import helper, inline, kernel
from streamroute.network import UNREACHABLE
from streamroute.routing.conflicts import is_drivable
from streamroute.routing.potentials import potential_at
from streamroute.routing.safe_intervals import (
    IntervalSearch,
    SearchSpace,
    file_label,
    new_label,
    newest_label,
)
from streamroute.routing.trip import exits, last_state, may_enter, set_step, take_exit, way_of
from streamroute.weather import FOREVER

BRANCH = np.dtype([(field, "i8") for field in ("state", "way", "depth", "slack", "label")])
_FINE_SLACK_MS = 90_000
_FINE_STEPS = 1_500
_FOLLOW_COST = 20


class Paths(NamedTuple):
    branches: Records
    path: Records
    best: Records
    visited: Ints
    """Holds `stamp` for the states of the path, and `stamp + 1` for those that wandering has left."""
    stamp: int


class PathLimits(NamedTuple):
    depart: int
    lower_bound: int
    limit: int
    """The latest arrival of any use."""
    has_corridor: bool
    wanders: bool
    budget: int


@inline
def _slack(corridor: IntervalSearch, state: int, time: int) -> tuple[int, int]:
    """The label that holds this time and the slack in it; else the label missed least, and minus the miss."""
    index = newest_label(corridor, state)
    nearest = -1
    slack = -FOREVER
    while index >= 0:
        label = corridor.labels[index]
        if -time <= label["last"] and (-time - label["first"] > slack):
            nearest = index
            slack = -time - label["first"]
        index = label["sibling"]
    return nearest, slack


@kernel
def graft(corridor: IntervalSearch, steps: Records) -> None:
    """Let the search follow these steps, to lead it to a corridor that does not reach the origin."""
    for step in steps:
        time = step["enter"] + step["duration"]
        if _slack(corridor, step["head"], time)[1] < 0 and corridor.run[0]["labels"] < len(corridor.labels):
            label = new_label(corridor, step["head"], -time - UNREACHABLE, -time)
            label["is_nonstop"] = False
            file_label(corridor, label, 0)


@helper
def _set_way(space: SearchSpace, step: Records, tail: int, head: int, way: int, enter: int) -> None:
    link, duration, start, end = way_of(space.obstacles.roads, space.trip, way)
    set_step(step, tail, head, link, duration, start, end)
    step["enter"] = enter


@helper
def _follow(
    space: SearchSpace, corridor: IntervalSearch, paths: Paths, depth: int, index: int, drives: bool
) -> int:
    """Extend the path along the corridor. Return its depth, or -1 if it meets itself or an obstacle."""
    end = depth
    is_free = True
    while is_free and corridor.labels[index]["parent"] >= 0:
        label = corridor.labels[index]
        previous = paths.path[end - 1]
        index = label["parent"]
        head = corridor.labels[index]["state"]
        is_free = end < len(paths.path) and may_enter(
            space.copies, space.trip, paths.visited, paths.stamp, head
        )
        if is_free:
            step = paths.path[end]
            _set_way(
                space, step, label["state"], head, label["way"], previous["enter"] + previous["duration"]
            )
            paths.visited[head] = paths.stamp
            end = end + 1
            is_free = not drives or is_drivable(space.obstacles, step)
    for step in paths.path[depth:end]:
        paths.visited[step["head"]] = 0
    return end if is_free else -1


@inline
def _arrival(path: Records, depth: int, depart: int) -> tuple[int, int]:
    """Where and when the first `depth` steps end."""
    if not depth:
        return 0, depart
    return path[depth - 1]["head"], path[depth - 1]["enter"] + path[depth - 1]["duration"]


@inline
def _rank(limits: PathLimits, slack: int) -> int:
    """The least goes first. Much slack is best used up fast, and the last of it in many small ways."""
    return _FINE_SLACK_MS - slack if limits.has_corridor and 0 < slack <= _FINE_SLACK_MS else slack


@inline
def _branch(
    space: SearchSpace,
    corridor: IntervalSearch,
    paths: Paths,
    limits: PathLimits,
    depth: int,
    pending: int,
    limit: int,
) -> int:
    """Stack the useful ways on from the path's end. Return the stack's size, or -1 if it is full."""
    state, time = _arrival(paths.path, depth, limits.depart)
    branches = paths.branches
    choices = exits(space.graph, space.trip, state)
    bottom = pending
    for choice in range(choices[0], choices[2]):
        head, duration, way = take_exit(space.graph, space.trip, state, choices, choice, True)
        if head < 0 or not may_enter(space.copies, space.trip, paths.visited, paths.stamp, head):
            continue
        label, slack = _slack(corridor, head, time + duration) if limits.has_corridor else (-1, 0)
        if slack < 0 and not (limits.wanders and label >= 0 and -corridor.run[0]["start"] - slack <= limit):
            continue
        rest = potential_at(space.potential, space.trip, head)
        if rest >= UNREACHABLE or time + duration + rest > limit:
            continue
        if pending == len(branches) or depth == len(paths.path):
            return -1
        slack = slack if limits.has_corridor else duration + rest
        place = pending
        pending = pending + 1
        while place > bottom and _rank(limits, branches[place - 1]["slack"]) < _rank(limits, slack):
            branches[place] = branches[place - 1]
            place = place - 1
        branch = branches[place]
        branch["state"] = head
        branch["way"] = way
        branch["depth"] = depth
        branch["slack"] = slack
        branch["label"] = label
    return pending


@inline
def _is_wandering(corridor: IntervalSearch, paths: Paths, limits: PathLimits, depth: int) -> bool:
    state, time = _arrival(paths.path, depth, limits.depart)
    return limits.wanders and _slack(corridor, state, time)[1] > _FINE_SLACK_MS


@kernel
def try_paths(
    space: SearchSpace, corridor: IntervalSearch, paths: Paths, limits: PathLimits
) -> tuple[int, bool]:
    """Write the best route to `paths.best`. Return its steps (0: none) and whether no better is left."""
    path = paths.path
    visited = paths.visited
    limit = limits.limit
    budget = limits.budget
    best = 0
    depth = 0
    pending = 0
    goes_on = True
    fine_bottom = 0
    fine_until = -1
    while budget > 0:
        if budget <= fine_until:
            pending = min(pending, fine_bottom)
            goes_on = False
            fine_until = -1
        if goes_on:
            pending = _branch(space, corridor, paths, limits, depth, pending, limit)
        if pending <= 0:
            return best, pending == 0 and not limits.wanders
        budget = budget - 1
        pending = pending - 1
        goes_on = False
        branch = paths.branches[pending]
        state = branch["state"]
        slack = branch["slack"]
        while depth > branch["depth"]:
            visited[path[depth - 1]["head"]] = (
                paths.stamp + 1 if _is_wandering(corridor, paths, limits, depth) else 0
            )
            depth -= 1
        if limits.wanders and slack > _FINE_SLACK_MS and visited[state] == paths.stamp + 1:
            continue
        tail, enter = _arrival(path, depth, limits.depart)
        _set_way(space, path[depth], tail, state, branch["way"], enter)
        if not is_drivable(space.obstacles, path[depth]):
            continue
        visited[state] = paths.stamp
        depth = depth + 1

        end = depth if state == last_state(space.trip) else -1
        goes_on = end < 0 and slack >= 0
        if end < 0 and limits.has_corridor and slack <= 0 and corridor.labels[branch["label"]]["is_nonstop"]:
            end = _follow(space, corridor, paths, depth, branch["label"], True)
            budget = budget - _FOLLOW_COST
        elif goes_on and slack <= _FINE_SLACK_MS and _is_wandering(corridor, paths, limits, depth - 1):
            fine_bottom = pending
            fine_until = budget - _FINE_STEPS
            # Wandering may have shut the path in, and then fine tuning would be wasted.
            goes_on = _follow(space, corridor, paths, depth, branch["label"], False) >= 0
            budget = budget - _FOLLOW_COST
        if end >= 0 and _arrival(path, end, limits.depart)[1] <= limit:
            best = end
            limit = _arrival(path, end, limits.depart)[1] - 1
            for i in range(end):
                paths.best[i] = path[i]
            if limit < limits.lower_bound:
                return best, True
    return best, False
