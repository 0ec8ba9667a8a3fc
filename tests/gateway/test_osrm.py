import json
import math
import re
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from itertools import pairwise
from pathlib import Path
from random import Random
from urllib.parse import quote

import polyline
import pytest
import routingpy
import shapely
from xstatic.pkg import leaflet

from examples import plan_deliveries
from streamroute import Engine, build_network
from streamroute.errors import InputError
from streamroute_services.gateway import AccessPolicy
from tests.gateway import osrm_town
from tests.gateway.conftest import Running
from tests.gateway.osrm_town import REQUESTS, STEP, TRACE, TRIP, at, node, path, shape, write_town
from tests.gateway.test_documents import documented

RECORDED = json.loads(Path(__file__).with_name("osrm_shapes.json").read_text())
TOKEN = "sixteen/letters+or-more"
FULL = "steps=true&annotations=true&geometries=geojson&overview=full"
OUR_FIELDS = {"wait", "waits", "depart", "arrive", "margin_kept", "warnings", "reason"}


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("osrm")
    build_network(write_town(folder / "town.osm"), folder / "net")
    return folder / "net"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The origin of somebody else's page."""
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path_factory.mktemp("site"))
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def gateway(network, site):
    """The base URL, with the token in it."""
    flags = "--port", 0, "--http", "127.0.0.1:0", "--http-token", TOKEN, "--http-allow-origin", site + "/"
    running = Running(network.with_name("log"), "serve", network, *flags, fresh=False)
    yield f"{running.url}/token/{quote(TOKEN, safe='')}"
    running.stop()
    assert "Traceback" not in running.log.read_text()


def hold_to_the_document(service, status, reply, method="GET"):
    validator = documented(f"/{service}/v1/{{profile}}/{{coordinates}}", method, status)
    if validator:
        validator.validate(reply)
    else:
        assert reply is None


def get(url, method="GET", **headers):
    status, reply, given = osrm_town.get(url, method, **headers)
    # A service that does not exist is refused in the same form as the others' errors.
    service = re.search(r"/(table|nearest|match)/v1", url)
    hold_to_the_document(service[1] if service else "route", status, reply, method)
    return status, reply, given


def ok(gateway, request):
    status, reply, _ = get(f"{gateway}/{request}")
    assert (status, reply["code"]) == (200, "Ok"), reply
    return reply


def route(gateway, places, options="", profile="car"):
    return ok(gateway, f"route/v1/{profile}/{path(*places)}?{FULL}&{options}")["routes"][0]


def metres(one, other):
    return 111_150 * math.hypot((one[0] - other[0]) * 0.7093, one[1] - other[1])


def addresses(random, count):
    """Each a little north or south of an avenue."""
    return [
        (
            random.randrange(7) + random.uniform(0.15, 0.85),
            random.randint(1, 6) + random.choice([-0.04, 0.04]),
        )
        for _ in range(count)
    ]


def heads_east(leg, step):
    maneuver = leg["steps"][step]["maneuver"]
    return maneuver["bearing_before" if step else "bearing_after"] < 180


@contextmanager
def closed(gateway, **closure):
    """Yields a trip that ends on the closed road."""
    request = f"{gateway}/route/v1/car/{path((0.3, 1), (2.3, 1))}?overview=false"

    def send(update, is_open):
        headers = {"Authorization": f"Bearer {TOKEN}"}
        body = json.dumps({"id": "works", **update}).encode()
        urllib.request.urlopen(urllib.request.Request(gateway.split("/token")[0] + "/roads", body, headers))
        while (get(request)[1].get("routes", [{}])[0].get("wait") == 0) != is_open:
            time.sleep(0.02)

    send({"edges": [[node(2, 1), node(2.5, 1)]], "closed": True, **closure}, False)
    try:
        yield [(0.3, 1), (2.3, 1)]
    finally:
        send({"delete": True}, True)


@pytest.mark.parametrize("request_text", REQUESTS)
def test_replies_have_the_shape_and_the_code_of_the_packaged_osrm(gateway, request_text):
    theirs = RECORDED[request_text]
    status, reply, _ = get(f"{gateway}/{request_text}")
    assert (status, reply["code"]) == (theirs["status"], theirs["code"])
    ours = {one for one in shape(reply) if not OUR_FIELDS & set(one.replace("[]", "").split()[0].split("."))}
    assert ours == {one for one in theirs["shape"] if ".classes[]" not in one}


@pytest.mark.parametrize("count", [2, 5, 52, 53, 120])
def test_legs_steps_and_annotations_add_up_along_the_line(gateway, count):
    places = addresses(Random(count), count)
    places[count // 2 :: 7] = [(2, 2)] * len(places[count // 2 :: 7])
    places[3:4] = places[2:3] * (count > 3)
    whole = route(gateway, places)
    line = whole["geometry"]["coordinates"]
    assert len(whole["legs"]) == count - 1
    first = 0
    for leg, (x, y) in zip(whole["legs"], places[1:], strict=True):
        notes = leg["annotation"]
        points = line[first : first + len(notes["distance"]) + 1]
        first += len(notes["distance"])
        assert points[-1] == pytest.approx(at(x, round(y)), abs=1e-6)
        assert notes["distance"] == pytest.approx([metres(*pair) for pair in pairwise(points)], abs=0.3)
        inner = [node((lon - 7) / STEP, (lat - 45) / STEP) for lon, lat in points[1:-1]]
        assert notes["nodes"][1:-1] == inner
        for name in "distance", "duration":
            assert sum(notes[name]) == pytest.approx(leg[name], abs=0.3)
            assert sum(step[name] for step in leg["steps"]) == pytest.approx(leg[name], abs=0.5)
    assert first == len(line) - 1
    assert sum(leg["duration"] for leg in whole["legs"]) == pytest.approx(whole["duration"], abs=0.05 * count)


def test_polylines_agree_with_another_library_both_ways(gateway):
    line = route(gateway, [(0.3, 1), (4, 5.6)])["geometry"]["coordinates"]
    for name, decimals in ("polyline", 5), ("polyline6", 6):
        ends = quote(polyline.encode([line[0], line[-1]], decimals, geojson=True))
        reply = ok(gateway, f"route/v1/car/{name}({ends}).json?overview=full&geometries={name}")
        assert reply["routes"][0]["geometry"] == polyline.encode(line, decimals, geojson=True)


def test_bearings_and_approaches_set_the_direction_at_each_stop(gateway):
    random = Random(1)
    for _ in range(8):
        places = addresses(random, 3)
        east = [random.random() < 0.5 for _ in places]
        bearings = ";".join("90,20" if one else "270,20" for one in east)
        # Heading east, the kerb is to the south.
        sides = [
            "curb" if one == (y < round(y)) else "opposite" for one, (_, y) in zip(east, places, strict=True)
        ]
        for option in f"bearings={bearings}", f"approaches={';'.join(sides)}":
            legs = route(gateway, places, option)["legs"]
            assert [[heads_east(leg, 0), heads_east(leg, -1)] for leg in legs] == [east[:2], east[1:]]
            table = ok(gateway, f"table/v1/car/{path(*places)}?{option}")["durations"]
            assert [table[0][1], table[1][2]] == pytest.approx([leg["duration"] for leg in legs], abs=0.11)
    turned = ok(gateway, f"route/v1/car/{path((0.3, 1.01), (4, 5.6))}?bearings=0,10;")
    assert turned["waypoints"][0]["name"] == "Street 0"


def test_going_straight_on_is_the_best_of_all_choices_of_direction(gateway):
    for seed in range(4):
        places = addresses(Random(seed), 4)
        tried = [f"bearings=;{one},10;{other},10;" for one in (90, 270) for other in (90, 270)]
        best = min(route(gateway, places, bearings)["duration"] for bearings in tried)
        assert route(gateway, places, "continue_straight=true")["duration"] == best
    to_and_fro = [(1.3, 1), (1.7, 1)] * 28
    for option, is_straight in ("true", True), ("false", False):
        legs = route(gateway, to_and_fro, f"continue_straight={option}")["legs"]
        assert {heads_east(one, -1) == heads_east(other, 0) for one, other in pairwise(legs)} == {is_straight}


def test_a_silent_waypoint_keeps_its_turn(gateway):
    [leg] = route(gateway, [(0.3, 1), (0.7, 1), (1.7, 1), (1.3, 1)], "waypoints=0;3")["legs"]
    assert [step["maneuver"].get("modifier") for step in leg["steps"]] == [None, "uturn", None]


def test_profiles_exclusions_and_alternatives(gateway):
    trip = [(0, 2.7), (7, 3.3)]
    assert "Avenue 3" in route(gateway, trip)["legs"][0]["summary"]
    assert "Avenue 3" not in route(gateway, trip, "exclude=toll")["legs"][0]["summary"]
    assert "Avenue 3" not in route(gateway, trip, profile="truck")["legs"][0]["summary"]
    routes = ok(gateway, f"route/v1/car/{path((0.3, 0), (6.7, 7))}?alternatives=2")["routes"]
    assert 1 < len({one["geometry"] for one in routes}) == len(routes) <= 3


def test_a_table_gives_the_time_and_the_length_of_each_fastest_route(gateway):
    places = addresses(Random(2), 40)
    options = "annotations=duration,distance&sources=3;0&destinations=1;2;3;9&scale_factor=2"
    table = ok(gateway, f"table/v1/car/{path(*places)}?{options}")
    large = ok(gateway, f"table/v1/car/{path(*places)}")["durations"]
    assert [one["name"] for one in table["sources"]] == [f"Avenue {round(places[i][1])}" for i in (3, 0)]
    for row, source in enumerate([3, 0]):
        for column, target in enumerate([1, 2, 3, 9]):
            one = route(gateway, [places[source], places[target]])
            assert table["durations"][row][column] == pytest.approx(2 * one["duration"], abs=0.2)
            assert table["distances"][row][column] == pytest.approx(one["distance"], abs=0.11)
            assert large[source][target] == pytest.approx(one["duration"], abs=0.11)


def test_nearest_lists_roads_by_distance_and_heeds_its_options(gateway):
    def names(options):
        return [
            one["name"] for one in ok(gateway, f"nearest/v1/car/{path((1.3, 3.05))}?{options}")["waypoints"]
        ]

    assert names("number=2") == ["Avenue 3", "Street 1"]
    assert names("number=5&radiuses=20") == ["Avenue 3"]
    assert names("bearings=180,10") == names("exclude=toll") == ["Street 1"]
    near, far = ok(gateway, f"nearest/v1/car/{path((1.3, 3.05), (1.5, 3.5))}?radiuses=20;1")["waypoints"]
    assert (near[0]["name"], far["code"]) == ("Avenue 3", "NoSegment")


def test_the_document_allows_no_other_field_and_needs_the_wait(gateway):
    validator = documented("/route/v1/{profile}/{coordinates}", "GET", 200)
    reply = ok(gateway, f"route/v1/car/{TRIP}?steps=true")
    step = reply["routes"][0]["legs"][0]["steps"][0]
    step["new"] = 1
    assert not validator.is_valid(reply)
    del step["new"], step["wait"]
    assert not validator.is_valid(reply)


def test_match_gives_the_drive_and_leaves_out_a_stray_fix(gateway):
    reply = ok(gateway, f"match/v1/car/{TRACE};{path((90, 90))}?{FULL}&waypoints=0;6")
    [matching] = reply["matchings"]
    [leg] = matching["legs"]
    assert [step["maneuver"]["type"] for step in leg["steps"]] == ["depart", "turn", "arrive"]
    assert matching["distance"] == pytest.approx(
        metres(at(0.3, 1), at(2, 1)) + metres(at(2, 1), at(2, 2.6)), 0.01
    )
    assert sum(leg["annotation"]["distance"]) == pytest.approx(matching["distance"], abs=0.3)
    assert [one and one["name"] for one in reply["tracepoints"]] == [
        *["Avenue 1"] * 3,
        *["Street 2"] * 3,
        None,
    ]


def test_a_route_without_steps_has_the_same_totals_names_and_wait(gateway):
    with closed(gateway, end=time.time() + 1800) as trip:
        brief, full = (
            ok(gateway, f"route/v1/car/{path(*trip)}?overview=by_legs&steps={steps}")
            for steps in ("false", "true")
        )
    assert brief["waypoints"] == full["waypoints"] and any(one["name"] for one in brief["waypoints"])
    [[leg], [same]] = (reply["routes"][0]["legs"] for reply in (brief, full))
    assert (leg["steps"], leg["summary"], leg["geometry"]) == (
        [],
        "(with a wait of 30 min)",
        same["geometry"],
    )
    for field in "distance", "duration", "wait":
        assert leg[field] == pytest.approx(same[field], abs=5)


def test_a_wait_is_counted_and_shown_and_a_lasting_closure_is_no_route(gateway):
    with closed(gateway, end=time.time() + 1800) as trip:
        waiting = route(gateway, trip)
        table = ok(gateway, f"table/v1/car/{path(*trip)}")
    [leg] = waiting["legs"]
    assert 1700 < waiting["wait"] == leg["wait"] < waiting["duration"] == leg["duration"]
    assert "with a wait of" in leg["summary"]
    assert leg["steps"][0]["maneuver"]["type"] == "depart"
    assert [step["wait"] for step in leg["steps"] if "first wait" in step["name"]] == [leg["wait"]]
    assert sum(leg["annotation"]["duration"]) == pytest.approx(leg["duration"], abs=0.2)
    assert 1700 < table["waits"][0][1] < table["durations"][0][1]
    with closed(gateway) as trip:
        assert get(f"{gateway}/route/v1/car/{path(*trip)}")[1]["code"] == "NoRoute"
        assert ok(gateway, f"table/v1/car/{path(*trip)}")["durations"][0][1] is None


@pytest.mark.parametrize(
    ("request_text", "code"),
    [
        (f"route/v1/bike/{TRIP}", "InvalidOptions"),
        (f"route/v1/car/{TRIP}?snapping=any", "NotImplemented"),
        (f"route/v1/car/{TRIP}.flatbuffers", "NotImplemented"),
        (f"route/v1/car/{TRIP}?steps=true&steps=false", "InvalidQuery"),
        (f"route/v1/car/{TRIP}?radiuses=nan;;", "InvalidQuery"),
        (f"route/v1/car/{TRIP}?radiuses=;1;", "NoSegment"),
        ("route/v1/car/polyline(_)", "InvalidQuery"),
        ("route/v1/car/" + ";".join([TRIP] * 200), "TooBig"),
        (f"table/v1/car/{TRIP}?fallback_speed=10", "NotImplemented"),
        (f"match/v1/car/{TRIP}?tidy=true", "NotImplemented"),
        (f"match/v1/car/{TRIP}?timestamps=3;2;1", "InvalidValue"),
        (f"trip/v1/car/{TRIP}", "NotImplemented"),
    ],
    ids=lambda text: text[-30:],
)
def test_what_cannot_be_honoured_is_refused(gateway, request_text, code):
    status, reply, _ = get(f"{gateway}/{request_text}")
    assert (status, reply["code"]) == (400, code)


def test_the_token_and_the_allowed_origins(gateway, site):
    bare = gateway.split("/token")[0]
    request = f"route/v1/car/{TRIP}"
    bearer = {"Authorization": f"Bearer {TOKEN}"}
    assert (
        get(f"{bare}/{request}")[1]["code"] == get(f"{bare}/token/no/{request}")[1]["code"] == "Unauthorized"
    )
    assert get(f"{bare}/{request}", **bearer)[0] == 200
    for method, url, origin, status, allowed in (
        ("GET", f"{gateway}/{request}", site, 200, site),
        ("GET", f"{bare}/{request}", site, 401, site),
        ("OPTIONS", f"{bare}/{request}", site, 204, site),
        ("GET", f"{gateway}/{request}", "http://localhost:8124", 403, None),
    ):
        given, _, headers = get(url, method, Origin=origin)
        assert (given, headers["Access-Control-Allow-Origin"]) == (status, allowed)
    assert osrm_town.get(f"{bare}/status", Origin=site, **bearer)[0] == 403
    for origin in "*", "null", "localhost", site + "/map":
        with pytest.raises(InputError, match="--http-allow-origin"):
            AccessPolicy(origins=(origin,)).check_address("127.0.0.1")


def test_a_watch_refuses_a_direction_that_it_would_not_keep(network):
    lon, lat = at(0.3, 1)
    trip = {"type": "route", "from": {"lat": lat, "lon": lon, "heading_deg": 90}, "to": {"node": node(4, 4)}}
    reply = Engine(network).query({"id": "w", "type": "watch", "query": trip})
    assert "cannot keep to heading_deg" in reply["error"]["message"]


def test_routingpy(gateway):
    client = routingpy.OSRM(base_url=gateway)
    places = [at(0.3, 1), at(4, 5.6)]
    expected = route(gateway, [(0.3, 1), (4, 5.6)])
    directions = client.directions(places, profile="driving", overview="full", steps=True, radiuses=[50, 50])
    assert directions.duration == int(expected["duration"])
    assert [list(point) for point in directions.geometry] == expected["geometry"]["coordinates"]
    matrix = client.matrix(places, profile="driving")
    assert matrix.distances[0][1] == expected["distance"]
    hold_to_the_document("route", 200, directions.raw)
    hold_to_the_document("table", 200, matrix.raw)


def test_leaflet_routing_machine_on_an_allowed_site(gateway, site, browser):
    plugin = Path(sys.prefix, "node_modules/leaflet-routing-machine/dist/leaflet-routing-machine.js")
    if not plugin.exists():
        pytest.skip("Leaflet Routing Machine is not installed (make setup, with npm)")
    page = browser.new_page()
    page.goto(site)
    page.set_content('<div id="map" style="height: 600px"></div>')
    page.add_script_tag(path=Path(leaflet.BASE_DIR, "leaflet.js"))
    page.add_script_tag(path=plugin)
    with closed(gateway, end=time.time() + 1800) as trip:
        found = page.evaluate(
            """([serviceUrl, places]) => new Promise((resolve, reject) => {
                const waypoints = places.map(([lon, lat]) => L.latLng(lat, lon));
                const router = L.Routing.osrmv1({serviceUrl});
                L.Routing.control({waypoints, router, createMarker: () => null})
                    .on("routesfound", ({routes: [one]}) => resolve([one.summary, one.coordinates.at(-1)]))
                    .on("routingerror", ({error}) => reject(new Error(error.message)))
                    .addTo(L.map("map"));
            })""",
            [f"{gateway}/route/v1", [at(4, 5.6), at(*trip[1])]],
        )
    shown = page.inner_text(".leaflet-routing-alt")
    assert page.locator("#map path").count()
    page.close()
    assert found[0]["totalTime"] > 1700
    assert [found[1]["lng"], found[1]["lat"]] == at(*trip[1])
    for words in "Head south on Street 4", "with a wait of", "first wait", "You have arrived":
        assert words in shown


def test_pyvroom_with_the_token_in_its_profile(gateway):
    address, _, token = gateway.removeprefix("http://").split("/")
    solution = plan_deliveries.plan(address, at(0.3, 1), [at(4, 5.6)], f"van~{token}")
    there_and_back = route(gateway, [(0.3, 1), (4, 5.6), (0.3, 1)], profile="van")
    assert solution["summary"]["duration"] == pytest.approx(there_and_back["duration"], abs=1.1)


def test_vroom_plans_the_deliveries_round_a_closure(start, network):
    running = start("serve", network, "--port", 0, "--http", "127.0.0.1:0")
    customers = [at(*place) for place in addresses(Random(3), 8)]
    before, road, after = plan_deliveries.main(running.url.removeprefix("http://"), at(0, 0.3), customers)
    ends = [at(*(half / 2 for half in divmod(one - 1000, 100))) for one in road]
    works = shapely.LineString(ends).centroid.buffer(STEP / 20)
    for solution, meets_it in (before, True), (after, False):
        lines = [polyline.decode(one["geometry"], geojson=True) for one in solution["routes"]]
        assert shapely.MultiLineString(lines).intersects(works) == meets_it
        assert solution["summary"]["unassigned"] == 0
