"""Damaged messages and files give a result or a clear error, and nothing else.

STREAMROUTE_FUZZ_SCALE multiplies the number of rounds, and STREAMROUTE_FUZZ_SEED picks other inputs.
"""

import gzip
import json
import os
import traceback
from collections.abc import Callable
from pathlib import Path
from random import Random
from typing import Any

import pytest

from streamroute import Engine, InputError, MapError
from streamroute.messages.catalogue import QUERY_MODELS
from streamroute.messages.codec import encode
from streamroute.messages.updates import UPDATE_MODELS
from streamroute_services.feeds.live.tally import Tally
from streamroute_services.feeds.read import _FORMATS, _format_of, read_updates
from streamroute_services.feeds.source import open_source
from tests.core.oracle import START
from tests.core.worlds import grid_town, route
from tests.maps import support as maps
from tests.mutations import mutated_bytes, mutated_file, mutated_value
from tests.samples import sample

SCALE = float(os.environ.get("STREAMROUTE_FUZZ_SCALE", "1"))
SEED = os.environ.get("STREAMROUTE_FUZZ_SEED", "0")


def fuzz(name: str, rounds: int, attempt: Callable[[Random], None]) -> None:
    """Fails with the first round of each kind of fault."""
    faults: dict[tuple[str, int | None], str] = {}
    for number in range(round(rounds * SCALE)):
        try:
            attempt(Random(f"{SEED} {name} {number}"))
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = ([frame for frame in frames if "/streamroute" in frame.filename] or frames)[-1]
            where = f"{Path(last.filename).name}:{last.lineno}"
            faults.setdefault((last.filename, last.lineno), f"round {number}, {where}: {error!r:.900}")
    if faults:
        pytest.fail("\n".join(faults.values()), pytrace=False)


A, B, C = {"node": "0-0"}, {"x": 190, "y": 200}, {"node": "2-0"}
SQUARE = {"type": "Polygon", "coordinates": [[[70, 70], [130, 70], [130, 130], [70, 130], [70, 70]]]}
PERIOD = {"start": START, "end": START + 1800}
WIND = {
    "variable": "wind_speed",
    "unit": "m/s",
    "source": "s",
    "issued": START,
    "start": START,
    "step_s": 600,
}
RULE = {"variable": "wind_speed", "above": 20, "unit": "m/s", "probability": 0.5}
OBSTACLES = {"weather": [RULE], "avoid": ["toll"], "avoid_zones": ["flood"], "height_m": 3, "weight_t": 7}
TRIP = {"from": A, "to": B, "depart": START, "nodes": True, "profile": True, "max_snap_m": 500}
FIX = {"time": START - 5, "speed_mps": 8, "heading_deg": 90, "accuracy_m": 5, "tags": ["van"]}
UPDATES: dict[str, list[dict[str, Any]]] = {
    "weather": [
        WIND | {"points": [{"at": A, "values": [5, 30], "confidence": [1, 0.5], "radius_m": 50}]},
        WIND | {"source": "g", "grid": {"x": [0, 200], "y": [0, 200]}, "values": [[1, 2, 30, None]]},
        WIND
        | {"source": "e", "member": "1", "radius_m": 90, "sites": {"x": [0, 200], "y": [0, 90]}}
        | {"values": [[1, 2], [3, 25]], "confidence": [[1, 1], [0.5, 1]]},
    ],
    "positions": [
        FIX | {"id": "v", "x": 10, "y": 0, "destination": B, "via": [C]},
        FIX | {"id": "w", "node": "0-2", "destination": C, "delete": False},
    ],
    "zones": [
        PERIOD | {"id": "z", "set": "flood", "geometry": SQUARE, "issued": START},
        {"id": "c", "set": "safe", "circle": {"center": {"x": 0, "y": 100}, "radius_m": 60}},
    ],
    "roads": [
        PERIOD | {"id": "r", "edges": [["1-1", "1-2"]], "oneway": True, "closed": True, "issued": START},
        {
            "id": "k",
            "geometry": {"type": "LineString", "coordinates": [[0, 0], [0, 99]]},
            "keywords": ["ice"],
        },
    ],
}
QUERIES: dict[str, list[dict[str, Any]]] = {
    "route": [TRIP, TRIP | OBSTACLES | {"via": [C], "wait": True, "avoid_areas": SQUARE, "timeout_s": 2}],
    "departures": [{"from": A, "to": B, "step_s": 900} | OBSTACLES | PERIOD],
    "isochrone": [
        {"from": A, "max_duration_s": [60, 300], "wait": True, "margin": {"early": 0.2, "late": 0.5}}
        | OBSTACLES,
        {
            "to": B,
            "max_duration_s": 120,
            "slowdowns": [{"variable": "wind_speed", "above": 5, "factor": 0.5}],
        },
    ],
    "hazards": [OBSTACLES | PERIOD | {"geometry": SQUARE, "limit": 5}],
    "forecast": [{"place": B, "variable": "wind_speed", "time": START, "unit": "mph"}],
    "status": [{"reply_to": "me"}],
    "alternatives": [TRIP | OBSTACLES | {"k": 3, "max_stretch": 2, "min_chain_fraction": 0.1}],
    "k_shortest": [TRIP | {"k": 3}],
    "safest_path": [
        TRIP | {"zones": "safe", "inside_cost": 0.1},
        {"from": A, "to": B, "zones": "safe", "space": "plane"},
    ],
    "snap": [{"places": [{"x": 120, "y": 110, "heading_deg": 90, "side": "curb"}], "k": 3}],
    "matrix": [{"sources": [A, {"vehicle": "v"}], "targets": [B, C], "metric": "distance"}],
    "nearest": [{"to": B, "k": 2, "time": START, "depart": START, "tags": ["van"]} | OBSTACLES],
    "within": [{"to": B, "max_duration_s": 90, "time": START}],
    "pairs": [{"max_distance_m": 500, "time": START}],
    "position": [{"vehicle": "v", "time": START + 10}],
    "in_region": [PERIOD | {"geometry": SQUARE}],
    "encounters": [PERIOD | {"vehicle": "v", "max_distance_m": 100}],
    "shared_waypoints": [{"place": C, "tags": ["van"]}],
    "intercept": [{"chaser": B, "target": "v", "depart": START, "nodes": True}],
    "match": [
        {
            "fixes": [
                {"x": 1, "y": 2, "time": START, "accuracy_m": 5, "heading_deg": 90, "speed_mps": 9},
                {"x": 120, "y": 99},
            ],
            "steps": True,
            "nodes": True,
        }
    ],
    "watch": [
        {"query": {"type": "route", "from": A, "to": B} | OBSTACLES, "ttl_s": 60, "threshold_s": 1},
        {"query": {"type": "nearest", "to": B, "k": 2}, "threshold_m": 1},
    ],
    "unwatch": [{"watch": "q"}],
    "map": [
        *(
            {"layer": layer, "bounds": [0, 0, 200, 200]}
            for layer in ("roads", "vehicles", "zones", "speeds", "closures", "trips")
        ),
        {"layer": "weather", "variable": "wind_speed", "time": START, "bounds": [0, 0, 200, 200]},
    ],
}


@pytest.fixture(scope="module")
def network(tmp_path_factory: pytest.TempPathFactory) -> Path:
    return grid_town(Random(1), 3).build(tmp_path_factory.mktemp("town"))


def busy_engine(network: Path) -> Engine:
    engine = Engine(network, clock=lambda: START)
    for kind in UPDATE_MODELS:
        assert not engine.update(kind, UPDATES[kind]).rejected
    return engine


def query_of(random: Random, kind: str) -> dict[str, Any]:
    return {"id": "q", "type": kind} | random.choice(QUERIES[kind])


def damaged(random: Random, message: dict[str, Any]) -> bytes:
    if random.random() < 0.1:
        return mutated_bytes(random, json.dumps(message).encode())
    return json.dumps(mutated_value(random, message)).encode()


def check(outcomes: list[dict[str, Any]], message: bytes) -> None:
    for outcome in outcomes:
        assert '"code": "internal"' not in json.dumps(outcome), f"{outcome} after {message!r}"


@pytest.mark.parametrize("kind", QUERY_MODELS)
def test_damaged_queries(network: Path, kind: str) -> None:
    engine = busy_engine(network)

    def attempt(random: Random) -> None:
        message = damaged(random, query_of(random, kind))
        check([engine.query(message), *engine.events()], message)

    for fields in QUERIES[kind]:
        assert kind == "unwatch" or "error" not in engine.query({"id": "q", "type": kind} | fields)
    fuzz(kind, 30, attempt)
    assert route(engine, A, C)["status"] == "ok"


@pytest.mark.parametrize("kind", UPDATE_MODELS)
def test_damaged_updates(network: Path, kind: str) -> None:
    def attempt(random: Random) -> None:
        message = damaged(random, random.choice(UPDATES[kind]))
        engine = engines.pop() if engines else busy_engine(network)
        result = engine.update(kind, message)
        check(result.rejected, message)
        if result.applied:
            check([engine.query(query_of(random, name)) for name in random.sample(list(QUERIES), 5)], message)
            check(engine.events(), message)
        else:
            engines.append(engine)
        assert "error" not in route(engine, A, C), message

    # An engine that took a damaged update is not used again, so that each fault has one cause.
    engines: list[Engine] = []
    fuzz(kind, 20, attempt)


def shortened(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: shortened(item) for key, item in value.items()}
    return [shortened(item) for item in value[:5]] if isinstance(value, list) else value


def seed_file(name: str) -> bytes:
    """One of `TEXTS`, or a sample cut down to be quick to read."""
    if name in TEXTS:
        return TEXTS[name].encode()
    data = sample(f"data/{name}").read_bytes()
    data = gzip.decompress(data) if name.endswith(".gz") else data
    if ".json" in name:
        return json.dumps(shortened(json.loads(data))).encode()
    if ".grib" in name:
        return b"7777GRIB".join(data.split(b"7777GRIB")[:6]).removesuffix(b"7777") + b"7777"
    return b"".join(data.splitlines(keepends=True)[:4]) if ".csv" in name else data


RING = [[8, 41], [8.1, 41], [8.1, 41.1], [8, 41]]
TEXTS = {
    "wide.csv": "time,lat,lon,wind_speed (mph),rain (mm)\n"
    + "".join(f"2026-01-10T0{hour}:00:00Z,41,{lon},12.5,1\n" for hour in (0, 1, 2) for lon in (8, 8.1)),
    "long.csv": "start,end,issued,lat,lon,variable,value,unit,member\n"
    + "".join(f"{START + s},{START + s + 3600},{START},41,8,temp,280,K,1\n" for s in (0, 3600)),
    "fixes.csv": "id,time,lat,lon,speed (km/h),heading,accuracy\n"
    "v,2026-01-10T08:00:00Z,41,8,30,90,5\nv,2026-01-10T08:01:00Z,41,8.01,30,90,5\n",
    "open-meteo.csv": "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
    "41,8,90,0,GMT,GMT\n\ntime,wind_gusts_10m (km/h)\n2026-01-10T08:00,40\n2026-01-10T09:00,50\n",
    "closures.csv": "id,lat,lon,start,end,closed\nworks,41,8,2026-01-10T08:00:00Z,2026-01-10T09:00:00Z,yes\n",
    "zones.kml": '<kml xmlns="http://www.opengis.net/kml/2.2"><Document><Placemark><name>Weir</name><Polygon>'
    "<outerBoundaryIs><LinearRing><coordinates>8,41 8.1,41 8.1,41.1 8,41</coordinates></LinearRing>"
    "</outerBoundaryIs></Polygon></Placemark></Document></kml>",
    "segments.csv": "1,2,30.5\n2,1,0,,shut\n2,3,50,13.9\n",
    "zones.geojson": json.dumps(
        {
            "type": "Feature",
            "id": "z",
            "properties": {"set": "flood", "name": "Weir", "radius_m": 50} | PERIOD,
            "geometry": {"type": "Polygon", "coordinates": [RING]},
        }
    ),
    "track.gpx": '<gpx version="1.1"><trk><name>van</name><trkseg>'
    + "".join(
        f'<trkpt lat="41" lon="8.00{i}"><time>2026-01-10T08:0{i}:00Z</time><speed>3</speed>'
        "<course>90</course><hdop>2</hdop></trkpt>"
        for i in (1, 2)
    )
    + "</trkseg></trk></gpx>",
    "owntracks.json": json.dumps(
        {"_type": "location", "tid": "v", "topic": "owntracks/a/b", "lat": 41, "lon": 8, "tst": START}
        | {"vel": 30, "cog": 90, "acc": 5}
    ),
    **{f"{kind}.jsonl": "\n".join(map(json.dumps, updates)) for kind, updates in UPDATES.items()},
    **{f"{kind}.json": json.dumps(updates) for kind, updates in UPDATES.items()},
}
FEEDS = {
    "weather/gfs-tucson.nc": "weather",
    "weather/thredds-lambert-72h.nc": "weather",
    "weather/hrrr-sierra-t14z-f01.grib2": "weather",
    "weather/ecmwf-benelux-240h.grib2": "weather",
    "weather/gfs-iberia-72h.grib1": "weather",
    "weather/open-meteo-two-locations.json": "weather",
    "weather/open-meteo-new-york-local-time.json": "weather",
    "weather/metno-london-complete.json": "weather",
    "weather/nws-gridpoint-florida.json": "weather",
    "wide.csv": "weather",
    "long.csv": "weather",
    "weather/dwd-cap-heavy-rain.xml": "zones",
    "weather/nws-alerts-2025-03-17.json.gz": "zones",
    "zones.geojson": "zones",
    "zones.kml": "zones",
    "open-meteo.csv": "weather",
    "segments.csv": "roads",
    "closures.csv": "roads",
    "closures/wzdx-hawaii.json": "roads",
    "closures/datex2-luxembourg_chantiers.xml": "roads",
    "closures/open511-drivebc.json": "roads",
    "fixes.csv": "positions",
    "positions/gtfs-rt-redding.pb": "positions",
    "positions/owntracks-iphone.rec": "positions",
    "positions/porto-taxi-trips.csv.gz": "positions",
    "positions/traccar-forward.json": "positions",
    "owntracks.json": "positions",
    "track.gpx": "positions",
    **{f"{kind}.{ending}": kind for kind in UPDATES for ending in ("json", "jsonl")},
}
AREAS = {
    "weather/thredds-lambert-72h.nc": (-114.1, 43.6, -113.7, 44.0),
    "weather/ecmwf-benelux-240h.grib2": (4.0, 51.0, 5.0, 52.0),
}


def test_every_feed_format_has_a_seed(tmp_path: Path) -> None:
    found = {
        _format_of(open_source(*maps.write(tmp_path, {"feed": seed_file(name)})), kind)
        for name, kind in FEEDS.items()
    }
    assert found == set(_FORMATS)


@pytest.mark.parametrize("name", FEEDS)
def test_damaged_feed_files(tmp_path: Path, name: str) -> None:
    kind, data, path = FEEDS[name], seed_file(name), tmp_path / "feed"

    def read(content: bytes) -> None:
        path.write_bytes(content)
        tally = Tally()
        for payload in read_updates(kind, [path], area=AREAS.get(name), report=lambda _: None):
            encode(payload)
            for update in payload if isinstance(payload, list) else [payload]:
                tally.add(kind, update)
        list(tally.summary())

    def attempt(random: Random) -> None:
        try:
            read(mutated_file(random, data))
        except InputError as error:
            assert str(error)

    fuzz(name, 1 if "lambert" in name else 3 if ".nc" in name or ".grib" in name else 8, attempt)
    read(data)


OSM = maps.osm_xml(
    *(maps.node(i, i % 3, i // 3, "barrier=gate" * (i == 4)) for i in range(1, 6)),
    maps.way(1, [1, 2], "highway=primary maxspeed=50 maxheight=3.5 maxweight=7 lanes=2"),
    maps.way(2, [2, 5, 4, 1], "highway=residential oneway=yes"),
    maps.way(3, [4, 3], "route=ferry motorcar=yes duration=00:10"),
    maps.restriction(1, "from:w1 via:n2 to:w2", "restriction=no_left_turn"),
)
LINES = [
    {
        "type": "Feature",
        "id": "way/7",
        "properties": {"highway": "primary", "maxspeed": 50, "oneway": False, "tags": {"maxheight": "3"}},
        "geometry": {"type": "LineString", "coordinates": points},
    }
    for points in (RING[:3], RING[2:])
]
GRAPHML = (
    "<graphml>"
    + "".join(
        f'<key id="{key}" attr.name="{key}"/>' for key in ("x", "y", "highway", "geometry", "speed_kph")
    )
    + '<graph edgedefault="directed">'
    + "".join(f'<node id="{i}"><data key="x">8.{i}</data><data key="y">41</data></node>' for i in (1, 2))
    + '<edge source="1" target="2"><data key="geometry">LINESTRING (8.1 41, 8.15 41.01, 8.2 41)</data></edge>'
    + """<edge source="2" target="1"><data key="highway">['primary', 'service']</data>"""
    + '<data key="speed_kph">40.5</data></edge></graph></graphml>'
)
MAPS = {
    "osm": {"map.osm": OSM},
    "pbf": {"map.osm": OSM},
    "geojson": {"map": json.dumps({"type": "FeatureCollection", "features": LINES})},
    "graphml": {"map": GRAPHML},
    "csv": {
        "nodes.csv": "id,x,y\na,0,0\nb,300,400\nc,9,9\n",
        "edges.csv": "from,to,duration_s,length_m,oneway,keywords\na,b,30,500,yes,toll\nb,c,9.5,490,no,\n",
    },
    "csv in degrees": {
        "nodes.csv": "id,lon,lat\n1,8,41\n2,8.1,41.1\n",
        "edges.csv": "from,to,duration_s\n1,2,50\n2,1,30\n",
    },
    "dimacs": {
        "map.co": "p aux sp co 3\nv 1 8000000 41000000\nv 2 8001000 41000000\nv 3 8001000 41001000\n",
        "map.gr": "c arcs\np sp 3 3\na 1 2 840\na 2 1 840\na 2 3 1110\n",
    },
    "cnode": {
        "map.cnode": "0 0.5 0.5\n1 100.5 0.5\n2 100.5 90.5\n",
        "map.cedge": "0 0 1 100.0\n1 1 2 90.0\n",
    },
}


def as_pbf(path: Path) -> bytes:
    """Not compressed, so that a flipped byte gets past the checksum."""
    import osmium

    target = path.with_suffix(".pbf")
    with osmium.SimpleWriter(osmium.io.File(str(target), "pbf,pbf_compression=none")) as writer:
        for item in osmium.FileProcessor(path):
            writer.add(item)
    return target.read_bytes()


@pytest.mark.parametrize("name", MAPS)
def test_damaged_maps(tmp_path: Path, name: str) -> None:
    files = {file: text.encode() for file, text in MAPS[name].items()}
    if name == "pbf":
        files = {"map.pbf": as_pbf(*maps.write(tmp_path, files))}

    def attempt(random: Random) -> None:
        file = random.choice(list(files))
        try:
            maps.read(*maps.write(tmp_path, files | {file: mutated_file(random, files[file])}))
        except MapError as error:
            assert str(error)

    fuzz(name, 10, attempt)
    assert maps.arcs(maps.read(*maps.write(tmp_path, files)))


def read_forecasts(folder: Path, text: str) -> list[Any]:
    return list(read_updates("weather", maps.write(folder, {"feed": text}), area=None, report=lambda _: None))


@pytest.mark.parametrize(
    "time", ["0001-01-01T00:00:00+23:59", "1969-01-01T00:00:00Z", "9999-01-01T00:00:00Z"]
)
@pytest.mark.parametrize("row", ["{time},{start}", "{start},{time}"])
def test_a_forecast_time_out_of_range_is_refused(tmp_path: Path, row: str, time: str) -> None:
    with pytest.raises(InputError, match="between 1970 and 2200"):
        read_forecasts(tmp_path, f"time,issued,lat,lon,wind\n{row.format(time=time, start=START)},41,8,5\n")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_forecast_value_past_the_limit_is_unknown(tmp_path: Path) -> None:
    reply = {
        "latitude": 41,
        "longitude": 8,
        "generationtime_ms": 1,
        "utc_offset_seconds": 0,
        "hourly_units": {"time": "unixtime", "wind_speed_10m": "m/s"},
        "hourly": {"time": [START, START + 3600, START + 7200], "wind_speed_10m": [5, 1e308, 1e35]},
    }
    (forecast,) = read_forecasts(tmp_path, json.dumps(reply))
    assert forecast["values"] == [[5], [None], [None]]


def test_a_list_in_place_of_a_feature_is_refused(tmp_path: Path) -> None:
    text = json.dumps({"type": "FeatureCollection", "features": [LINES]})
    with pytest.raises(MapError, match="feature 1: is not a JSON object"):
        maps.read(*maps.write(tmp_path, {"map": text}))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_huge_length_is_refused_without_a_warning(tmp_path: Path) -> None:
    with pytest.raises(MapError, match="too great"):
        maps.read(*maps.write(tmp_path, MAPS["cnode"] | {"map.cedge": "0 0 1 1e308\n"}))
