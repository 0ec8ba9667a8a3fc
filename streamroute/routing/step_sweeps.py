"""The kernels of `stepwise.py`. Times count from the search's start, and a trip has one leg.

A vehicle *enters* a step at a vertex: from the start, by waiting there while the step begins, or by an
arc that it is crossing then. A *cell* is a subtree of the elimination tree. Every way in or out of it
passes the higher neighbours of its top, so their times bound all the times within.
"""

from typing import Any, NamedTuple

from streamroute.arrays import Ints, Records
from streamroute.cch import IN, OUT
from streamroute.heap import pop, push
from streamroute.kernel import helper, inline, kernel, momentary, unsigned, wide
from streamroute.network import UNREACHABLE, Graph
from streamroute.pinning import pin, unpin
from streamroute.routing.conflicts import ON_TIME
from streamroute.routing.potentials import Potential, potential_at, settle
from streamroute.routing.safe_intervals import SearchSpace, crossing_conflict
from streamroute.routing.step_metrics import SHUT, SHUT_AT_START
from streamroute.routing.trip import Trip, last_state, set_step, way_of

_SMALL_CELL = 16
_ABOVE_A_SEED, _AMONG_SEEDS = 1, 2
"""The second is entered as the step begins, as is each vertex next to it. So no shortest way starts there."""


class Cells(NamedTuple):
    size: Ints
    """Of each vertex's subtree, which is the vertices up to it."""
    first_up: Ints
    up_head: Ints


class Terrain(NamedTuple):
    """What is the same in every step. Kernels take it pinned."""

    space: SearchSpace
    reverse: Graph
    cells: Cells
    heap: Ints
    reached: Ints
    steps: Records


class Stage(NamedTuple):
    """A step, as one search passes through it."""

    start: int
    """The search's, in its own time."""
    tick: int
    """Every time is a multiple of this."""
    patience: int
    """For how long the vehicle may stay at the start."""
    begins: int
    ends: int
    flags: Ints
    border: Ints
    """The flags that tell of the moment at which it begins."""
    earliest: Potential
    """The time at each vertex, once `sweep` has run."""
    seeds: Ints
    """For each vertex, 0 unless the vehicle can enter the step in its cell."""


@momentary
def pin_terrain(memory: Ints, terrain: Terrain) -> Any:
    return pin(memory.ctypes.data, terrain)


@kernel
def measure_cells(parent: Ints, size: Ints) -> None:
    """`size` comes as ones."""
    for vertex, above in enumerate(parent):
        if above >= 0:
            size[above] += size[vertex]


@inline
def _ends(hop: Records, forwards: bool) -> tuple[int, int]:
    return (hop["tail"], hop["head"]) if forwards else (hop["head"], hop["tail"])


@inline
def _from_start(space: SearchSpace, stage: Stage, hop: Records) -> tuple[int, int]:
    """Where and when a hop enters the step, whatever is in its way. The vertex is -1 if it does not."""
    near, far = _ends(hop, space.potential.forwards)
    is_from_start = near % space.trip.width == 0 and stage.begins <= stage.patience + hop["duration"]
    return far - 1 if is_from_start else -1, max(hop["duration"], stage.begins)


@inline
def _may_stay(space: SearchSpace, stage: Stage, vertex: int) -> bool:
    return not stage.border[
        unsigned(len(space.trip.link_duration) + space.copies.vertex_node[unsigned(vertex)])
    ]


@inline
def _way(graph: Graph, arc: int) -> tuple[int, int]:
    return wide(graph.link[arc]), wide(graph.duration[arc])


@helper
def _across(space: SearchSpace, stage: Stage, near: int, far: int, way: tuple[int, int], time: int) -> int:
    """The first arrival by an arc that is entered from `time` on, and is being crossed as the step begins."""
    link, duration = way
    after = near if space.potential.forwards else far
    time = stage.start + max(time, stage.begins - duration)
    while time < stage.start + stage.begins:
        blocked, until = crossing_conflict(
            space, after, way_of(space.trip, link, duration), duration, ON_TIME, time, time
        )
        if blocked > time:
            return min(time + duration - stage.start, UNREACHABLE)
        time += ((until - time) // stage.tick + 1) * stage.tick
    return UNREACHABLE


@inline
def _least_around(cells: Cells, potential: Potential, top: int) -> int:
    least = UNREACHABLE
    for edge in range(cells.first_up[top], cells.first_up[top + 1]):
        least = min(least, potential.table[unsigned(1 + cells.up_head[unsigned(edge)]), 1])
    return least


@inline
def _may_be_reached(cells: Cells, stage: Stage | None, top: int) -> bool:
    if stage is None:
        return True
    return stage.seeds[top] != 0 or _least_around(cells, stage.earliest, top) < stage.ends


@inline
def _is_open(stage: Stage | None, link: int) -> bool:
    if stage is None:
        return True
    return not stage.flags[link] & SHUT


@inline
def _earliest(stage: Stage | None, trip: Trip, vertex: int) -> int:
    if stage is None:
        return 0
    return potential_at(stage.earliest, trip, 1 + vertex)


@inline
def _least_rest(space: SearchSpace, cells: Cells, rest: Potential, top: int) -> int:
    for hop in space.trip.hops[: space.trip.first_hop[-1]]:
        near, far = _ends(hop, rest.forwards)
        if far % space.trip.width == 0 and top - cells.size[top] < near - 1 <= top:
            return 0
    return _least_around(cells, rest, top)


@kernel
def best_entry(
    terrain: Any, before: Stage | None, stage: Stage, rest: Potential, bound: int
) -> tuple[int, int]:
    """The first arrival below `bound` if this step lasted, and the vertex where that enters it, or -1.

    `rest` is the time to the end in this step's metric. With no step before, the vehicle may be anywhere.
    Cells are opened nearest to the end first.
    """
    space, _, cells, heap, _, _ = unpin(terrain)
    trip = space.trip
    graph = space.graph
    entry = -1
    for hop in trip.hops[: trip.first_hop[-1]]:
        vertex, time = _from_start(space, stage, hop)
        if vertex >= 0 and time + potential_at(rest, trip, 1 + vertex) < bound:
            bound = time + potential_at(rest, trip, 1 + vertex)
            entry = vertex
    queued = 0
    top = len(cells.size) - 1
    while stage.begins and top >= 0:
        if _may_be_reached(cells, before, top):
            queued = push(heap, queued, 0, top)
        top -= cells.size[top]
    while queued and stage.begins + heap[0, 0] < bound:
        least, top, queued = pop(heap, queued)
        time = _earliest(before, trip, top)
        left = potential_at(rest, trip, 1 + top)
        if time < stage.begins:
            if stage.begins + left < bound and _may_stay(space, stage, top):
                bound = stage.begins + left
                entry = top
            for arc in range(graph.first_out[top], graph.first_out[top + 1]):
                head = graph.head[arc]
                # Where the vehicle can be at the head in time, and stay, that is as good.
                is_needless = (
                    time + graph.duration[arc] < stage.begins
                    and _is_open(before, graph.link[arc])
                    and _may_stay(space, stage, head)
                )
                if not (is_needless or stage.border[graph.link[arc]] & SHUT_AT_START):
                    left = potential_at(rest, trip, 1 + head)
                    if max(time + graph.duration[arc], stage.begins) + left < bound:
                        arrives = _across(space, stage, top, head, _way(graph, arc), time) + left
                        entry = head if arrives < bound else entry
                        bound = min(bound, arrives)
        child = top - 1
        while child > top - cells.size[top]:
            if cells.size[child] == cells.size[top] - 1:
                queued = push(heap, queued, least, child)
            elif _may_be_reached(cells, before, child):
                queued = push(heap, queued, _least_rest(space, cells, rest, child), child)
            child -= cells.size[child]
    return bound, entry


@inline
def _seed(stage: Stage, vertex: int, time: int) -> None:
    table = stage.earliest.table
    above = wide(vertex)
    while above >= 0 and not stage.seeds[unsigned(above)]:
        stage.seeds[unsigned(above)] = _ABOVE_A_SEED
        table[unsigned(1 + above), 0] = stage.earliest.stamp
        table[unsigned(1 + above), 1] = UNREACHABLE
        above = stage.earliest.metric.parent[unsigned(above)]
    table[unsigned(1 + vertex), 1] = min(table[unsigned(1 + vertex), 1], time)


@inline
def _is_there_at_once(stage: Stage, vertex: int) -> bool:
    return (
        stage.seeds[unsigned(vertex)] != 0 and stage.earliest.table[unsigned(1 + vertex), 1] == stage.begins
    )


@inline
def _list_reached(cells: Cells, stage: Stage, reached: Ints) -> int:
    count = 0
    vertex = len(cells.size) - 1
    while vertex >= 0:
        if cells.size[unsigned(vertex)] > _SMALL_CELL and not _may_be_reached(cells, stage, vertex):
            vertex -= cells.size[vertex]
            continue
        reached[unsigned(count)] = vertex
        count += _is_there_at_once(stage, vertex) or settle(stage.earliest, 1, vertex) < stage.ends
        vertex -= 1
    return count


@inline
def _spread_upwards(stage: Stage, eights: Ints) -> None:
    """`eights` is `seeds`, eight at a time."""
    metric = stage.earliest.metric
    table = stage.earliest.table
    side = IN if stage.earliest.forwards else OUT
    for word in range(len(eights)):
        for vertex in range(8 * word, 8 * word + 8 * (eights[word] != 0)):
            if stage.seeds[unsigned(vertex)] == _ABOVE_A_SEED:
                time = table[unsigned(1 + vertex), 1]
                for shortcut in range(metric.first[side, vertex], metric.first[side, vertex + 1]):
                    high = unsigned(1 + metric.high[unsigned(shortcut)])
                    table[high, 1] = min(table[high, 1], time + metric.weight[unsigned(shortcut)])


@kernel
def sweep(terrain: Any, before: Stage, stage: Stage, eights: Ints) -> tuple[int, int]:
    """Prepare the step's times from all its entries. Return how many vertices were reached before it.

    A crossing that outlasts the step is not followed, so also return the least arrival by any such.
    """
    space, _, cells, _, reached, _ = unpin(terrain)
    trip = space.trip
    graph = space.graph
    least_lost = UNREACHABLE
    count = _list_reached(cells, before, reached) if stage.begins else 0
    for vertex in reached[:count]:
        if _may_stay(space, stage, vertex):
            _seed(stage, vertex, stage.begins)
    for vertex in reached[:count]:
        is_among_seeds = _is_there_at_once(stage, vertex)
        for arc in range(graph.first_out[unsigned(vertex)], graph.first_out[unsigned(vertex + 1)]):
            head = graph.head[unsigned(arc)]
            if _is_there_at_once(stage, head):
                continue
            is_among_seeds = False
            if not stage.border[graph.link[arc]] & SHUT_AT_START:
                time = before.earliest.table[1 + vertex, 1]
                time = _across(space, stage, vertex, head, _way(graph, arc), time)
                if time < stage.ends:
                    _seed(stage, head, time)
                elif time < UNREACHABLE:
                    least_lost = min(least_lost, time + potential_at(space.potential, trip, 1 + head))
        if is_among_seeds:
            stage.seeds[unsigned(vertex)] = _AMONG_SEEDS
    for hop in trip.hops[: trip.first_hop[-1]]:
        start, time = _from_start(space, stage, hop)
        if start >= 0:
            _seed(stage, start, time)
    _spread_upwards(stage, eights)
    return count, least_lost


@helper
def _write(
    space: SearchSpace, stage: Stage, step: Records, states: tuple[int, int], way: tuple[int, int], time: int
) -> None:
    """The search leaves the first state at that time."""
    forwards = space.potential.forwards
    tail, head = states if forwards else (states[1], states[0])
    set_step(step, tail, head, way_of(space.trip, way[0], way[1]))
    step["enter"] = stage.start + time if forwards else -(stage.start + time + way[1])


@inline
def _tight_exit(
    space: SearchSpace, graph: Graph, potential: Potential, flags: Ints, state: int, last: int
) -> tuple[int, int, int]:
    """As `take_exit`, for the way that gives a state its potential. It does not lead back to `last`."""
    trip = space.trip
    here = potential_at(potential, trip, state)
    for arc in range(graph.first_out[state - 1], graph.first_out[state]):
        near = 1 + wide(graph.head[arc])
        duration = wide(graph.duration[arc])
        is_open = near != last and not flags[graph.link[arc]] & SHUT
        if is_open and potential_at(potential, trip, near) + duration == here:
            return near, duration, wide(graph.link[arc])
    return -1, 0, 0


@kernel
def trace_on(terrain: Any, stage: Stage, rest: Potential, entry: int, arrival: int) -> int:
    """Write the steps from a vertex to the end, and return how many; -1 if a loop of no length hides them."""
    space, _, _, _, _, steps = unpin(terrain)
    trip = space.trip
    goal = last_state(trip) if rest.forwards else 0
    state = 1 + entry
    last = -1
    for count, step in enumerate(steps):
        left = potential_at(rest, trip, state)
        for index, hop in enumerate(trip.hops[: trip.first_hop[-1]]):
            if _ends(hop, rest.forwards) == (state, goal) and hop["duration"] == left:
                _write(space, stage, step, (state, goal), (~index, hop["duration"]), arrival - left)
                return count + 1
        onward, duration, link = _tight_exit(space, space.graph, rest, stage.flags, state, last)
        if onward < 0:
            break
        _write(space, stage, step, (state, onward), (link, duration), arrival - left)
        last = state
        state = onward
    return -1


@kernel
def trace_back(
    terrain: Any, before: Stage, stage: Stage, place: tuple[int, int], is_swept: bool, written: int
) -> tuple[int, int]:
    """Write the steps that lead to a vertex at a time, the last first, as far back as the step's beginning.

    Return how many, or -1; and the vertex in the step before, or -1 for the start.
    """
    space, reverse, _, _, _, steps = unpin(terrain)
    trip = space.trip
    vertex, time = place
    last = -1
    for count, step in enumerate(steps[written:]):
        for index, hop in enumerate(trip.hops[: trip.first_hop[-1]]):
            if _from_start(space, stage, hop) == (vertex, time):
                states = 0 if space.potential.forwards else last_state(trip), 1 + vertex
                _write(space, stage, step, states, (~index, hop["duration"]), time - hop["duration"])
                return count + 1, -1
        if (
            time == stage.begins > 0
            and _may_stay(space, stage, vertex)
            and potential_at(before.earliest, trip, 1 + vertex) < time
        ):
            return count, vertex
        near, duration, link = (-1, 0, 0)
        if is_swept:
            near, duration, link = _tight_exit(space, reverse, stage.earliest, stage.flags, 1 + vertex, last)
        if near < 0:
            for arc in range(reverse.first_out[vertex], reverse.first_out[vertex + 1] * (stage.begins > 0)):
                tail = wide(reverse.head[arc])
                way = _way(reverse, arc)
                if (
                    _across(space, stage, tail, vertex, way, potential_at(before.earliest, trip, 1 + tail))
                    == time
                ):
                    _write(space, stage, step, (1 + tail, 1 + vertex), way, time - way[1])
                    return count + 1, tail
            break
        time -= duration
        _write(space, stage, step, (near, 1 + vertex), (link, duration), time)
        last = 1 + vertex
        vertex = near - 1
    return -1, -1
