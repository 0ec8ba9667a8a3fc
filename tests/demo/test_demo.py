import asyncio
import io
import re

import numpy as np
import pytest
from rich.console import Console

from streamroute.engine.warmup import warm_up
from streamroute_services.demo.canvas import Canvas, Viewport
from streamroute_services.demo.scenario import FRAMES, plan_scenario
from streamroute_services.demo.simulation import running_simulation
from streamroute_services.demo.storm import GUST_LIMIT_MPS
from streamroute_services.demo.terminal import MapPicture, describe_route, is_usual_route
from tests.services.conftest import set_constant  # noqa: F401
from tests.services.processes import error_of, run


@pytest.fixture(scope="module")
def show(demo_network):
    """The bundled map's scenario and its frames, played over the bus."""
    warm_up()
    scenario = plan_scenario(demo_network, start_s=1_768_032_000)

    async def play():
        async with running_simulation(demo_network, scenario) as simulation:
            return [await simulation.play(number) for number in range(FRAMES)]

    return scenario, asyncio.run(play())


def test_the_route_leaves_its_usual_way_for_the_storm_and_returns(show):
    _, frames = show
    assert {frame.route["status"] for frame in frames} == {"ok"}
    assert re.fullmatch("u+d{6,}u+", "".join("u" if is_usual_route(f) else "d" for f in frames))
    assert {frame.route["routes"][0]["forecast_coverage"] for frame in frames} == {1}


def test_the_detour_keeps_out_of_gusts_that_the_usual_route_would_meet(show):
    scenario, frames = show
    frame, storm = frames[FRAMES // 2], scenario.storm
    usual, detour = (
        storm.gusts(scenario.ground.line_of(route), storm.hits_at_s).max()
        for route in (scenario.trip.clear_route, frame.route["routes"][0])
    )
    # The forecast has cells and steps, so the detour may graze the smooth storm's edge.
    assert usual > GUST_LIMIT_MPS + 8
    assert detour < GUST_LIMIT_MPS + 4


def test_the_truck_keeps_its_margin_and_is_told_when_to_leave(show):
    _, frames = show
    assert all(frame.route["routes"][0]["margin_kept"] for frame in frames)
    assert any(re.search(r"leave at \d\d:\d\d", describe_route(frame)) for frame in frames)
    [rule] = frames[0].route["assumed"]["weather"]
    assert (rule["unit"], rule["above"] * 0.44704) == ("mph", pytest.approx(GUST_LIMIT_MPS, abs=0.05))


def test_the_learned_time_closes_in_on_the_fleets(show):
    scenario, frames = show
    first, *later = (scenario.trip_times(frame.calm_route) for frame in frames)
    assert first.learned_s == first.mapped_s < 0.75 * first.driven_s
    assert max(times.error for times in later[5:]) < 0.07


def test_the_fleets_pace_differs_by_road_and_driver(show):
    scenario, _ = show
    laps = [van for van in scenario.vehicles if len(van.line) > 1]
    drivers = [van.passes_s[-1] / scenario.traffic.seconds_along(van.line)[-1] for van in laps]
    assert max(drivers) > 1.1 * min(drivers)
    shapes, roads = scenario.ground.network.shapes, scenario.ground.network.roads
    paces = [
        scenario.traffic.seconds_along(scenario.ground.metres(shapes.points[start:end]))[-1] * 1000 / mapped
        for start, end, mapped in zip(
            shapes.first_point, shapes.first_point[1:], roads.link_duration[::2], strict=False
        )
        if mapped > 20_000
    ]
    assert 1 < np.quantile(paces, 0.1) < 0.85 * np.quantile(paces, 0.9)


def test_the_nearest_vehicles_change_as_the_fleet_drives(show):
    rankings = [frame.nearest["vehicles"] for frame in show[1]]
    assert all(
        len(vans) == 3 and vans == sorted(vans, key=lambda van: van["duration_s"]) for vans in rankings
    )
    assert len({vans[0]["id"] for vans in rankings}) > 2


@pytest.mark.parametrize(("width", "height"), [(60, 16), (80, 24), (200, 70)])
def test_the_picture_fits_the_terminal_and_says_what_it_shows(show, width, height):
    scenario, frames = show
    console = Console(file=io.StringIO(), width=width, height=height)
    console.print(MapPicture(scenario, "(c) OpenStreetMap", width, height).of(frames[FRAMES // 2]))
    text = console.file.getvalue()
    assert len(text.splitlines()) < height
    assert all(
        words in text for words in ("simulated storm and fleet", "OpenStreetMap", "detour", "van-", "% off")
    )
    assert re.search("│.*A.*│", text) and re.search("│.*B.*│", text)


def test_north_is_up_and_east_is_right():
    viewport = Viewport(np.array([[0.0, 0], [100, 100]]), columns=8, rows=4)
    canvas = Canvas(viewport)
    canvas.draw(viewport.trace_line(np.array([[-500.0, 100], [500, 100]])), "")
    canvas.mark(np.array([100.0, 0]), "B", "")
    canvas.mark(np.array([900.0, 0]), "X", "")
    assert canvas.text().plain.splitlines() == ["⠒" * 8, " " * 8, " " * 8, "       B"]


def test_the_command_prints_plain_lines_into_a_pipe_and_ends():
    result = run("demo", "--seconds", 0)
    assert result.returncode == 0
    assert "OpenStreetMap contributors" in result.stdout
    assert "The storm and the fleet are simulated" in result.stdout
    assert "detour round the storm" in result.stdout
    assert len(re.findall(r"^\d\d:\d\d .* nearest to B: van-", result.stdout, re.MULTILINE)) == FRAMES
    errors = [int(error) for error in re.findall(r"\((\d+)% off\)", result.stdout)]
    assert errors[0] > 25 and errors[-1] < 7
    assert result.stdout.isascii() and "\x1b" not in result.stdout


def demo_on(folder, nodes, edges):
    (folder / "nodes.csv").write_text(nodes)
    (folder / "edges.csv").write_text("from,to,duration_s,oneway\n" + edges)
    return run("demo", "--map", folder, "--seconds", 0)


@pytest.mark.parametrize(
    ("nodes", "edges", "expected"),
    [
        ("id,x,y\na,0,0\nb,900,0\n", "a,b,60,1\n", "no route"),
        ("id,lat,lon\na,41,-8\nb,41,-8\n", "a,b,0,0\n", "no route"),
        ("id,x,y\na,0,0\nb,4e5,0\nc,8e5,0\n", "a,b,40000,0\nb,c,40000,0\n", "the usual route"),
        (
            "id,x,y\n" + "".join(f"{x}-{y},{x * 300},{y * 300}\n" for x in range(9) for y in range(2)),
            "".join(f"{x}-0,{x}-1,30,0\n" for x in range(9))
            + "".join(f"{x}-{y},{x + 1}-{y},{30 + y},0\n" for x in range(8) for y in range(2)),
            "detour",
        ),
    ],
    ids=["one one-way road", "no extent", "day-long roads", "ladder"],
)
def test_any_map_with_a_road_gets_a_show(tmp_path, set_constant, nodes, edges, expected):  # noqa: F811
    if expected == "no route":  # no rehearsal can find a detour
        set_constant("streamroute_services.demo.scenario._REHEARSING_S", 0)
    result = demo_on(tmp_path, nodes, edges)
    assert result.returncode == 0, result.stderr
    assert expected in result.stdout
    assert "no answer" not in result.stdout
    assert "OpenStreetMap" not in result.stdout


def test_a_negative_length_of_show_is_an_error():
    assert "--seconds" in error_of(run("demo", "--seconds", -1))
