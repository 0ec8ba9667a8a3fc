"""Forecasts of one source on different places."""

import threading
from itertools import permutations
from random import Random

import numpy as np
import pytest

from streamroute import Engine
from streamroute.weather import Layer, forecasts
from tests.core.oracle import START
from tests.core.worlds import ask, grid_town, route

RULES = [{"variable": "wind_speed", "above": 20}]
CALM, GALE = 5, 30
FORMS = ["grid", "sites", "points", "one by one"]


@pytest.fixture(scope="module")
def town():
    return grid_town(Random(1), 12, spacing=400)


@pytest.fixture(scope="module")
def network(town, tmp_path_factory):
    return town.build(tmp_path_factory.mktemp("town"))


def lattice(form, value, shift=0, spacing=1000, steps=1, reach=(-2000, 7000), **fields):
    """Messages for a square lattice around the town. `value` is a number or a function of x and y."""
    axis = [float(at + shift) for at in range(*reach, spacing)]
    places = [(x, y) for y in axis for x in axis]
    values = [value(x, y) if callable(value) else value for x, y in places]
    head = {"variable": "wind_speed", "start": START, "step_s": 3600} | fields
    if form == "grid":
        return [head | {"grid": {"x": axis, "y": axis}, "values": [values] * steps}]
    if form == "sites":
        return [head | {"sites": dict(zip("xy", zip(*places))), "values": [values] * steps}]  # noqa: B905
    points = [
        {"at": {"x": x, "y": y}, "values": [v] * steps} for (x, y), v in zip(places, values, strict=True)
    ]
    return [head | {"points": some} for some in ([points] if form == "points" else [[p] for p in points])]


def station(x, y, value, **fields):
    points = [{"at": {"x": x, "y": y}, "values": [value]}]
    return [{"variable": "wind_speed", "start": START, "step_s": 3600, "points": points} | fields]


def engine_with(network, *updates, clock=lambda: START):
    engine = Engine(network, clock=clock)
    for update in updates:
        assert not engine.update("weather", update).rejected
    return engine


def blocked_nodes(engine, town, **fields):
    stays = {node: route(engine, node, node, weather=RULES, **fields)["status"] for node in town.nodes}
    assert set(stays.values()) <= {"ok", "no_route"}
    return {node for node, status in stays.items() if status == "no_route"}


@pytest.mark.parametrize("new_form", FORMS)
@pytest.mark.parametrize("old_form", FORMS)
@pytest.mark.parametrize(("shift", "spacing"), [(500, 1000), (40, 1000), (300, 2500), (100, 600)])
def test_no_old_site_hides_a_newer_storm(town, network, old_form, new_form, shift, spacing):
    old = lattice(old_form, CALM, issued=START - 600)
    new = lattice(new_form, GALE, shift, spacing, issued=START)
    for updates in (old, new), (new, old):
        assert blocked_nodes(engine_with(network, *updates), town) == set(town.nodes)


@pytest.mark.parametrize("form", FORMS[:3])
def test_without_a_time_of_issue_the_later_forecast_is_the_newer(town, network, form):
    for first, second, blocked in (CALM, GALE, set(town.nodes)), (GALE, CALM, set()):
        engine = engine_with(network, lattice(form, first), lattice(form, second, 500))
        assert blocked_nodes(engine, town) == blocked


def test_places_that_each_have_their_own_issue_do_not_hide_a_newer_storm(town, network):
    def spread(messages, issued):
        return [message | {"issued": issued + i} for i, message in enumerate(messages)]

    old = spread(lattice("one by one", CALM), START - 3600)
    new = spread(lattice("one by one", GALE, 500), START - 100)
    assert blocked_nodes(engine_with(network, old, new), town) == set(town.nodes)


@pytest.mark.parametrize("form", FORMS[:3])
def test_a_newer_forecast_retires_older_sites_for_its_own_steps_only(town, network, form):
    old = lattice(form, GALE, steps=3, issued=START - 600)
    new = lattice(form, CALM, 500, start=START + 3600, issued=START)
    for updates in (old, new), (new, old):
        engine = engine_with(network, *updates)
        blocked = [blocked_nodes(engine, town, depart=START + 3600 * hour) for hour in range(3)]
        assert blocked == [set(town.nodes), set(), set(town.nodes)]
        found = route(engine, "0-0", "11-11", weather=RULES, depart=START + 3600)
        assert (found["routes"][0]["forecast_coverage"], found["routes"][0]["worst"][0]["value"]) == (1, CALM)
        values = ask(engine, "forecast", place={"node": "5-5"}, variable="wind_speed", time=START + 3600)
        assert [value["value"] for value in values["values"]] == [CALM]


@pytest.mark.parametrize("form", FORMS[:3])
def test_places_that_come_back_count_in_full_again(town, network, form):
    runs = [
        lattice(form, value, shift, issued=START - age)
        for value, shift, age in ((CALM, 0, 900), (CALM, 500, 600), (GALE, 0, 0))
    ]
    for updates in permutations(runs):
        assert blocked_nodes(engine_with(network, *updates), town) == set(town.nodes)


@pytest.mark.parametrize("form", FORMS)
def test_new_calm_stations_hide_nothing_of_a_storm_around_them(town, network, form):
    storm = lattice(form, GALE, issued=START - 600)
    three = station(1300, 1400, CALM, issued=START)
    three[0]["points"] += [{"at": {"x": x, "y": y}, "values": [CALM]} for x, y in ((4300, 700), (2600, 4400))]
    for calm in station(2400, 2300, CALM, issued=START), three:
        assert blocked_nodes(engine_with(network, storm, calm), town) == set(town.nodes)


def nearest_is(town, places, wanted):
    return {
        node
        for node, xy in town.nodes.items()
        if min(places, key=lambda at: np.hypot(*np.subtract(at, xy))) in wanted
    }


@pytest.mark.parametrize("form", FORMS)
def test_a_new_stormy_station_blocks_only_its_own_surroundings(town, network, form):
    engine = engine_with(network, lattice(form, CALM, issued=START - 600), station(2400, 2300, GALE))
    places = [(x, y) for x in range(-2000, 7000, 1000) for y in range(-2000, 7000, 1000)]
    assert blocked_nodes(engine, town) == nearest_is(town, [*places, (2400, 2300)], [(2400, 2300)]) != set()


@pytest.mark.parametrize("seed", range(4))
def test_stations_that_report_in_turn_or_in_parts_share_the_map_by_nearness(town, network, seed):
    random, clock = Random(seed), [START]
    engine = Engine(network, clock=lambda: clock[0])
    values = {(random.randrange(4400), random.randrange(4400)): CALM for _ in range(12)}

    def report(places):
        clock[0] += 20
        values.update({place: random.choice([CALM, CALM, GALE]) for place in places})
        points = [{"at": {"x": x, "y": y}, "values": [values[x, y]]} for x, y in places]
        engine.update("weather", station(0, 0, 0)[0] | {"points": points})

    for places in [[place] for place in values] if seed % 2 else [list(values)]:
        report(places)
    for _ in range(6):
        report(random.sample(list(values), 1 if seed % 2 else random.randint(1, 8)))
        stormy = [place for place, value in values.items() if value == GALE]
        assert blocked_nodes(engine, town) == nearest_is(town, list(values), stormy)


def test_a_small_calm_grid_does_not_retire_a_storm_that_reaches_beyond_it(town, network):
    old = lattice("grid", GALE, spacing=4000, reach=(-2000, 7000), issued=START - 600)
    new = lattice("grid", CALM, spacing=200, reach=(1700, 2400), issued=START)
    assert blocked_nodes(engine_with(network, old, new), town) == set(town.nodes)


def test_an_ensemble_on_new_places_replaces_the_old_one_when_it_is_complete(town, network):
    old = [
        lattice("grid", v, member=m, issued=START - 600)[0]
        for m, v in zip("abcd", [GALE, GALE, CALM, CALM], strict=True)
    ]
    engine = engine_with(network, old)
    for member in "abcd":
        assert blocked_nodes(engine, town) == set(town.nodes)
        engine.update("weather", lattice("grid", CALM, 500, member=member, issued=START))
    assert not blocked_nodes(engine, town)


@pytest.mark.parametrize("seed", range(6))
def test_moving_grids_block_exactly_what_the_newest_one_with_that_hour_says(town, network, seed):
    random, runs = Random(seed), []
    for age in range(5):
        shift, spacing = random.randrange(900), random.choice([700, 1000, 1500])
        start, steps = START + 3600 * random.randrange(3), random.randint(1, 2)
        storm = lambda *_: random.choice([CALM, CALM, GALE])  # noqa: E731
        runs += lattice("grid", storm, shift, spacing, steps, (-3000, 9000), start=start, issued=START - age)
    engine = engine_with(network, *random.sample(runs, len(runs)))
    for time in range(START, START + 4 * 3600, 3600):
        expected = set()
        for run in [run for run in runs if 0 <= time - run["start"] < 3600 * len(run["values"])][:1]:
            places = [(x, y) for y in run["grid"]["y"] for x in run["grid"]["x"]]
            stormy = [place for place, value in zip(places, run["values"][0], strict=True) if value == GALE]
            expected = nearest_is(town, places, stormy)
        assert blocked_nodes(engine, town, depart=time) == expected


def test_a_watch_hears_of_a_storm_on_new_places_and_of_its_end(network):
    engine = engine_with(network, lattice("grid", CALM, issued=START - 600))
    query = {"type": "route", "from": {"node": "0-0"}, "to": {"node": "11-11"}, "weather": RULES}
    ask(engine, "watch", query=query)
    for age, value, shift, event in (300, GALE, 500, "blocked"), (0, CALM, 250, "available"):
        engine.update("weather", lattice("grid", value, shift, issued=START - age))
        assert [change["event"] for change in engine.events()] == [event]


@pytest.mark.parametrize("is_overtaken", [False, True])
def test_queries_and_updates_go_on_while_a_large_forecast_is_written(tmp_path, monkeypatch, is_overtaken):
    engine = grid_town(Random(1), 3).engine(tmp_path)

    def send(node, value):
        point = {"at": {"node": node}, "values": [value]}
        forecast = {"variable": "wind_speed", "start": START, "step_s": 3600, "points": [point]}
        assert not engine.update("weather", forecast).rejected

    def value_at(node):
        return [
            one["value"]
            for one in ask(engine, "forecast", variable="wind_speed", place={"node": node})["values"]
        ]

    def meanwhile():
        seen.append(value_at("0-0"))
        if is_overtaken:
            send("2-2", 40)

    def write(*arguments):
        plain_write(*arguments)
        if not others:
            others.append(threading.Thread(target=meanwhile))
            others[0].start()
            others[0].join(30)

    send("0-0", 5)
    seen, others, plain_write = [], [], Layer.write
    monkeypatch.setattr(forecasts, "_MANY_VALUES", 0)
    monkeypatch.setattr(Layer, "write", write)
    send("0-0", 30)
    assert seen == [[5]]
    assert (value_at("0-0"), value_at("2-2")) == ([30], [40] * is_overtaken)
