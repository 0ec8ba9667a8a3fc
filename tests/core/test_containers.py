"""Containers give Dijkstra's answers, and prune."""

import itertools
from random import Random

import networkx as nx
import numpy as np
import pytest

from streamroute import Engine, InputError, MapError, build_network
from streamroute.index.containers import build as building
from streamroute.index.network import Network
from streamroute.network.graph import Spot
from streamroute.routing import planner
from streamroute.routing.container_search import new_dijkstra_work, search
from streamroute.routing.workspace import Workspace
from tests.core.oracle import START
from tests.core.worlds import Town, grid_town, random_obstacles, random_sky, random_town, route
from tests.maps import support as osm
from tests.samples import sample


def build(town, folder, border_lines=2):
    path = town.build(folder)
    build_network(folder, path, border_lines=border_lines)
    return path


def open_engine(path):
    return Engine(path, clock=lambda: START, timeout_s=60)


def all_pairs(network, names):
    """The seconds between all connected pairs, and the vertices visited to find them."""
    work, seconds, visited = Workspace(network), {}, 0
    spots = {name: Spot(network.find_node(name)) for name in names}
    for pair in itertools.product(names, repeat=2):
        trip = work.trip(network, [spots[name] for name in pair])
        dijkstra = new_dijkstra_work(network.forward, trip)
        visited += search(network.forward, network.containers, trip, dijkstra, 1)
        if dijkstra.marks[-1]["stamp"]:
            seconds[pair] = dijkstra.marks[-1]["cost"] / 1000
    return seconds, visited


def dijkstra_pairs(town):
    rows = nx.all_pairs_dijkstra_path_length(town.graph(), weight="duration")
    return {(origin, target): seconds for origin, row in rows for target, seconds in row.items()}


def outcome(reply):
    assert reply["status"] != "error", reply
    return reply["status"], [found["duration_s"] for found in reply.get("routes", [])]


def agreed(engine, origin, target, **fields):
    ours, exact = (
        outcome(route(engine, origin, target, algorithm=name, **fields))
        for name in ("containers", "dijkstra")
    )
    assert ours == exact, (origin, target, fields)
    return ours


@pytest.fixture
def no_fallback(monkeypatch):
    monkeypatch.setattr(planner, "hierarchy_route", lambda *_: pytest.fail("the exact search took over"))


@pytest.mark.parametrize("border_lines", [0, 1, 2, 8])
@pytest.mark.parametrize("durations", [range(0, 400, 20), (0, 0, 1), (0,)], ids=["mixed", "ties", "instant"])
def test_all_pairs_equal_dijkstra(tmp_path, border_lines, durations):
    for seed in range(3):
        town = random_town(Random(seed), 20, 50, durations)
        seconds, _ = all_pairs(Network(build(town, tmp_path, border_lines)), town.nodes)
        assert seconds == dijkstra_pairs(town)


@pytest.mark.parametrize(
    "place",
    [
        lambda x, y: (0.1 * x + 1e6, 0.3 * y + 0.1 * x),
        lambda x, y: (0.1 * (6 * x + y), 0.7 * (6 * x + y)),
        lambda x, y: (3, y),
        lambda x, y: (1, 1),
    ],
    ids=["lattice", "diagonal", "vertical", "one point"],
)
def test_nodes_on_a_border_stay_inside(tmp_path, place):
    town = grid_town(Random(1), 6)
    town = Town({name: place(*map(int, name.split("-"))) for name in town.nodes}, town.roads)
    seconds, _ = all_pairs(Network(build(town, tmp_path, 8)), town.nodes)
    assert seconds == pytest.approx(dijkstra_pairs(town))


def test_boxes_prune_and_border_lines_prune_more(tmp_path):
    town = grid_town(Random(2), 14)
    names = Random(3).sample(list(town.nodes), 30)
    networks = [Network(build(town, tmp_path / str(k), k)) for k in (0, 2)]
    boxes, lines = (all_pairs(network, names)[1] for network in networks)
    networks[0].containers.box[:] = 0, 0, 2**30, 2**30
    unpruned = all_pairs(networks[0], names)[1]
    assert boxes < 0.4 * unpruned
    assert lines < 0.9 * boxes


def test_lines_follow_the_selection_rule(tmp_path):
    network = Network(build(grid_town(Random(4), 10), tmp_path, 3))
    graph, (point, boxes, lines) = network.forward, network.containers
    used = lines.any(axis=2).sum(axis=1)
    assert {0, 1, 2} <= set(used.tolist())
    for arc in range(len(graph.head)):
        inside = point[((point >= boxes[arc, :2]) & (point <= boxes[arc, 2:])).all(axis=1)].astype(np.int64)
        gains = []
        for x, y, along_x, along_y in lines[arc, : used[arc]].tolist():
            is_cut_off = along_x * (inside[:, 1] - y) < along_y * (inside[:, 0] - x)
            gains.append(is_cut_off.sum())
            inside = inside[~is_cut_off]
        assert gains == sorted(gains, reverse=True)
        assert all(2 * gain > gains[0] for gain in gains)


@pytest.mark.parametrize(("valid", "lines"), [(9, 1), (10, 0)])
def test_a_box_over_nine_tenths_valid_gets_no_lines(tmp_path, valid, lines):
    places = {"start": (-5, -5), "stray": (7, 1)} | {f"n{i}": (i, i) for i in range(valid)}
    ends = [("start", "n0"), ("start", "stray"), *((f"n{i}", f"n{i + 1}") for i in range(valid - 1))]
    network = Network(build(Town(places, [(*pair, 10, 100, True, []) for pair in ends]), tmp_path))
    tails = network.roads.link_tail[network.forward.link]
    assert network.containers.lines[tails == network.find_node("start")].any(axis=2).sum() == lines


@pytest.mark.usefixtures("no_fallback")
def test_places_along_roads_and_via_need_no_other_search(tmp_path):
    random, statuses = Random(5), set()
    for index in range(6):
        town = random_town(random, 14, 26, range(20, 400, 20))
        engine = open_engine(build(town, tmp_path / str(index)))
        places = [{"node": name} for name in town.nodes]
        places += [town.point_on(road, part) for road in town.roads for part in (0.25, 0.75)]
        for _ in range(60):
            origin, target, *via = random.choices(places, k=random.randint(2, 5))
            statuses.add(agreed(engine, origin, target, via=via)[0])
    assert statuses == {"ok", "no_route"}


def grid_with_banned_turns(folder):
    """Ten by ten, with one turn banned at each of 30 junctions."""
    random = Random(5)
    numbers = {cell: number for number, cell in enumerate(itertools.product(range(10), repeat=2), 1)}
    streets = [[numbers[a], numbers[b]] for a, b in nx.grid_2d_graph(10, 10).edges]
    objects = [osm.node(number, x + random.random() / 3, y) for (x, y), number in numbers.items()]
    objects += [osm.way(number, ends) for number, ends in enumerate(streets, 1)]
    for via in sorted(random.sample(list(numbers.values()), 30)):
        source, target = random.sample([number for number, ends in enumerate(streets, 1) if via in ends], 2)
        members = f"from:w{source} via:n{via} to:w{target}"
        objects.append(osm.restriction(via, members, "restriction=no_left_turn"))
    return osm.write(folder, {"grid.osm": osm.osm_xml(*objects)})


@pytest.mark.usefixtures("no_fallback")
@pytest.mark.parametrize("is_real", [False, True], ids=["grid", "bayreuth"])
def test_turn_restrictions_are_obeyed(tmp_path, is_real):
    source = sample("data/roads/north-bayreuth.osm.gz") if is_real else grid_with_banned_turns(tmp_path)
    build_network(source, tmp_path / "net", border_lines=2)
    network, engine, random = Network(tmp_path / "net"), open_engine(tmp_path / "net"), Random(6)
    restricted = np.flatnonzero(np.diff(network.copies.first_vertex) > 1)
    roads = np.flatnonzero(np.isin(network.roads.link_tail, restricted)) >> 1
    assert len(roads)
    places = [{"node": name} for name in network.node_ids(restricted)]
    places += [network.place(Spot(-1, road, 0.5)) for road in roads.tolist()]
    found = 0
    for _ in range(200):
        origin, target, *via = random.choices(places, k=random.randint(2, 4))
        found += agreed(engine, origin, target, via=via)[0] == "ok"
    assert found > 100


@pytest.mark.parametrize("wait", [False, True])
def test_the_exact_search_takes_over_at_an_obstacle(tmp_path, wait):
    random, detours = Random(7), 0
    for index in range(8):
        town = random_town(random)
        engine = open_engine(build(town, tmp_path / str(index)))
        for message in random_sky(random, town).messages:
            assert not engine.update("weather", message).rejected
        for pair in itertools.permutations(town.nodes, 2):
            hindered = agreed(engine, *pair, wait=wait, **random_obstacles(random))
            detours += hindered[0] == "ok" and hindered != agreed(engine, *pair)
    assert detours > 10


def test_a_network_without_containers_says_how_to_get_them(tmp_path):
    engine = random_town(Random(8)).engine(tmp_path)
    error = route(engine, "n0", "n1", algorithm="containers")["error"]
    assert error["code"] == "invalid"
    assert "--border-lines" in error["message"]
    assert "containers" not in Network(tmp_path / "net").summary()


def test_the_build_reports_progress_and_a_summary(tmp_path):
    path, steps = grid_town(Random(9), 15).build(tmp_path), []
    summary = build_network(tmp_path, path, border_lines=2, progress=steps.append)
    assert summary["containers"] == {"border_lines": 2, "bytes": 8 * 225 + 48 * 840}
    assert "fitting containers: 200 of 225 junctions" in steps


@pytest.mark.parametrize("border_lines", [-1, 9, 1.5, True, "2"])
def test_a_bad_line_count_is_refused(tmp_path, border_lines):
    with pytest.raises(InputError, match="from 0 to 8"):
        build_network(tmp_path, tmp_path / "net", border_lines=border_lines)


def test_a_map_over_the_size_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(building, "MOST_NODES", 8)
    with pytest.raises(MapError, match="limit is 8 junctions; this map has 9"):
        build(grid_town(Random(10), 3), tmp_path)
