"""Depth-first search over loop-free routes that never stop.

Without waiting, a slower way to a junction can be the only one that finds the next road clear, and
the problem is NP-hard. This search tries the paths themselves. A backward search with waiting can
supply a *corridor*: the times at each state from which the target arrival is still possible. The
time to spare there is the *slack*, and a path whose slack is exactly zero can follow the corridor
home. While there is much slack, paths are legion, so the search may *wander*: it enters each state
once only, which gives up completeness to use the slack up quickly.

Between any two steps:
- `path[:depth]` leaves the origin at the departure, never stops, and is clear and loop-free;
- exactly its states hold `stamp` in `visited`;
- `branches[:pending]` are the untried ways on from its prefixes, the deepest and most promising last;
- `best[:best_depth]` is the best route so far, and `limit` is the millisecond before it arrives.

Unless the search wanders, it drops a branch only if no route that begins so can arrive by `limit`
within the corridor. So an empty stack then proves that there is none.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.kernel import helper, inline, kernel
from streamroute.network import UNREACHABLE
from streamroute.routing.conflicts import is_drivable
from streamroute.routing.potentials import potential_at
from streamroute.routing.safe_intervals import (
    LabelQueue,
    SearchSpace,
    file_label,
    new_label,
    newest_label,
)
from streamroute.routing.timing import leaves_at, time_step
from streamroute.routing.trip import exits, last_state, may_enter, set_way, take_exit, way_of
from streamroute.weather import FOREVER

BRANCH = np.dtype([(field, "i8") for field in ("state", "way", "depth", "slack", "label")])
DFS_STATE = np.dtype([(field, "i8") for field in ("depth", "pending", "best_depth", "limit", "budget")])
_FINE_SLACK_MS = 90_000
"""With less slack than this, wandering gives way to trying every small way of using it up."""
_FINE_STEPS = 1_500
_FOLLOW_COST = 20


class Strategy(NamedTuple):
    depart: int
    lower_bound: int
    has_corridor: bool
    wanders: bool


class DepthFirst(NamedTuple):
    strategy: Strategy
    state: Records
    """One row."""
    branches: Records
    path: Records
    best: Records
    visited: Ints
    """Also holds `stamp + 1` for the states that wandering has left."""
    stamp: int


@inline
def _slack(corridor: LabelQueue, state: int, time: int) -> tuple[int, int]:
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
def graft(corridor: LabelQueue, steps: Records) -> None:
    """Let the search follow these steps, to lead it to a corridor that does not reach the origin."""
    for step in steps:
        time = step["enter"] + step["duration"]
        if _slack(corridor, step["head"], time)[1] < 0 and corridor.run[0]["labels"] < len(corridor.labels):
            label = new_label(corridor, step["head"], -time - UNREACHABLE, -time)
            label["is_nonstop"] = False
            file_label(corridor, label, 0)


@inline
def _path_end(dfs: DepthFirst, depth: int) -> tuple[int, int]:
    """Where and when the first `depth` steps end."""
    if not depth:
        return 0, dfs.strategy.depart
    step = dfs.path[depth - 1]
    return step["head"], step["enter"] + step["duration"]


@helper
def _extend(space: SearchSpace, dfs: DepthFirst, depth: int, head: int, way: int) -> None:
    tail, enter = _path_end(dfs, depth)
    set_way(space.trip, dfs.path[depth], tail, head, way)
    time_step(space.obstacles.times, space.trip.link_duration, dfs.path[depth], enter)


@helper
def _follow(space: SearchSpace, corridor: LabelQueue, dfs: DepthFirst, index: int, drives: bool) -> int:
    """Write the corridor's way home behind the path. Return its end, or -1 if it meets the path.

    If it `drives`, an obstacle gives -1 too. The path itself stays as it is.
    """
    end = depth = dfs.state[0]["depth"]
    dfs.state[0]["budget"] -= _FOLLOW_COST
    is_free = True
    while is_free and corridor.labels[index]["parent"] >= 0:
        way = corridor.labels[index]["way"]
        index = corridor.labels[index]["parent"]
        head = corridor.labels[index]["state"]
        is_free = end < len(dfs.path) and may_enter(space.copies, space.trip, dfs.visited, dfs.stamp, head)
        if is_free:
            _extend(space, dfs, end, head, way)
            dfs.visited[head] = dfs.stamp
            is_free = not drives or is_drivable(space.obstacles, dfs.path[end])
            end += 1
    for step in dfs.path[depth:end]:
        dfs.visited[step["head"]] = 0
    return end if is_free else -1


@inline
def _rank(strategy: Strategy, slack: int) -> int:
    """The least goes first. Much slack is best used up fast, and the last of it in many small ways."""
    return _FINE_SLACK_MS - slack if strategy.has_corridor and 0 < slack <= _FINE_SLACK_MS else slack


@inline
def _push_branches(space: SearchSpace, corridor: LabelQueue, dfs: DepthFirst) -> bool:
    """Stack the useful ways on from the path's end. False if there is no room."""
    run = dfs.state[0]
    strategy = dfs.strategy
    state, time = _path_end(dfs, run["depth"])
    bottom = run["pending"]
    choices = exits(space.graph, space.trip, state)
    for choice in range(choices[0], choices[2]):
        head, duration, way = take_exit(space.graph, space.trip, state, choices, choice, True)
        if head < 0 or not may_enter(space.copies, space.trip, dfs.visited, dfs.stamp, head):
            continue
        duration = leaves_at(space.obstacles.times, way_of(space.trip, way, duration), time) - time
        label, slack = _slack(corridor, head, time + duration) if strategy.has_corridor else (-1, 0)
        # A path that has just missed the corridor may still follow it home, and beat the best so far.
        is_near_miss = strategy.wanders and label >= 0 and -corridor.run[0]["start"] - slack <= run["limit"]
        if slack < 0 and not is_near_miss:
            continue
        rest = potential_at(space.potential, space.trip, head)
        if rest >= UNREACHABLE or time + duration + rest > run["limit"]:
            continue
        if run["pending"] == len(dfs.branches) or run["depth"] == len(dfs.path):
            return False
        slack = slack if strategy.has_corridor else duration + rest
        place = run["pending"]
        run["pending"] += 1
        while place > bottom and _rank(strategy, dfs.branches[place - 1]["slack"]) < _rank(strategy, slack):
            dfs.branches[place] = dfs.branches[place - 1]
            place -= 1
        branch = dfs.branches[place]
        branch["state"] = head
        branch["way"] = way
        branch["depth"] = run["depth"]
        branch["slack"] = slack
        branch["label"] = label
    return True


@inline
def _is_wandering(corridor: LabelQueue, dfs: DepthFirst, depth: int) -> bool:
    state, time = _path_end(dfs, depth)
    return dfs.strategy.wanders and _slack(corridor, state, time)[1] > _FINE_SLACK_MS


@inline
def _take(space: SearchSpace, corridor: LabelQueue, dfs: DepthFirst, branch: Records) -> bool:
    """Back up to where a branch starts, and add it to the path. False if it cannot be taken."""
    run = dfs.state[0]
    while run["depth"] > branch["depth"]:
        mark = dfs.stamp + 1 if _is_wandering(corridor, dfs, run["depth"]) else 0
        run["depth"] -= 1
        dfs.visited[dfs.path[run["depth"]]["head"]] = mark
    was_left = dfs.visited[branch["state"]] == dfs.stamp + 1
    if was_left and dfs.strategy.wanders and branch["slack"] > _FINE_SLACK_MS:
        return False
    _extend(space, dfs, run["depth"], branch["state"], branch["way"])
    if not is_drivable(space.obstacles, dfs.path[run["depth"]]):
        return False
    dfs.visited[branch["state"]] = dfs.stamp
    run["depth"] += 1
    return True


@inline
def _offer(dfs: DepthFirst, end: int) -> None:
    """Keep the route `path[:end]` if it is the best so far."""
    run = dfs.state[0]
    if end >= 0 and _path_end(dfs, end)[1] <= run["limit"]:
        run["best_depth"] = end
        run["limit"] = _path_end(dfs, end)[1] - 1
        for i in range(end):
            dfs.best[i] = dfs.path[i]


@kernel
def try_paths(space: SearchSpace, corridor: LabelQueue, dfs: DepthFirst) -> bool:
    """Search until the budget is used up. Return whether it is proved that no better route is left."""
    run = dfs.state[0]
    goes_deeper = True
    # Where wandering ends, the stack above `fine_bottom` is tried until the budget falls to `fine_until`.
    fine_bottom = 0
    fine_until = -1
    while run["budget"] > 0 and run["limit"] >= dfs.strategy.lower_bound:
        if run["budget"] <= fine_until:
            run["pending"] = min(run["pending"], fine_bottom)
            goes_deeper = False
            fine_until = -1
        if goes_deeper and not _push_branches(space, corridor, dfs):
            return False
        if not run["pending"]:
            return not dfs.strategy.wanders
        run["budget"] -= 1
        run["pending"] -= 1
        branch = dfs.branches[run["pending"]]
        slack = branch["slack"]
        goes_deeper = False
        if not _take(space, corridor, dfs, branch):
            continue
        if branch["state"] == last_state(space.trip):
            _offer(dfs, run["depth"])
            continue
        goes_deeper = slack >= 0
        if dfs.strategy.has_corridor and slack <= 0 and corridor.labels[branch["label"]]["is_nonstop"]:
            _offer(dfs, _follow(space, corridor, dfs, branch["label"], True))
        elif goes_deeper and slack <= _FINE_SLACK_MS and _is_wandering(corridor, dfs, run["depth"] - 1):
            fine_bottom = run["pending"]
            fine_until = run["budget"] - _FINE_STEPS
            # Wandering may have shut the path in, and then fine tuning would be wasted.
            goes_deeper = _follow(space, corridor, dfs, branch["label"], False) >= 0
    return run["limit"] < dfs.strategy.lower_bound
