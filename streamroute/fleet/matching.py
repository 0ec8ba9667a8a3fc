"""Online map matching: each fix continues the likeliest of the vehicle's own paths.

A hidden Markov model, decoded as the fixes come. A vehicle keeps a few *hypotheses*: a point on a link,
and a cost (minus the log of its likelihood). Each open direction of a road near a new fix is a
*candidate*. Its *transition cost* is for turning, and for how much longer the way from a hypothesis is
than the straight line. One A* from all the hypotheses finds those ways. A candidate that none reaches
pays a fixed price, so a gap or a jump is soon forgotten.

A receiver's error is a *bias* that drifts slowly, plus a *jitter* that is new in each fix. Were the bias
counted anew every second, a parallel road would soon win. So each hypothesis estimates it with a Kalman
filter, and the *emission cost* is for the part of a fix's offset that the filter did not expect.

The likeliest hypothesis is not always the best answer. Just past a junction, each branch may be less
likely than not, while all agree on the road that led there. So the hypotheses *vote* for the one to report.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, Records, sparse_zeros
from streamroute.heap import new_heap, pop, push
from streamroute.index import Network
from streamroute.kernel import helper, inline, kernel, wide
from streamroute.network import Graph, Roads, Shapes, metres_per_unit, on_link, point_at
from streamroute.spatial import CANDIDATE, Tree, nearest_roads

OFF_MAP_M = 250.0
HYPOTHESES = 6
_STATE = (
    *("east", "north"),  # from the fix to the point, in metres
    *("ahead_east", "ahead_north"),  # the link's direction there
    *("bias_east", "bias_north", "var_east", "var_north", "covariance"),
    *("spread", "jitter"),  # the variances of the whole error and of its jitter
    *("lag_east", "lag_north"),  # the sum of the last few seconds' moves
    "slip",  # how far the point has lately moved backwards
    *("speed", "lead"),  # along the road: how fast the vehicle goes, and how far it is ahead of the point
)
HYPOTHESIS = np.dtype(
    [(field, "i4") for field in ("link", "parent", "entry", "came_by", "came_by_before")]
    + [(field, "f4") for field in ("cost", *_STATE)]
    + [("along", "f8")]
)
"""Link -1 ends the list. `parent` is the hypothesis that this one continues, or -1 after a jump.

`entry` is the vertex from which it took its link, or -1 if it stayed on its parent's road.
`came_by` and `came_by_before` are the last two links that it left, or -1.
"""

_WAY = np.dtype(
    [(field, "i4") for field in ("stamp", "link", "hypothesis", "previous", "is_settled")]
    + [(field, "f4") for field in ("metres", "seconds", "cost")]
)
_SCORE = np.dtype([("prior", "f8"), ("path", "f8"), ("gained_m", "f8")])
"""A candidate's cost whatever came before, the least cost of a way to it, and what its own way gains."""
NOISE_M = 10.0
_BEARING_M = 15.0
_LEAST_REACH_M = 20.0
_ON_THE_ROAD_M = 0.05
_NOISE_ON_THE_ROAD_M = 3.0

# Variances are shares of the one that the fix's accuracy states, until the vehicle's own fixes tell better.
_FIRST_SPREAD = 0.7
_LEAST_SPREAD = 0.15
_MOST_SPREAD = 2.0
_SPREAD_S = 90.0
_MOST_SPREAD_RATE = 0.15
_FIRST_JITTER = 0.5
_JITTER_RATE = 0.06
_LEAST_JITTER = 0.25  # of the spread, as is the next
_BIAS = 0.45
_BIAS_S = 20.0  # how long a bias lasts
_OUTLIER = 6.0  # no fix counts for more than this many variances
_TAIL = 2.0  # beyond this many deviations, the cost of an error grows only linearly

_FRESH_S = 15.0  # what a road is like counts once in this time
_SLIP_S = 20.0
_LAG_S = 6.0
_CRAWL_MPS = 3.0
_USUAL_MPS = 10.0
TOP_SPEED_MPS = 70.0
NO_TIME = -1

_DETOUR_M = 25.0  # a detour this long costs 1
_DETOUR_SHARE = 0.08  # or, between distant fixes, this share of the way
_BRANCH = 0.08
_TURN = 1.0  # for a right angle
_SUDDEN_TURN = 1.0  # more, between fixes that are close in time
_STANDING_TURN = 3.0  # and more for a vehicle that stands
_U_TURN = 4.0
_SUDDEN_U_TURN = 2.0
_SLOWER_ROAD = 0.7
_SLOW_ROAD = 0.6
_LINK_END = 0.6
_SLIP = 0.7
_ISLAND = 5.0
_WRONG_WAY = 4.0
_TOO_FAST = 4.0

_ACCELERATION = 2.0  # its deviation, in metres a second squared
_MOST_VOTER_COST = 5.0
_FURTHEST_NOMINEE = 2.5  # times the noise; further off, the vehicle would seem to have left the road
_DRIVEN = 2.0  # the vote for a link on the vehicle's path; being on it at this moment adds 1
_ONWARD_TURN = 0.3  # the share of a turn's cost that counts against a link still to come
_BLUR = 0.3  # of the error: the scale of the doubt about a place along the road
_ALONG_BIAS = 0.5  # the bias along a road is known only from earlier bends, so it counts in part


class Effort(NamedTuple):
    """How hard to look for a way between two fixes."""

    roads: int
    most_settled: int
    beam: float
    """Ways that cost this much more than the best are not followed."""
    jump: float
    longest_gap_s: float


_LIVE = Effort(8, 120, 4.0, 14.0, 120.0)


class Matcher(NamedTuple):
    tree: Tree
    roads: Roads
    shapes: Shapes
    graph: Graph
    link_vertex: Ints
    heeds_headings: bool
    """Whether a moving vehicle must set off the way it is going."""
    on_mainland: Flags
    outsets: Floats
    """For each link, the unit vector on which it starts, and the log of its speed."""
    heap: Ints
    near: Records
    candidates: Records
    """Hypotheses in the making."""
    scores: Records
    votes: Floats
    ways: Records
    """The best way found to each vertex."""
    stamp: Ints
    effort: Effort


@kernel
def _measure_outsets(roads: Roads, shapes: Shapes, outsets: Floats) -> None:
    for link in range(len(outsets)):
        metres = (roads.length[link >> 1] + 1) / 10
        x, y = point_at(shapes, link >> 1, on_link(link, 0.0))
        to_x, to_y = point_at(shapes, link >> 1, on_link(link, min(1.0, _BEARING_M / metres)))
        scale = metres_per_unit(y, shapes.geographic)
        east, north = (to_x - x) * scale[0], (to_y - y) * scale[1]
        length = max(np.hypot(east, north), 1e-9)
        outsets[link, 0] = east / length
        outsets[link, 1] = north / length
        outsets[link, 2] = np.log(1000 * metres / (max(roads.link_duration[link], 0) + 10))


def _outsets(network: Network) -> Floats:
    outsets = np.empty((2 * network.road_count, 3), np.float32)
    _measure_outsets(network.roads, network.shapes, outsets)
    return outsets


def new_matcher(network: Network, effort: Effort = _LIVE) -> Matcher:
    graph, _, copies, _ = network.graphs_without_turns()
    return Matcher(
        network.tree,
        network.roads,
        network.shapes,
        graph,
        copies.link_vertex,
        network.has_turn_costs,
        network.road_on_mainland,
        network.shared(_outsets),
        new_heap(network.entry_count + len(graph.head) + 4 * effort.roads),
        np.empty(effort.roads + 1, CANDIDATE),
        np.empty(2 * effort.roads, HYPOTHESIS),
        np.empty(2 * effort.roads, _SCORE),
        np.empty(2 * effort.roads),
        sparse_zeros(len(copies.vertex_node), _WAY),
        np.zeros(1, np.int64),
        effort,
    )


class _Move(NamedTuple):
    """From the last fix to this one."""

    east: float
    north: float
    usual_s: float
    """A way that takes longer at the map's speeds was driven in haste."""
    noise: float
    freshness: float
    bias_kept: float
    slip_kept: float
    detour_m: float
    u_turn: float
    turn: float
    spread: float
    spread_rate: float
    lag_east: float
    lag_north: float
    seconds: float


@inline
def metres_to(shapes: Shapes, fix: Records, x: float, y: float) -> float:
    scale = metres_per_unit(fix["y"], shapes.geographic)
    return np.hypot((x - fix["x"]) * scale[0], (y - fix["y"]) * scale[1])


@inline
def start_at(hypothesis: Records, link: int, along: float) -> None:
    """One that has no past."""
    hypothesis["link"] = link
    hypothesis["along"] = along
    hypothesis["parent"] = hypothesis["entry"] = -1
    hypothesis["came_by"] = hypothesis["came_by_before"] = -1
    hypothesis["speed"] = hypothesis["lead"] = 0
    hypothesis["cost"] = hypothesis["slip"] = hypothesis["east"] = hypothesis["north"] = 0
    hypothesis["ahead_east"] = hypothesis["ahead_north"] = 0
    hypothesis["lag_east"] = hypothesis["lag_north"] = 0
    hypothesis["bias_east"] = hypothesis["bias_north"] = hypothesis["covariance"] = 0
    hypothesis["var_east"] = hypothesis["var_north"] = _BIAS
    hypothesis["jitter"] = _FIRST_JITTER
    hypothesis["spread"] = _FIRST_SPREAD


@inline
def _prior_cost(matcher: Matcher, fix: Records, candidate: Records, move: _Move) -> float:
    """For the kind of road, and for running against the heading."""
    link = candidate["link"]
    cost = 0.0 if matcher.on_mainland[link >> 1] else _ISLAND
    if move.noise > NOISE_M / 2:
        cost -= _SLOW_ROAD * matcher.outsets[link, 2]
    # Near its ends, a link holds less of the fix's error.
    length = matcher.roads.length[link >> 1] / 10 / move.noise
    behind, ahead = candidate["along"] * length, (1 - candidate["along"]) * length
    cost -= _LINK_END * np.log(0.2 + min(behind, 1.5) + min(ahead, 1.5))
    cost *= move.freshness
    if fix["heading"] >= 0 and not 0 <= fix["speed"] < 1:
        angle = np.radians(fix["heading"])
        agreement = np.sin(angle) * candidate["ahead_east"] + np.cos(angle) * candidate["ahead_north"]
        cost += _WRONG_WAY * (1 - agreement)
    return cost


@inline
def _emission_cost(
    past: Records, candidate: Records, move: _Move, kept: float, jitter: float, updates: bool
) -> float:
    """One step of the bias's filter, in units of the fix's noise. It sees only the way to the road.

    With `updates`, it writes the new estimates to the candidate instead of giving the cost.
    """
    distance = np.sqrt(candidate["east"] ** 2 + candidate["north"] ** 2)
    east, north = -candidate["ahead_north"], candidate["ahead_east"]
    if distance > _ON_THE_ROAD_M:
        east, north = candidate["east"] / distance, candidate["north"] / distance
    bias_east, bias_north = kept * past["bias_east"], kept * past["bias_north"]
    drift = _BIAS * move.spread * (1 - kept**2)
    var_east = kept**2 * past["var_east"] + drift
    var_north = kept**2 * past["var_north"] + drift
    covariance = kept**2 * past["covariance"]
    gain_east = var_east * east + covariance * north
    gain_north = covariance * east + var_north * north
    variance = gain_east * east + gain_north * north + jitter
    surprise = distance / move.noise - bias_east * east - bias_north * north
    if updates:
        candidate["bias_east"] = bias_east + gain_east * surprise / variance
        candidate["bias_north"] = bias_north + gain_north * surprise / variance
        candidate["var_east"] = var_east - gain_east**2 / variance
        candidate["var_north"] = var_north - gain_north**2 / variance
        candidate["covariance"] = covariance - gain_east * gain_north / variance
        if kept:
            change = (distance - past["east"] * east - past["north"] * north) / move.noise
            jitter += _JITTER_RATE * (min(change**2 / 2, _OUTLIER * jitter) - jitter)
        candidate["jitter"] = min(max(jitter, _LEAST_JITTER * move.spread), _MOST_SPREAD)
        seen = min((distance / move.noise) ** 2, _OUTLIER * move.spread)
        candidate["spread"] = min(
            max(move.spread + move.spread_rate * (seen - move.spread), _LEAST_SPREAD), _MOST_SPREAD
        )
        return 0.0
    deviations = abs(surprise) / np.sqrt(variance)
    near = min(deviations, _TAIL)
    return near * (deviations - near / 2) + np.log(variance) / 2


@inline
def _transition_cost(
    hypothesis: Records, candidate: Records, move: _Move, metres: float, seconds: float
) -> float:
    east = move.east + candidate["east"] - hypothesis["east"]
    north = move.north + candidate["north"] - hypothesis["north"]
    cost = abs(metres - np.sqrt(east**2 + north**2)) / move.detour_m
    return cost + _TOO_FAST * max(0.0, seconds / move.usual_s - 1)


@inline
def _turn_cost(matcher: Matcher, move: _Move, came_by: int, link: int) -> float:
    """Most vehicles go straight on, and keep to the faster road."""
    if link == came_by ^ 1:
        return move.u_turn
    outsets = matcher.outsets
    bend = 1 + outsets[came_by ^ 1, 0] * outsets[link, 0] + outsets[came_by ^ 1, 1] * outsets[link, 1]
    turn = min(move.turn * bend, move.u_turn)
    return _BRANCH + turn + _SLOWER_ROAD * max(0.0, outsets[came_by, 2] - outsets[link, 2])


@inline
def _offer(
    matcher: Matcher, hypotheses: Records, move: _Move, i: int, way: tuple[int, int, float, float]
) -> None:
    """A way to candidate `i`: its hypothesis, its entry, its cost, and the metres that it gains."""
    parent, entry, cost, gained_m = way
    candidate = matcher.candidates[i]
    hypothesis = hypotheses[parent]
    score = matcher.scores[i]
    # A standing vehicle seems to slip back and forth. One that keeps slipping back has turned round.
    slipped = move.slip_kept * hypothesis["slip"] * (candidate["link"] != hypothesis["link"] ^ 1)
    slip = max(0.0, slipped - gained_m)
    jitter = hypotheses[0]["jitter"]
    cost += _SLIP * (slip**2 - slipped**2) / (2 * (2 * jitter + _BIAS * move.spread) * move.noise**2)
    score["path"] = min(score["path"], cost)
    cost += score["prior"] + _emission_cost(hypothesis, candidate, move, move.bias_kept, jitter, False)
    if cost < candidate["cost"]:
        candidate["cost"] = cost
        candidate["parent"] = parent
        candidate["entry"] = entry
        candidate["slip"] = slip
        score["gained_m"] = gained_m


@inline
def _list_candidates(matcher: Matcher, fix: Records, roads: int, move: _Move) -> int:
    """Fill `candidates` from the first roads in `near`, each reached by a jump. Return how many."""
    count = 0
    for near in matcher.near[:roads]:
        length = max(np.sqrt(near["east"] ** 2 + near["north"] ** 2), 1e-9)
        for link in range(2 * near["road"], 2 * near["road"] + 2):
            if matcher.roads.link_duration[link] >= 0:
                candidate = matcher.candidates[count]
                score = matcher.scores[count]
                start_at(candidate, link, on_link(link, near["fraction"]))
                candidate["east"], candidate["north"] = near["offset_east"], near["offset_north"]
                scale = (-1 if link & 1 else 1) / length
                candidate["ahead_east"], candidate["ahead_north"] = (
                    scale * near["east"],
                    scale * near["north"],
                )
                score["prior"] = _prior_cost(matcher, fix, candidate, move)
                score["path"] = matcher.effort.jump
                candidate["cost"] = score["prior"] + score["path"] + (near["distance"] / move.noise) ** 2 / 2
                count += 1
    return count


@inline
def _relax(
    matcher: Matcher, size: int, vertex: int, way: tuple[int, int, int, float, float, float], potential: float
) -> int:
    held = matcher.ways[vertex]
    cost = way[-1]
    if held["stamp"] == matcher.stamp[0] and (held["is_settled"] or held["cost"] <= cost):
        return size
    held["stamp"] = matcher.stamp[0]
    held["is_settled"] = False
    held["link"], held["hypothesis"], held["previous"], held["metres"], held["seconds"], held["cost"] = way
    return push(matcher.heap, size, int(1000 * (cost + potential)), vertex)


@inline
def _seed(matcher: Matcher, hypotheses: Records, move: _Move, count: int) -> int:
    """Reach the candidates on each hypothesis's own road, and queue its ends. Return the heap size."""
    size = 0
    for index, hypothesis in enumerate(hypotheses):
        link = hypothesis["link"]
        if link < 0:
            break
        metres = matcher.roads.length[link >> 1] / 10
        seconds = matcher.roads.link_duration[link] / 1000
        for i, candidate in enumerate(matcher.candidates[:count]):
            if candidate["link"] >> 1 == link >> 1:
                is_u_turn = candidate["link"] != link
                share = (1 - candidate["along"] if is_u_turn else candidate["along"]) - hypothesis["along"]
                cost = hypothesis["cost"] + move.u_turn * is_u_turn
                cost += _transition_cost(
                    hypothesis, candidate, move, abs(share) * metres, abs(share) * seconds
                )
                _offer(matcher, hypotheses, move, i, (index, -1, cost, 0.0 if is_u_turn else share * metres))
        for turns in range(2):
            if matcher.roads.link_duration[link ^ turns] >= 0:
                rest = hypothesis["along"] if turns else 1 - hypothesis["along"]
                cost = hypothesis["cost"] + turns * move.u_turn + rest * metres / move.detour_m
                way = link ^ turns, index, -1, rest * metres, rest * seconds, cost
                size = _relax(matcher, size, matcher.link_vertex[link ^ turns], way, 0.0)
    return size


@helper
def _connect(matcher: Matcher, fix: Records, hypotheses: Records, move: _Move, count: int) -> None:
    """Offer ways to the first `count` candidates, by A* from all the hypotheses."""
    graph = matcher.graph
    effort = matcher.effort
    scale = metres_per_unit(fix["y"], matcher.shapes.geographic)
    matcher.stamp[0] = matcher.stamp[0] % 2**30 + 1
    size = _seed(matcher, hypotheses, move, count)
    straight = np.hypot(move.east, move.north) / move.detour_m
    least = np.inf
    for _ in range(effort.most_settled):
        for i in range(count):
            least = min(least, matcher.scores[i]["path"])
        if not size or matcher.heap[0, 0] > 1000 * (min(least + effort.beam, effort.jump) + straight):
            break
        _key, vertex, size = pop(matcher.heap, size)
        here = matcher.ways[vertex]
        if here["is_settled"]:
            continue
        here["is_settled"] = True
        parent = wide(here["hypothesis"])
        for arc in range(graph.first_out[vertex], graph.first_out[vertex + 1]):
            link = graph.link[arc]
            metres = matcher.roads.length[link >> 1] / 10
            seconds = graph.duration[arc] / 1000
            turn = _turn_cost(matcher, move, here["link"], link)
            for i, candidate in enumerate(matcher.candidates[:count]):
                if candidate["link"] == link:
                    driven_m = here["metres"] + candidate["along"] * metres
                    driven_s = here["seconds"] + candidate["along"] * seconds
                    cost = here["cost"] - here["metres"] / move.detour_m + turn
                    cost += _transition_cost(hypotheses[parent], candidate, move, driven_m, driven_s)
                    _offer(matcher, hypotheses, move, i, (parent, vertex, cost, driven_m))
            xy = matcher.shapes.node_xy[matcher.roads.link_tail[link ^ 1]]
            left = np.sqrt(((xy[0] - fix["x"]) * scale[0]) ** 2 + ((xy[1] - fix["y"]) * scale[1]) ** 2)
            cost = here["cost"] + turn + metres / move.detour_m
            way = wide(link), parent, vertex, here["metres"] + metres, here["seconds"] + seconds, cost
            potential = max(0.0, left - 2 * move.noise) / move.detour_m
            size = _relax(matcher, size, graph.head[arc], way, potential)


@inline
def _note_links_left(matcher: Matcher, past: Records, candidate: Records) -> None:
    if candidate["entry"] >= 0:
        way = matcher.ways[candidate["entry"]]
        previous = way["previous"]
        candidate["came_by"] = way["link"]
        candidate["came_by_before"] = matcher.ways[previous]["link"] if previous >= 0 else past["came_by"]
    elif candidate["link"] == past["link"]:
        candidate["came_by"] = past["came_by"]
        candidate["came_by_before"] = past["came_by_before"]


@inline
def _filter_motion(past: Records, candidate: Records, move: _Move, gained_m: float) -> None:
    """One step of an alpha-beta filter along the road, with the gains of Kalata's tracking index."""
    beyond_m = -candidate["east"] * candidate["ahead_east"] - candidate["north"] * candidate["ahead_north"]
    if candidate["link"] == past["link"] ^ 1:
        candidate["lead"] = beyond_m
        return
    index = _ACCELERATION * move.seconds**2 / (np.sqrt(past["jitter"]) * move.noise)
    root = 4 / (4 + index + np.sqrt(8 * index + index**2))
    surprise_m = gained_m + beyond_m - past["lead"] - past["speed"] * move.seconds
    candidate["lead"] = beyond_m - root**2 * surprise_m
    candidate["speed"] = past["speed"] + min(2 * (1 - root) ** 2, 1.0) * surprise_m / move.seconds


@inline
def _keep_likeliest(matcher: Matcher, count: int, move: _Move, hypotheses: Records) -> None:
    """Their costs count from the likeliest's."""
    candidates = matcher.candidates
    for i, candidate in enumerate(candidates[:count]):
        candidate["lag_east"], candidate["lag_north"] = move.lag_east, move.lag_north
        if candidate["parent"] < 0:
            _emission_cost(candidate, candidate, move, 0.0, _FIRST_JITTER, True)
        else:
            past = hypotheses[candidate["parent"]]
            _emission_cost(past, candidate, move, move.bias_kept, np.float64(hypotheses[0]["jitter"]), True)
            _note_links_left(matcher, past, candidate)
            _filter_motion(past, candidate, move, matcher.scores[i]["gained_m"])
    least = np.inf
    for rank in range(len(hypotheses)):
        hypotheses[rank]["link"] = -1
        pick = 0
        for i in range(count):
            pick = i if candidates[i]["cost"] < candidates[pick]["cost"] else pick
        least = min(least, candidates[pick]["cost"])
        if count and candidates[pick]["cost"] < least + matcher.effort.jump:
            hypotheses[rank] = candidates[pick]
            candidates[pick]["cost"] = np.inf
            hypotheses[rank]["cost"] -= least


@inline
def _vote(matcher: Matcher, move: _Move, voter: Records, nominees: Records) -> None:
    """For its own link, for those that it came by, and for those that it may take next."""
    own = voter["link"]
    weight = np.exp(-voter["cost"])
    metres = matcher.roads.length[own >> 1] / 10
    bias = voter["bias_east"] * voter["ahead_east"] + voter["bias_north"] * voter["ahead_north"]
    driven_m = voter["along"] * metres + voter["lead"] + _ALONG_BIAS * bias * move.noise
    blur_m = _BLUR * np.sqrt(move.spread) * move.noise
    not_yet = 1 / (1 + np.exp(driven_m / blur_m))
    no_longer = 1 / (1 + np.exp((metres - driven_m) / blur_m))
    for i, nominee in enumerate(nominees):
        link = nominee["link"]
        if link == own:
            matcher.votes[i] += weight * (_DRIVEN + 1 - not_yet - no_longer)
        elif link == own ^ 1:
            continue
        elif link == voter["came_by"]:
            matcher.votes[i] += weight * (_DRIVEN + not_yet)
        elif link == voter["came_by_before"]:
            matcher.votes[i] += weight * _DRIVEN
        elif own == nominee["came_by"] or own == nominee["came_by_before"]:
            chance = np.exp(-_ONWARD_TURN * _turn_cost(matcher, move, own, link))
            matcher.votes[i] += weight * chance * (_DRIVEN + no_longer)


@inline
def _put_elected_first(matcher: Matcher, move: _Move, hypotheses: Records) -> None:
    """They come in order of cost. Only the plausible vote, or can be elected."""
    count = 0
    for hypothesis in hypotheses:
        if hypothesis["link"] < 0 or hypothesis["cost"] > _MOST_VOTER_COST:
            break
        matcher.votes[count] = 0
        count += 1
    if count < 2:
        return
    for voter in hypotheses[:count]:
        _vote(matcher, move, voter, hypotheses[:count])
    elected = 0
    for i, nominee in enumerate(hypotheses[:count]):
        is_near = nominee["east"] ** 2 + nominee["north"] ** 2 < (_FURTHEST_NOMINEE * move.noise) ** 2
        if is_near and matcher.votes[i] > matcher.votes[elected]:
            elected = i
    spare = matcher.candidates
    spare[0] = hypotheses[elected]
    hypotheses[elected] = hypotheses[0]
    hypotheses[0] = spare[0]


@helper
def match(matcher: Matcher, fix: Records, before: Records, hypotheses: Records) -> None:
    """Turn the hypotheses for the fix `before` into those for `fix`, the elected first. None: off the map."""
    noise = max(fix["accuracy"], 0.01) if fix["accuracy"] > 0 else NOISE_M
    x, y = fix["x"], fix["y"]
    roads = 0
    for reach_m in min(max(4 * noise, _LEAST_REACH_M), OFF_MAP_M), OFF_MAP_M:
        if not roads:
            roads = nearest_roads(
                matcher.tree, matcher.shapes, x, y, reach_m, matcher.heap, matcher.near, None
            )
    # A fix that lies on a road, as the last one did, was put there by something that knows the map.
    last = hypotheses[0]
    was_on_road = last["link"] < 0 or abs(last["east"]) + abs(last["north"]) < 2 * _ON_THE_ROAD_M
    if roads and matcher.near[0]["distance"] < _ON_THE_ROAD_M and was_on_road and not fix["accuracy"] > 0:
        noise = _NOISE_ON_THE_ROAD_M

    scale = metres_per_unit(y, matcher.shapes.geographic)
    east, north = (x - before["x"]) * scale[0], (y - before["y"]) * scale[1]
    straight = np.hypot(east, north)
    is_timed = fix["time"] != NO_TIME and before["time"] != NO_TIME
    seconds = (fix["time"] - before["time"]) / 1000 if is_timed else max(straight / _USUAL_MPS, 1.0)
    is_plausible = straight <= TOP_SPEED_MPS * seconds + 4 * noise
    continues = last["link"] >= 0 and 0 < seconds <= matcher.effort.longest_gap_s and is_plausible
    if not continues:
        seconds = np.inf
    freshness = min(seconds / _FRESH_S, 1.0)
    lag_east = lag_north = 0.0
    motion = 1.0
    if continues:
        kept = np.exp(-seconds / _LAG_S)
        lag_east, lag_north = kept * last["lag_east"] + east, kept * last["lag_north"] + north
        gained_m = np.hypot(lag_east, lag_north) - 1.5 * np.sqrt(last["jitter"]) * noise
        motion = min(max(gained_m * (1 - kept) / (seconds * _CRAWL_MPS), 0.0), 1.0)
    move = _Move(
        east,
        north,
        1.3 * seconds + 2 if is_timed else np.inf,
        noise,
        freshness,
        np.exp(-seconds / _BIAS_S),
        np.exp(-seconds / _SLIP_S),
        max(_DETOUR_M, _DETOUR_SHARE * straight),
        _U_TURN + _SUDDEN_U_TURN * (1 - freshness),
        _TURN + _SUDDEN_TURN * (1 - freshness) + _STANDING_TURN * (1 - motion),
        np.float64(last["spread"]) if continues else _FIRST_SPREAD,
        min(seconds / _SPREAD_S, _MOST_SPREAD_RATE),
        lag_east,
        lag_north,
        seconds,
    )
    count = _list_candidates(matcher, fix, roads, move)
    if continues and count:
        _connect(matcher, fix, hypotheses, move, count)
    _keep_likeliest(matcher, count, move, hypotheses)
    _put_elected_first(matcher, move, hypotheses)
