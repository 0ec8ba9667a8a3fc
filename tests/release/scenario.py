"""What a release is asked when it is recorded. The replay reads these from the transcripts instead."""

NOW = 1_768_032_000  # 2026-01-10T08:00:00Z
LATER = NOW + 600
WIND = [{"variable": "wind_speed", "above": 40, "unit": "mph"}]


def on_plane(x, y):
    return {"x": x, "y": y}


def on_earth(x, y):
    return {"lon": round(-8 + x / 84_000, 6), "lat": round(41 + y / 111_000, 6)}


def node(number):
    return {"node": str(number)}


def box(at, west, south, east, north):
    corners = (west, south), (east, south), (east, north), (west, north), (west, south)
    return {"type": "Polygon", "coordinates": [[list(at(*corner).values()) for corner in corners]]}


def ask(kind, **fields):
    return ["query", {"id": kind, "type": kind, **fields}]


def trip(origin=11, destination=34, **fields):
    return {"from": node(origin), "to": node(destination), "depart": LATER, **fields}


def fix(vehicle, place, after_s=0, **fields):
    return {"id": vehicle, "time": NOW + after_s, **place, **fields}


def closure(name, *ends, **fields):
    return {"id": name, "edges": [list(map(str, ends))], "closed": True, **fields}


def updates(at):
    period = {"start": NOW, "step_s": 1800}
    points = [
        {"at": node(10 * row + column), "values": [30 if (row, column) == (1, 4) else 5, 6, 7]}
        for row in (1, 2, 3)
        for column in (1, 2, 3, 4)
    ]
    axes = {axis: [low, at(1300, 950)[axis]] for axis, low in at(-20, -30).items()}
    cold = {"variable": "temperature", "source": "model", "issued": NOW - 60, "unit": "degF", **period}
    rain = {"variable": "precipitation", "issued": NOW, "sites": axes, "confidence": 0.8, **period}
    fire = {"set": "fires", "id": "fire", "circle": {"center": at(1260, 240), "radius_m": 90}}
    vehicles = [
        fix("van", at(100, 2), -20, tags=["free"], heading_deg=90, speed_mps=10, accuracy_m=5),
        fix("van", at(300, 7)),
        fix("bus", node(31), destination=node(14), via=[node(33)], tags=["line-1"]),
        fix("cab", node(34), destination=node(31), tags=["free"]),
        fix("parked", node(23)),
        fix("gone", node(21), -10),
        fix("gone", {}, delete=True),
    ]
    steps = [
        ("weather", {"variable": "wind_speed", "issued": NOW, "points": points, **period}),
        ("weather", cold | {"grid": axes, "values": [[41, 40, 39, 38], [37, 36, 35, None]]}),
        ("weather", [rain | {"member": str(number), "values": [[number, 9]]} for number in (1, 2)]),
        ("zones", [fire, {"set": "shelters", "id": "hall", "geometry": box(at, -50, 300, 900, 1000)}]),
        ("zones", [fire | {"set": "drills"}, {"set": "drills", "id": "fire", "delete": True}]),
        ("roads", closure("works", 12, 13, start=NOW + 7200, end=NOW + 9000)),
        ("roads", {"id": "ford", "geometry": box(at, 1200, 600, 1320, 700), "keywords": ["flooded"]}),
        ("positions", vehicles),
    ]
    return [["update", *step] for step in steps]


def watches(at):
    driving = {"type": "route", "from": {"vehicle": "van"}, "to": node(24)}
    queries = {
        "trip": {"type": "route", **trip(11, 24, nodes=True)},
        "driving": driving,
        "yard": {"type": "in_region", "geometry": box(at, 700, 300, 950, 600)},
        "near": {"type": "within", "to": node(23), "max_distance_m": 200},
    }
    # The wide threshold keeps the running clock of a service from making events.
    steps = [ask("watch", id=name, query=query, ttl_s=7200) for name, query in queries.items()]
    steps[1][1]["threshold_s"] = 3000
    return steps


def questions_about_the_state(at):
    return [
        ask("route", **trip(weather=WIND, nodes=True)),
        ask("route", **trip(avoid_zones=["fires", "drills"])),
        ask("route", **trip(avoid=["flooded"])),
        ask("route", **trip(depart=NOW + 7300)),
        ask("forecast", place=node(11), variable="temperature", time=LATER),
        ask("forecast", place=node(11), variable="precipitation", time=LATER, unit="in/h"),
        ask("position", vehicle="van"),
        ask("position", vehicle="van", time=NOW - 10),
        ask("position", vehicle="bus", time=NOW + 100),
        ask("position", vehicle="gone"),
        ask("nearest", to=node(13), k=3, tags=["free"], depart=LATER),
    ]


def other_questions(at):
    return [
        ask("route", **{"from": at(200, -20), "to": at(1280, 700), "via": [node(32)]}),
        ask("route", **trip(11, 14, weather=WIND, wait=True)),
        ask("route", **trip(11, 14, weather=WIND)),
        ask("route", **trip(avoid_areas=box(at, 500, -50, 700, 50))),
        ask("route", **trip(11, 91)),
        ask("departures", **trip(11, 14, weather=WIND, start=NOW, end=NOW + 1800)),
        ask("alternatives", **trip(k=2, max_stretch=2)),
        ask("k_shortest", **trip(k=2)),
        ask("safest_path", **trip(zones="shelters")),
        ask("safest_path", **trip(zones="shelters", space="plane")),
        ask("hazards", weather=WIND, start=NOW, end=NOW + 3600),
        ask("matrix", sources=[node(11), node(23)], targets=[node(21), node(34), node(91)]),
        ask("matrix", sources=[node(11)], targets=[node(34)], metric="distance"),
        ask("within", to=node(13), max_duration_s=100),
        ask("pairs", max_distance_m=1000),
        ask("in_region", geometry=box(at, 300, 800, 900, 1000), start=NOW, end=LATER),
        ask("encounters", vehicle="bus", max_distance_m=50),
        ask("shared_waypoints"),
        ask("intercept", chaser="van", target="bus"),
        *(ask("map", layer=layer) for layer in ("roads", "vehicles", "zones")),
        ask("status"),
    ]


def mistakes():
    return [
        ["query", "{"],
        ask("teleport"),
        ask("route", **trip(colour="red")),
        ask("route", **trip(11, 99)),
        ask("route", **trip(avoid=["dragons"])),
        ask("route", **trip(avoid_zones=["dragons"])),
        ask("route", **trip(weather=[{"variable": "dragons", "above": 1}])),
        ask("route", **trip(weather=[WIND[0] | {"unit": "dragons"}])),
        ask("route", **trip(to=on_plane(9000, 9000))),
        ask("position", vehicle="van", time=NOW - 3000),
        ask("unwatch", watch="nobody"),
        ["update", "weather", {"variable": "wind_speed"}],
        ["update", "positions", [fix("lost", node(99)), fix("stale", node(11), -90_000)]],
        ["update", "zones", "{"],
        ["update", "roads", closure("nowhere", 11, 34)],
    ]


def changes():
    """Each step makes the events of the watches that follow it."""
    return [
        ["update", "roads", closure("crash", 14, 24)],
        ["events", "trip", "driving"],
        ["update", "positions", fix("parked", node(32), 60)],
        ["events", "yard", "near"],
        ask("unwatch", watch="trip"),
        ["events", "trip"],
    ]


def engine_steps(at):
    return [*updates(at), *questions_about_the_state(at), *other_questions(at), *watches(at), *changes()]


def grid():
    at = on_plane
    return [
        *engine_steps(at),
        *mistakes(),
        *(ask("route", **trip(algorithm=name)) for name in ("hierarchy", "pivots", "dijkstra", "containers")),
        ask("route", **trip(11, 12, weather=WIND, profile=True)),
        ask("map", layer="weather", variable="wind_speed"),
        ["update", "roads", {"id": "crash", "delete": True}],
        ["clock", NOW + 7201],
        ["events"],
        ["status"],
    ]


def town():
    return [
        *(ask("route", **trip(*ends, nodes=True)) for ends in ((11, 22), (23, 21), (32, 22), (23, 24))),
        ask("route", **trip(23, 24, nodes=True, avoid=["destination", "lit"])),
        ask("route", **trip(height_m=4)),
        ask("route", **trip(weight_t=12)),
        ask("route", **trip(23, 33, hazmat=True)),
        *engine_steps(on_earth),
        ["update", "roads", {"id": "parade", "osm_ways": [101], "closed": True}],
        ask("route", **trip(11, 12)),
    ]


def before_the_crash():
    """The watches have had events, so their numbering must go on."""
    return [
        *updates(on_earth),
        *watches(on_earth),
        ["update", "positions", fix("walker", node(23), 1)],
        ["events", "yard", "near"],
        ask("position", vehicle="walker"),
    ]


def after_the_crash():
    return [*questions_about_the_state(on_earth), *changes(), ask("status")]


def in_flight():
    return [
        ["update", "positions", fix("late", node(11), 2)],
        ask("watch", id="late", query={"type": "position", "vehicle": "van"}),
        ask("position", vehicle="late"),
    ]


def after_the_flight():
    return [ask("position", vehicle="late"), ask("unwatch", watch="late"), ["events", "late"]]


def http_requests():
    route = ask("route", **trip(11, 12))[1]
    pages = "", "settings.json", "status", "vehicles", "healthz", "readyz", "metrics", "nowhere"
    posts = {kind: update for _, kind, update in updates(on_earth) if kind != "positions"}
    return [
        *(["GET", f"/{page}", None] for page in (*pages, "openapi.json", "asyncapi.json")),
        *(["GET", path, None] for path in ("/events", "/events/yard")),
        ["POST", "/queries", route],
        ["POST", "/queries", route | {"to": node(99)}],
        *(["POST", f"/{kind}", update] for kind, update in posts.items()),
        ["POST", "/positions", [fix("bike", node(11)), {"id": "bad"}]],
    ]


def command_lines():
    route = f"route {{release}}/town.net --now {NOW} --from node:11"
    return [
        "build {release}/maps/grid -o {scratch}/grid.net --border-lines 2",
        f"query {{scratch}}/grid.net {{release}}/queries.jsonl --now {NOW} --roads {{release}}/roads.jsonl",
        f"{route} --to 41.0082,-7.9849 --via node:22 --avoid toll --height-m 4 --geojson",
        f"{route} --to node:91",
        f"{route} --to node:99",
        f"{route} --colour red",
    ]


def files():
    return {
        "queries.jsonl": [ask("route", **trip(11, 12))[1], {"id": "bad"}],
        "roads.jsonl": [closure("fair", 11, 12)],
    }


def mqtt_exchanges():
    query = ask("position", vehicle="van")[1]
    return [
        ["streamroute/queries", query, "streamroute/replies/default"],
        ["streamroute/queries", query | {"reply_to": "desk"}, "streamroute/replies/desk"],
        ["streamroute/positions/tram", fix("tram", on_earth(200, 5)), "streamroute/tracks"],
        ["streamroute/zones", {"id": "bad"}, "streamroute/rejected"],
        [None, None, "streamroute/status"],
    ]


def transcripts(kafka_topics):
    restart = NOW + 120
    return {
        "grid": {"now": NOW, "steps": grid()},
        "town": {"now": NOW, "steps": town()},
        "api": None,
        "commands": command_lines(),
        "state": {
            "now": restart,
            "steps": after_the_crash(),
            "watch": [{"type": "route", **trip(31, 32)}, ["roads", closure("market", 31, 32)]],
            "topics": mqtt_exchanges(),
            "http": http_requests(),
            "commands": [
                "feed roads {release}/roads.jsonl --bus {url}",
                "ask {release}/queries.jsonl --bus {url}",
            ],
        },
        "kafka": {"now": restart, "topics": kafka_topics, "steps": after_the_crash() + after_the_flight()},
    }
