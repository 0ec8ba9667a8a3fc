"""The commands that need no broker."""

import json
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from streamroute import InputError
from streamroute_services.cli.app import command_line
from streamroute_services.cli.route_text import read_limit, read_place
from tests.services.messages import CALM_ROUTE, NEAREST, NOW, ROUTE, STORM_AT_B, duration
from tests.services.processes import as_lines, error_of, replies_of, run

A_TO_D = "--from", "41,-8", "--to", "node:d"


@pytest.fixture
def storm(tmp_path):
    (tmp_path / "storm.jsonl").write_text(as_lines([STORM_AT_B]))
    return tmp_path / "storm.jsonl"


@pytest.mark.parametrize("command", ["", *command_line().commands])
def test_help_loads_nothing_slow(command):
    script = "from streamroute_services.cli import main; main()"
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-c", script, *command.split(), "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "Usage: streamroute" in result.stdout
    assert "typer" in loaded
    # Typer loads pydantic itself for a command's help, so the check is that our models stay out.
    assert not loaded & {"numpy", "numba", "aiomqtt", "amqtt", "streamroute.messages.values"}


def test_every_flag_has_a_variable_and_is_documented():
    page = (Path(__file__).parents[2] / "docs" / "commands.md").read_text()
    for name, command in command_line().commands.items():
        assert f"streamroute {name}" in page
        for option in command.params:
            for flag in (flag for flag in option.opts if flag.startswith("--")):
                assert option.envvar == f"STREAMROUTE_{flag[2:].upper().replace('-', '_')}"
                assert name in ("feed", "demo") or flag in page


def test_build_reports_progress_and_writes_a_network_that_answers(diamond_map, tmp_path):
    result = run("build", diamond_map, "-o", tmp_path / "out.net")
    assert result.returncode == 0
    assert "nodes: 5" in result.stdout
    assert re.search(r"\[ *[\d.]+ s\] \w+", result.stderr)
    assert duration(*replies_of(run("query", tmp_path / "out.net", lines=[ROUTE]))) == 120


def test_query_loads_files_and_answers_every_line_in_order(diamond, storm, tmp_path):
    fleet, queries = tmp_path / "fleet.jsonl", tmp_path / "queries.jsonl"
    fleet.write_text(as_lines([{"id": "van", "node": "c"}, {"id": "lost", "node": "nowhere"}]))
    queries.write_text("\ufeff" + as_lines([CALM_ROUTE, "", "{broken", "x" * (2**25 + 5), NEAREST]))
    result = run("query", diamond, queries, "--weather", storm, "--positions", fleet, NOW=NOW)
    detour, broken, long, nearest = replies_of(result)
    assert duration(detour) == 200
    assert (broken["error"]["code"], long["error"]["code"]) == ("bad_json", "too_large")
    assert [(found["id"], found["duration_s"]) for found in nearest["vehicles"]] == [("van", 100)]
    assert "--positions: refused 'lost'" in result.stderr


def test_an_old_forecast_points_to_the_clock(diamond, storm):
    assert "set by --now" in run("query", diamond, "--weather", storm, "--now", "2030-01-01T00:00:00Z").stderr


def test_route_summarises_a_detour(diamond, storm):
    result = run("route", diamond, *A_TO_D, "--weather", storm, "--now", NOW, "--limit", "wind_speed>40mph")
    assert result.stdout.splitlines() == [
        "Distance  2.4 km",
        "Duration  3 min 20 s",
        "Depart    2026-01-10T08:00:00Z",
        "Arrive    2026-01-10T08:03:20Z",
        "Likely    2026-01-10T08:02:40Z to 2026-01-10T08:05:00Z",
        "Slack     100% less to 1000% more driving time",
        "Forecast  covers 100% of the trip",
        "Fastest   yes",
        "Worst     wind_speed 4.47 mph at 41,-8, 2026-01-10T08:00:00Z",
        "Detour    1 min 20 s lost to wind_speed",
        "Steps      1. Head southeast, 2.4 km",
        "           2. Arrive at your destination",
    ]


def test_a_type_fills_in_only_the_flags_that_are_not_given(diamond, tmp_path):
    # The destination has a gale for an hour.
    points = [{"at": {"node": node}, "values": [30 if node == "d" else 2, 2]} for node in "abcd"]
    gale = {"variable": "wind_speed", "start": NOW, "step_s": 3600, "points": points}
    (tmp_path / "gale.jsonl").write_text(as_lines([gale]))

    def truck(*flags):
        given = "--weather", tmp_path / "gale.jsonl", "--now", NOW, "--vehicle-type", "truck"
        return run("route", diamond, *A_TO_D, *given, *flags)

    said = truck().stdout
    assert re.search(r"^Leave at  2026-01-10T08:58:4\dZ, after waiting", said, re.MULTILINE)
    assert "Margin    kept: 20% less to 50% more" in said
    assert all(words in said for words in ("Assumed   --wait", "--limit 'wind_speed>40mph'", "covers 100%"))
    assert truck("--no-wait").returncode == 3
    said = truck("--limit", "none", "--margin", "0.1,0.3", "--slowdown", "wind_speed>1:0.5").stdout
    assert "Duration  4 min 0 s" in said and "kept: 10% less to 30% more" in said
    assert not any(words in said for words in ("Leave at", "--limit", "--margin"))


def test_route_as_geojson(diamond):
    [collection] = replies_of(
        run("route", diamond, *A_TO_D, "--avoid", "toll,ferry", "--depart", NOW, "--geojson")
    )
    [feature] = collection["features"]
    assert [-7.99, 40.995] in feature["geometry"]["coordinates"]
    assert feature["properties"].items() >= {"duration_s": 200, "depart": NOW, "optimal": True}.items()


def test_no_route_has_its_own_exit_status(diamond):
    result = run("route", diamond, "--from", "node:a", "--to", "node:island")
    assert (result.returncode, result.stdout) == (3, "")
    assert "no route: " in result.stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--avoid", "tol"], "did you mean 'toll'"),
        (["--vehicle-type", "bus"], "vehicle_type"),
        (["--width-m", "0"], "width_m"),
        (["--length-m", "0"], "length_m"),
        (["--axle-load-t", "0"], "axle_load_t"),
        (["--limit", "wind_speed"], "--limit: write"),
        (["--slowdown", "precipitation>6"], "--slowdown: write"),
        (["--slowdown", "precipitation>6:2"], "factor"),
        (["--margin", "20%"], "--margin: write"),
        (["--now", "2026-01-10T08:00"], "--now: the time has no offset"),
        (["--weather", "absent.jsonl"], "absent.jsonl"),
        (["--forecast-hours", "nan"], "forecast"),
    ],
)
def test_a_wrong_flag_gives_one_line(diamond, options, cause):
    assert cause in error_of(run("route", diamond, *A_TO_D, *options))


def test_a_wrong_file_gives_one_line(diamond, tmp_path):
    (tmp_path / "cut.net").write_bytes(diamond.read_bytes()[:100])
    assert "cut.net" in error_of(run("query", tmp_path / "cut.net"))
    assert "absent.jsonl: No such file" in error_of(run("query", diamond, tmp_path / "absent.jsonl"))


@pytest.mark.parametrize(
    ("text", "rule"),
    [
        ("wind_speed>40mph", '{"variable": "wind_speed", "above": 40, "unit": "mph"}'),
        (" temperature < -2.5 ", '{"variable": "temperature", "below": -2.5}'),
        (
            "snowfall>1e1 mm/h @ .3",
            '{"variable": "snowfall", "above": 10, "unit": "mm/h", "probability": 0.3}',
        ),
    ],
)
def test_limits_as_typed(text, rule):
    assert read_limit(text) == json.loads(rule)


@pytest.mark.parametrize("text", ["wind>=4", ">4", "wind>", "wind>nan", "wind>4,5", "wind>4@", "1<wind<4"])
def test_a_limit_that_could_be_misread_is_refused(text):
    with pytest.raises(InputError, match="--limit"):
        read_limit(text)


def test_places_as_typed():
    assert read_place("--to", "-33.9, 18.4", geographic=True) == {"lat": -33.9, "lon": 18.4}
    assert read_place("--to", "100,200", geographic=False) == {"x": 100, "y": 200}
    assert read_place("--to", "vehicle:van:7", geographic=True) == {"vehicle": "van:7"}
    with pytest.raises(InputError, match="--to: write LAT,LON"):
        read_place("--to", "41,15,-8,61", geographic=True)


def test_route_lists_alternatives(diamond):
    result = run("route", diamond, *A_TO_D, "--k-shortest", "5")
    assert [line for line in result.stdout.splitlines() if line.startswith("Duration")] == [
        "Duration  2 min 0 s",
        "Duration  3 min 20 s",
    ]


def test_route_as_gpx(diamond):
    points = ElementTree.fromstring(run("route", diamond, *A_TO_D, "--gpx").stdout).findall(".//{*}trkpt")
    line = json.loads(run("route", diamond, *A_TO_D, "--geojson").stdout)["features"][0]["geometry"]
    assert [[float(point.get("lon")), float(point.get("lat"))] for point in points] == line["coordinates"]
