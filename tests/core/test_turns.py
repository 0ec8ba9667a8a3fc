"""Turn costs, restrictions and roads for access only, against a search over sequences of roads.

The oracle follows the table in `docs/vehicles.md`, on grids where every angle is a right one.
"""

import math
from itertools import pairwise
from random import Random

import networkx as nx
import pytest

from streamroute import Engine, build_network
from tests.core.oracle import START
from tests.core.worlds import ask, route
from tests.maps.support import node, osm_xml, restriction, way

# Corner, across traffic, giving way, dead end, U-turn at a junction.
COSTS = {"car": (2.5, 3, 2, 45, 120), "truck": (7, 6, 5, 300, math.inf)}
SIDE = 5


def engine_of(folder, *objects, **options):
    folder.mkdir(exist_ok=True)
    (folder / "map.osm").write_text(osm_xml(*objects))
    build_network(folder / "map.osm", folder / "net", **options)
    return Engine(folder / "net", clock=lambda: START, timeout_s=10)


def at(east, north):
    return {"lon": east / 1000, "lat": north / 1000}


def on(link, share):
    (ax, ay), (bx, by) = link
    return at(2 * (ax + share * (bx - ax)), 2 * (ay + share * (by - ay)))


def node_id(cell):
    return 1 + cell[0] * SIDE + cell[1]


class Grid:
    def __init__(self, random):
        cells = [(x, y) for x in range(SIDE) for y in range(SIDE)]
        pairs = [(a, b) for a in cells for b in ((a[0] + 1, a[1]), (a[0], a[1] + 1)) if b in cells]
        while True:
            self.roads = [tuple(random.sample(pair, 2)) for pair in pairs if random.random() < 0.85]
            one_way = {road for road in self.roads if random.random() < 0.2}
            self.links = self.roads + [road[::-1] for road in self.roads if road not in one_way]
            self.for_access = {frozenset(road) for road in self.roads if random.random() < 0.12}
            public = nx.DiGraph(link for link in self.links if frozenset(link) not in self.for_access)
            if nx.is_strongly_connected(public):
                break
        self.major = {frozenset(road) for road in self.roads if random.random() < 0.3}
        self.banned = {"car": set(), "truck": set()}
        relations = []
        for number in range(6):
            path = [random.choice(self.links)]
            for _ in range(random.choice([1, 1, 2])):
                path += random.sample([x for x in self.after(path[-1]) if x != path[-1][::-1]] or [None], 1)
                if not path[-1]:
                    break
            else:
                key = random.choice(["restriction", "restriction", "restriction:hgv"])
                for vehicle in ["truck"] if key.endswith("hgv") else COSTS:
                    self.banned[vehicle].add(tuple(path))
                via = f"w{self.way_id(path[1])}" if len(path) == 3 else f"n{node_id(path[0][1])}"
                members = f"from:w{self.way_id(path[0])} via:{via} to:w{self.way_id(path[-1])}"
                relations.append(restriction(number + 1, members, f"{key}=no_entry"))
        self.objects = [node(node_id(cell), 2 * cell[0], 2 * cell[1]) for cell in cells]
        for road in self.roads:
            tags = f"highway={'primary' if frozenset(road) in self.major else 'residential'}"
            tags += " oneway=yes" * (road in one_way) + " access=destination" * (
                frozenset(road) in self.for_access
            )
            self.objects.append(way(self.way_id(road), map(node_id, road), tags))
        self.objects += relations

    def way_id(self, link):
        return 1 + self.roads.index(link if link in self.roads else link[::-1])

    def after(self, link):
        return [onward for onward in self.links if onward[0] == link[1]]

    def is_for_access(self, link):
        return frozenset(link) in self.for_access

    def allowed(self, driven, vehicle):
        banned = self.banned[vehicle]
        return [
            x for x in self.after(driven[-1]) if (*driven, x) not in banned and (driven[-1], x) not in banned
        ]

    def turn_s(self, driven, onward, vehicle):
        corner, across, giving_way, dead_end, u_turn = COSTS[vehicle]
        link = driven[-1]
        meeting = [road for road in self.roads if link[1] in road]
        if onward == link[::-1]:
            if any(path[:2] == driven for path in self.banned["truck"] if len(path) == 3):
                return math.inf
            ways_on = [x for x in self.allowed(driven, vehicle) if x != onward]
            if all(self.is_for_access(x) > self.is_for_access(link) for x in ways_on):
                return dead_end
            return u_turn if len(meeting) > 2 else math.inf
        if len(meeting) <= 2:
            return 0
        (ax, ay), (bx, by), (cx, cy) = *link, onward[1]
        leftward = (bx - ax) * (cy - by) - (by - ay) * (cx - bx)
        is_minor = frozenset(link) not in self.major and any(
            frozenset(road) in self.major for road in meeting
        )
        return (
            corner * abs(leftward)
            + across * (leftward > 0 and link[::-1] in self.links)
            + giving_way * is_minor
        )

    def times(self, link_s, vehicle, starts):
        """From the middle of one road, set off along any of `starts`, to the middle of each road."""
        graph, pending = nx.DiGraph(), [((link,), False) for link in starts]
        graph.add_weighted_edges_from(("start", state, link_s[state[0][0]] / 2) for state in pending)
        while pending:
            state = driven, is_arriving = pending.pop()
            for onward in self.allowed(driven, vehicle):
                seconds = self.turn_s(driven, onward, vehicle)
                if seconds < math.inf and (self.is_for_access(onward) or not is_arriving):
                    enters = self.is_for_access(onward) > self.is_for_access(driven[-1])
                    following = (driven[-1], onward), is_arriving or enters
                    pending += [following] * (following not in graph)
                    graph.add_edge(state, following, weight=seconds + link_s[onward])
                    graph.add_edge(state, frozenset(onward), weight=seconds + link_s[onward] / 2)
        return nx.single_source_dijkstra_path_length(graph, "start") | {frozenset(starts[0]): 0}


def link_times(engine, grid, vehicle):
    """Along one road no turn is made."""
    halves = (route(engine, on(x, 0.25), on(x, 0.75), vehicle_type=vehicle) for x in grid.links)
    return {link: 2 * half["routes"][0]["duration_s"] for link, half in zip(grid.links, halves, strict=True)}


@pytest.mark.parametrize("vehicle", COSTS)
@pytest.mark.parametrize("seed", range(10))
def test_every_query_agrees_with_a_search_over_sequences_of_roads(tmp_path, seed, vehicle):
    random = Random(seed)
    grid = Grid(random)
    engine = engine_of(tmp_path, *grid.objects, border_lines=2 if seed < 2 else None)
    link_s, fields = link_times(engine, grid, vehicle), {"vehicle_type": vehicle}
    sources, places = random.sample(grid.roads, 5), [on(road, 0.5) for road in grid.roads]
    table = ask(engine, "matrix", sources=[on(road, 0.5) for road in sources], targets=places, **fields)
    for source, row in zip(sources, table["durations_s"], strict=True):
        times = grid.times(link_s, vehicle, [link for link in (source, source[::-1]) if link in grid.links])
        expected = [times.get(frozenset(road)) for road in grid.roads]
        assert row == pytest.approx(expected, abs=0.15)
        for index in random.sample(range(len(places)), 4):
            ends = on(source, 0.5), places[index]
            for algorithm in ["auto", "pivots", "dijkstra"] + ["containers"] * (seed < 2):
                reply = route(engine, *ends, algorithm=algorithm, **fields)
                assert reply.get("routes", [{}])[0].get("duration_s") == row[index]
            for kind in "alternatives", "k_shortest":
                assert (
                    route(engine, *ends, kind, **fields).get("routes", [{}])[0].get("duration_s")
                    == row[index]
                )


@pytest.mark.parametrize("vehicle", COSTS)
@pytest.mark.parametrize("seed", range(3))
def test_moving_vehicles_set_off_the_way_they_are_heading(tmp_path, seed, vehicle):
    random = Random(seed)
    grid = Grid(random)
    engine = engine_of(tmp_path, *grid.objects)
    link_s, target = link_times(engine, grid, vehicle), random.choice(grid.roads)
    expected = {}
    for number, link in enumerate(grid.links):
        heading = math.degrees(math.atan2(link[1][0] - link[0][0], link[1][1] - link[0][1])) % 360
        for speed, starts in (12, [link]), (0, [x for x in (link, link[::-1]) if x in grid.links]):
            name = f"{number}-{speed}"
            engine.update(
                "positions", {"id": name, **on(link, 0.5), "heading_deg": heading, "speed_mps": speed}
            )
            expected[name] = grid.times(link_s, vehicle, starts).get(frozenset(target))
    expected = {name: seconds for name, seconds in expected.items() if seconds is not None}
    fields = {"to": on(target, 0.5), "vehicle_type": vehicle}
    for reply in (
        ask(engine, "nearest", k=999, **fields),
        ask(engine, "within", max_duration_s=9999, **fields),
    ):
        assert {row["id"]: row["duration_s"] for row in reply["vehicles"]} == pytest.approx(
            expected, abs=0.15
        )
    for name in random.sample(list(expected), 10):
        found = route(engine, {"vehicle": name}, on(target, 0.5), vehicle_type=vehicle)
        assert found["routes"][0]["duration_s"] == pytest.approx(expected[name], abs=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_no_kind_of_route_makes_a_banned_turn_or_goes_round_a_block_for_nothing(tmp_path, seed):
    random = Random(seed)
    grid = Grid(random)
    engine = engine_of(tmp_path, *grid.objects)
    engine.update("zones", {"set": "safe", "id": 1, "circle": {"center": at(4, 4), "radius_m": 300}})
    cell_of = {str(node_id(cell)): cell for link in grid.links for cell in link}
    kinds = {
        "k_shortest": {"k": 12},
        "alternatives": {"min_chain_fraction": 0},
        "safest_path": {"zones": "safe"},
    }
    via_ways = {path[1] for path in grid.banned["truck"] if len(path) == 3}
    seen = 0
    for _ in range(8):
        ends = random.sample(list(cell_of), 2)
        for kind, fields in kinds.items():
            reply = route(engine, *ends, kind, nodes=True, **fields)
            assert "time ran out" not in str(reply.get("warnings"))
            for found in reply.get("routes", ()):
                links = list(pairwise(map(cell_of.get, found["nodes"])))
                turns = [
                    grid.turn_s(tuple(links[max(i - 2, 0) : i]), links[i], "car")
                    for i in range(1, len(links))
                ]
                assert sum(turns) < min(math.inf, found["duration_s"])
                assert not grid.banned["car"] & {
                    tuple(links[i : i + n]) for i in range(len(links)) for n in (2, 3)
                }
                for first, link in enumerate([] if kind == "safest_path" else links):
                    allowed = grid.allowed(tuple(links[max(first - 1, 0) : first + 1]), "truck")
                    for later in set(links[first + 2 :]) & set(allowed) - {link[::-1]}:
                        assert grid.is_for_access(later) or later in via_ways
                seen += 1
    assert seen > 40


def street(*tags, around="highway=secondary"):
    """Roads in a row with these tags, and a long way round from the first node to the last."""
    end = len(tags) + 1
    nodes = [node(i, i, 0) for i in range(1, end + 1)] + [node(90, 1, 5), node(91, end, 5)]
    ways = [way(i, [i, i + 1], f"highway=secondary name=s{i} {own}") for i, own in enumerate(tags, 1)]
    return nodes + ways + [way(99, [1, 90, 91, end], f"{around} name=round")] * bool(around)


def streets(reply):
    return reply["routes"][0]["streets"]


@pytest.mark.parametrize("access", ["destination", "delivery", "private"])
def test_a_road_for_access_starts_or_ends_a_trip_and_is_no_short_cut(tmp_path, access):
    engine = engine_of(tmp_path, *street(f"access={access}"))
    assert streets(route(engine, "1", "2")) == streets(route(engine, "2", "1")) == ["round"]
    for ends in ("1", at(1.6, 0)), (at(1.6, 0), "1"):
        reply = route(engine, *ends)
        assert streets(reply) == ["s1"]
        assert reply.get("warnings", []) == ["the route takes a private road (s1)"] * (access == "private")
    assert streets(route(engine, "1", "2", via=[at(1.5, 0)])) == ["s1"]


def test_a_via_node_on_a_road_for_access_can_be_left_again(tmp_path):
    engine = engine_of(tmp_path, *street("access=destination", "access=destination"))
    assert streets(route(engine, "1", at(3, 1), via=[{"node": "2"}])) == ["s1", "s2", "round"]


def test_a_public_street_behind_one_for_access_is_reached_with_a_warning(tmp_path):
    behind = [
        node(5, 2, -1),
        node(6, 2, -2),
        way(7, [2, 5], "highway=service access=destination"),
        way(8, [5, 6]),
    ]
    engine = engine_of(tmp_path, *street("", ""), *behind)
    for ends in ("1", "6"), ("6", "1"):
        assert route(engine, *ends)["warnings"] == ["the only way is through a road that is for access only"]


def test_a_truck_takes_a_street_for_deliveries_where_a_low_bridge_leaves_no_other_way(tmp_path):
    estate = [node(5, 1, -1), node(6, 3, -1), way(7, [5, 6])]
    estate += [
        way(8, [1, 5], "highway=service maxheight=3 name=low"),
        way(9, [3, 6], "highway=service hgv=delivery name=gate"),
    ]
    engine = engine_of(tmp_path, *street("", ""), *estate)
    assert "low" in streets(route(engine, at(1, 1), at(1.2, -1)))
    assert "gate" in streets(route(engine, at(1, 1), at(1.2, -1), vehicle_type="truck"))


def test_a_vehicle_that_is_heading_for_a_closure_turns_round_with_a_warning(tmp_path):
    engine = engine_of(tmp_path, *street("", "", ""))
    for seconds, east in (-20, 1.1), (-10, 1.8), (0, 2.5):
        engine.update("positions", {"id": "van", **at(east, 0), "time": START + seconds})
    trip = {"from": {"vehicle": "van"}, "to": at(1.5, 0)}
    assert streets(ask(engine, "watch", query={"type": "route", **trip})) == ["s2", "s3", "round", "s1"]
    engine.update("roads", {"id": 1, "osm_ways": [3], "closed": True})
    for reply in ask(engine, "route", **trip), *engine.events():
        assert streets(reply) == ["s2", "s1"]
        assert "must turn round" in reply["warnings"][0]


def test_pairs_go_by_nearness_whichever_way_vehicles_are_heading(tmp_path):
    engine = engine_of(tmp_path, *street("", "", ""))
    for name, east, heading in ("a", 2.3, 270), ("b", 2.7, 90):
        engine.update("positions", {"id": name, **at(east, 0), "heading_deg": heading, "speed_mps": 20})
    assert ask(engine, "pairs", max_distance_m=60)["pairs"] == [["a", "b"]]
    chase = ask(engine, "intercept", chaser="a", target="b")
    assert streets(chase) == ["s2", "s1", "round", "s3", "s2"]


def test_a_limit_keeps_a_truck_off_a_road_in_every_query(tmp_path):
    engine = engine_of(tmp_path, *street("", "maxweight:forward=7.5", ""))
    ends, truck = (at(1.5, 0), at(3.5, 0)), {"vehicle_type": "truck"}
    there, back = (route(engine, *way, **truck)["routes"][0] for way in (ends, ends[::-1]))
    assert ("round" in there["streets"], "round" in back["streets"]) == (True, False)
    assert there["detour"]["avoided"][0]["limit"] == "weight_t"
    table = ask(engine, "matrix", sources=list(ends), targets=list(ends), **truck)["durations_s"]
    assert table == [[0, there["duration_s"]], [back["duration_s"], 0]]
    engine.update("positions", [{"id": name, **place} for name, place in zip("ab", ends, strict=True)])
    within = ask(engine, "within", to=ends[1], max_duration_s=9999, **truck)["vehicles"]
    assert within[1] == {"id": "a", "duration_s": there["duration_s"]}
    assert (
        ask(engine, "intercept", chaser="a", target="b", **truck)["routes"][0]["streets"] == there["streets"]
    )


def test_a_timed_closure_holds_at_the_time_of_passage_and_can_be_waited_out(tmp_path):
    # START is 08:00 UTC, and the map's clocks are two hours ahead.
    objects = street("", "motor_vehicle:conditional=no~@~(06:00-10:05)", "", around="")
    engine = engine_of(tmp_path, *objects, time_zone="Africa/Maputo")
    refused = route(engine, "1", "4")
    assert (refused["blocked_by"][0]["cause"], refused["blocked_by"][0]["until"]) == (
        "schedule",
        "2026-01-10T08:05:00Z",
    )
    free_s = route(engine, "1", "4", depart=START + 300)["routes"][0]["duration_s"]
    assert route(engine, "1", "4", wait=True)["routes"][0]["duration_s"] == pytest.approx(
        300 + free_s * 2 / 3, abs=0.01
    )
    assert ask(engine, "matrix", sources=[{"node": "1"}], targets=[{"node": "4"}])["durations_s"] == [[None]]
    a_year_on = START + 365 * 86_400
    rows = route(engine, "1", "4", "departures", start=a_year_on, end=a_year_on + 900)["departures"]
    assert [row["duration_s"] for row in rows] == [None, free_s]


def test_a_timed_turn_ban_stops_that_turn_alone_and_only_then(tmp_path):
    ban = restriction(1, "from:w1 via:n2 to:w8", "restriction:conditional=no_left_turn~@~(08:00-08:10)")
    side = [node(7, 2, 1), way(8, [2, 7], "highway=secondary name=side")]
    engine = engine_of(tmp_path, *street("", ""), *side, ban, time_zone="UTC")
    for target in "7", at(2, 0.5):
        for algorithm in "auto", "dijkstra":
            assert len(streets(route(engine, at(1.5, 0), target, algorithm=algorithm))) > 2
        assert streets(route(engine, at(1.5, 0), target, depart=START + 600)) == ["s1", "side"]
        assert streets(route(engine, at(2.5, 0), target)) == ["s2", "side"]
        waited = route(engine, at(1.5, 0), target, depart=START + 585, wait=True)["routes"][0]
        assert (waited["streets"], len(waited["waits"])) == (["s1", "side"], 1)
    sources, targets = [at(1.5, 0), at(2.5, 0)] * 20, [{"node": "7"}, at(2, 0.5)]
    table = ask(engine, "matrix", sources=sources, targets=targets)["durations_s"]
    assert table[:2] == [
        [route(engine, a, b)["routes"][0]["duration_s"] for b in targets] for a in sources[:2]
    ]


def test_a_closure_names_nodes_that_a_side_road_has_come_between(tmp_path):
    nodes = [node(i, i, 0) for i in (1, 2, 3)] + [node(4, 2, -1), node(90, 1, 5), node(91, 3, 5)]
    ways = (
        way(1, [1, 2, 3]),
        way(2, [2, 4], "highway=service access=private"),
        way(3, [1, 90, 91, 3], "highway=primary name=round"),
    )
    engine = engine_of(tmp_path, *nodes, *ways)
    assert not engine.update(
        "roads", {"id": 1, "edges": [["1", "3"]], "oneway": True, "closed": True}
    ).rejected
    assert [streets(route(engine, *ends)) for ends in ("13", "31")] == [["round"], []]
    assert engine.update("roads", {"id": 2, "edges": [["1", "4"]], "closed": True}).rejected


def test_a_closure_takes_a_divided_road_beside_a_whole_one(tmp_path):
    nodes = [node(i, i, 0, "maxheight=3" * (i == 2)) for i in (1, 2, 3)] + [node(90, 2, 1)]
    engine = engine_of(tmp_path, *nodes, way(1, [1, 2, 3]), way(2, [1, 90, 3]))
    assert not engine.update("roads", {"id": 1, "edges": [["1", "3"]], "closed": True}).rejected
    assert route(engine, "1", "3")["status"] == "no_route"


@pytest.mark.parametrize("obstacle", ["closure", "storm"])
def test_a_vehicle_that_waits_does_not_drive_round_to_save_the_turn(tmp_path, obstacle):
    nodes = node(1, 0, 0), node(2, 1, 0), node(3, 1, -1), node(4, 1, 1), node(5, 2, 0), node(6, 1, -2)
    arms = {"west": [1, 2], "south": [2, 3], "north": [2, 4], "east": [2, 5], "on": [3, 6]}
    ways = [way(i, own, f"highway=secondary name={name}") for i, (name, own) in enumerate(arms.items(), 1)]
    engine, trip = engine_of(tmp_path, *nodes, *ways), {"wait": True}
    if obstacle == "closure":
        engine.update("roads", {"id": 1, "osm_ways": [2], "closed": True, "end": START + 600})
    else:
        points = [{"at": {"node": i}, "values": [30 if i == 3 else 19, 5]} for i in range(1, 7)]
        engine.update("weather", {"variable": "wind_speed", "start": START, "step_s": 600, "points": points})
        trip["weather"] = [{"variable": "wind_speed", "above": 20}]
    (found,) = route(engine, "1", "6", **trip)["routes"]
    assert (found["streets"], found["waits"][0]["node"]) == (["west", "south", "on"], "1")
    assert all(worst["value"] <= 20 for worst in found["worst"])
    assert found["forecast_coverage"] == 1


def test_a_type_waits_by_default_and_says_so(tmp_path):
    nodes = node(1, 0, 0), node(2, 1, 0), node(3, 2, 0)
    engine = engine_of(tmp_path, *nodes, way(1, [1, 2]), way(2, [2, 3]))
    engine.update("roads", {"id": 1, "osm_ways": [2], "closed": True, "end": START + 600})
    reply = route(engine, "1", "3", vehicle_type="truck")
    others = {"unknown": "persist", "margin": {"early": 0.2, "late": 0.5}, "weather": [], "slowdowns": []}
    assert reply["assumed"] == {"wait": True, **others}
    assert [wait["node"] for wait in reply["routes"][0]["waits"]] == ["1"]
    given = route(engine, "1", "3", vehicle_type="truck", wait=False)
    assert (given["status"], given["assumed"]) == ("no_route", others)
    assert "assumed" not in route(engine, "1", "3", wait=True)
    trip = {"type": "route", "from": {"node": "1"}, "to": {"node": "3"}, "vehicle_type": "truck"}
    watched = ask(engine, "watch", query=trip)
    assert (watched["assumed"], watched["status"]) == (reply["assumed"], "ok")
