import json
import re
import zipfile
from itertools import permutations

import pytest

from streamroute import Engine, build_network
from streamroute.errors import InputError
from tests.feeds.places import every_saving, read, text_of, written
from tests.samples import sample
from tests.times import seconds

NWS, DWD = "data/weather/nws-alerts-2025-03-17.json.gz", "data/weather/dwd-cap-heavy-rain.xml"
SQUARE = "<polygon>49.99,8.01 49.99,8.02 50.01,8.02 50.01,8.01 49.99,8.01</polygon>"


def cap(identifier, area=SQUARE, *, kind="Alert", status="Actual", minute=0, refers=None):
    references = f"<references>me,{refers},2026-01-10T08:00:00-00:00</references>" if refers else ""
    return (
        f'<alert xmlns="urn:oasis:names:tc:emergency:cap:1.2"><identifier>{identifier}</identifier>'
        f"<sent>2026-01-10T08:{minute:02}:00-00:00</sent><status>{status}</status><msgType>{kind}</msgType>"
        f"{references}<info><expires>2026-01-10T12:00:00+01:00</expires><area>{area}</area></info></alert>"
    )


@pytest.fixture(scope="module")
def road(tmp_path_factory):
    folder = tmp_path_factory.mktemp("road")
    written(folder / "map" / "nodes.csv", "id,lat,lon\na,50,8\nb,50,8.03\n")
    written(folder / "map" / "edges.csv", "from,to,duration_s\na,b,120\n")
    build_network(folder / "map", folder / "road.net")
    return folder / "road.net"


def is_blocked(road, zones):
    engine = Engine(road, clock=lambda: seconds("2026-01-10T08:30:00Z"))
    assert not engine.update("zones", zones).rejected
    query = {"id": "q", "type": "route", "from": {"node": "a"}, "to": {"node": "b"}}
    reply = engine.query(query | {"avoid_zones": ["alerts"]})
    assert reply["status"] in ("ok", "no_route"), reply
    return reply["status"] == "no_route"


def test_nws_sample(road):
    zones, told = read("zones", sample(NWS))
    shaped = [
        (f["properties"], f["geometry"])
        for f in json.loads(text_of(sample(NWS)))["features"]
        if f["geometry"]
    ]
    assert len(shaped) == 91
    # Three flood warnings have no end, and begin after their message expires.
    open_ended = [a for a, _ in shaped if not a["ends"] and seconds(a["expires"]) < seconds(a["onset"])]
    assert len(open_ended) == 3
    assert [{"end": None} | zone for zone in zones if "delete" not in zone] == [
        {
            "set": "alerts",
            "id": alert["id"],
            "issued": seconds(alert["sent"]),
            "start": seconds(alert["onset"]),
            "end": None if alert in open_ended else seconds(alert["ends"] or alert["expires"]),
            "geometry": geometry,
        }
        for alert, geometry in shaped
    ]
    replaced = {earlier["identifier"] for alert, _ in shaped for earlier in alert["references"]}
    assert replaced <= {zone["id"] for zone in zones if "delete" in zone}
    assert "no polygon or circle: 529" in told
    assert "system messages: 1" in told
    assert not Engine(road, clock=lambda: seconds("2025-03-17T20:00Z")).update("zones", zones).rejected


def test_dwd_sample_gives_one_zone_for_its_eight_languages(road):
    (zone, withdrawal), told = read("zones", sample(DWD))
    pairs = re.findall(r"([\d.]+),([\d.]+)", re.search("<polygon>(.*?)<", text_of(sample(DWD)))[1])
    assert zone["geometry"]["coordinates"] == [[[[float(lon), float(lat)] for lat, lon in pairs]]]
    assert (zone["start"], zone["end"]) == (seconds("2023-06-23T09:14Z"), seconds("2023-06-23T13:00Z"))
    assert withdrawal["delete"]
    assert "fc4f7fd9" in withdrawal["id"]
    assert not told
    assert not Engine(road, clock=lambda: zone["start"]).update("zones", [zone, withdrawal]).rejected


@every_saving
@pytest.mark.parametrize("name", [NWS, DWD])
def test_differently_saved_copies(tmp_path, name, save):
    copy = written(tmp_path / "copy", save(text_of(sample(name))))
    assert read("zones", copy)[0] == read("zones", sample(name))[0]


def test_updates_and_cancellations_hold_in_any_order(tmp_path, road):
    first = written(tmp_path / "1", cap("a"))
    update = written(tmp_path / "2", cap("b", kind="Update", minute=5, refers="a"))
    cancel = written(tmp_path / "3", cap("c", kind="Cancel", minute=9, refers="b"))
    assert is_blocked(road, read("zones", update, first)[0])
    for files in permutations([first, update, cancel]):
        assert not is_blocked(road, read("zones", *files)[0])


HOLE = "<geocode><valueName>EXCLUDE_POLYGON</valueName><value>49,7 49,9 51,9 51,7 49,7</value></geocode>"


@pytest.mark.parametrize(
    ("alert", "blocks", "message"),
    [
        (cap("a", "<circle>50.01,8.015 1.2</circle>"), True, ""),
        (cap("a", "<circle>50.01,8.015 1.0</circle>"), False, ""),
        (cap("a", "<circle>50.01,8.015 1.2</circle><circle>51,8 1</circle>"), True, ""),
        (cap("a", "<circle>50.01,8.015 1.0</circle><circle>51,8 1</circle>"), False, ""),
        (cap("a", f"<polygon>48,6 48,10 52,10 52,6 48,6</polygon>{HOLE}"), False, ""),
        (cap("a", status="Exercise"), False, "exercises"),
        (cap("a", "<polygon/>"), False, "no polygon or circle: 1"),
        (cap("a", "<polygon>-120,38 -121,38 -121,39 -120,38</polygon>"), False, "latitude first"),
        ('{"@context": ["https://api.weather.gov/ontology#"], "features": []}', False, ""),
    ],
)
def test_what_blocks_a_road(tmp_path, road, alert, blocks, message):
    zones, told = read("zones", written(tmp_path / "alert", alert))
    assert is_blocked(road, zones) == blocks
    assert message in told if message else not told


@pytest.mark.parametrize(
    ("name", "value", "end"),
    [
        ("eventEndingTime", "2026-01-12T00:00:00-05:00", seconds("2026-01-12T05:00Z")),
        ("VTEC", "/O.NEW/", None),
    ],
)
def test_an_nws_hazard_in_cap_outlasts_its_message(tmp_path, name, value, end):
    parameter = f"<parameter><valueName>{name}</valueName><value>{value}</value></parameter>"
    alert = cap("a").replace("<info>", f"<info><onset>2026-01-11T00:00:00-05:00</onset>{parameter}")
    (zone,), _ = read("zones", written(tmp_path / "alert", alert))
    assert zone.get("end") == end


def test_several_alerts_in_an_archive_or_a_feed(tmp_path):
    with zipfile.ZipFile(tmp_path / "all", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in "ab":
            archive.writestr(f"{name}.xml", cap(name))
    entries = "".join(f"<entry><content>{cap(name)}</content></entry>" for name in "ab")
    feed = written(tmp_path / "feed", f'<feed xmlns="http://www.w3.org/2005/Atom">{entries}</feed>')
    for path in tmp_path / "all", feed:
        assert [zone["id"] for zone in read("zones", path)[0]] == ["a", "b"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('<!DOCTYPE alert [<!ENTITY x SYSTEM "other.txt">]>' + cap("&x;"), "entities"),
        (cap("a")[:-20], "truncated"),
        ('{"crs": {"properties": {"name": "EPSG:3857"}}, "features": []}', "WGS 84"),
    ],
)
def test_refusals(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read("zones", written(tmp_path / "file", content))


def test_plain_geojson(tmp_path):
    area = {"type": "Polygon", "coordinates": [[[8, 50], [9, 50], [9, 51], [8, 50]]]}
    point = {"type": "Point", "coordinates": [8, 50]}
    features = [
        {"type": "Feature", "geometry": area, "properties": None},
        {"type": "Feature", "id": 7, "geometry": point, "properties": {"SET": "fires", "radius_m": 90}},
        {"type": "Feature", "geometry": point, "properties": {}},
    ]
    path = written(
        tmp_path / "parks.geojson", json.dumps({"type": "FeatureCollection", "features": features})
    )
    zones, told = read("zones", path)
    assert zones == [
        {"set": "parks", "id": "parks-1", "geometry": area},
        {"set": "fires", "id": "7", "circle": {"center": {"lat": 50, "lon": 8}, "radius_m": 90}},
    ]
    assert "feature 3: a Point needs" in told
    assert {zone["set"] for zone in read("zones", path, source_name="mine")[0]} == {"mine"}
    ours = {"id": "z", "geometry": area, "set": "own"}
    assert read("zones", written(tmp_path / "ours", json.dumps(ours)))[0] == [ours]
