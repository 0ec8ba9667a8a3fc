import json
import re
import zipfile
from functools import cache
from itertools import permutations

import pytest

from streamroute import Engine, build_network
from streamroute.errors import InputError
from streamroute_services.feeds import read_updates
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
    open_ended = [a for a, _ in shaped if "-000000T0000Z" in str(a["parameters"].get("VTEC"))]
    assert len(open_ended) >= 3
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
    assert "no polygon or circle: 528" in told
    assert "all-clears: 1" in told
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


@cache
def zones_in(name):
    return read("zones", sample(name))[0]


@every_saving
@pytest.mark.parametrize("name", [NWS, DWD])
def test_differently_saved_copies(tmp_path, name, save):
    copy = written(tmp_path / "copy", save(text_of(sample(name))))
    assert read("zones", copy)[0] == zones_in(name)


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


def info(alert, more):
    return alert.replace("<info>", f"<info>{more}")


def sent_by(sender, alert):
    return alert.replace("<sent>", f"<sender>{sender}</sender><sent>")


CODE = "<geocode><valueName>district</valueName><value>7</value></geocode>"
FAR = "<polygon>40,8 40,9 41,9 40,8</polygon>"
UPDATE = {"kind": "Update", "minute": 5, "refers": "a"}


@pytest.mark.parametrize(
    ("alerts", "blocks", "message"),
    [
        ([cap("a", SQUARE + "<circle>50,8 0</circle>")], True, "the rest is kept"),
        ([cap("a", SQUARE + "<polygon>50,8 51,8 50,8</polygon>")], True, "sliver"),
        ([cap("a", f"{SQUARE}</area><area>{CODE}")], True, "an area with no polygon"),
        ([cap("a").replace("2026-01-10T12:00:00+01:00", "soon")], True, "no end"),
        ([sent_by("me", cap("a")), sent_by("you", cap("a", FAR, minute=5))], True, ""),
        ([sent_by("you", cap("a")), sent_by("me", cap("b", FAR, **UPDATE))], True, ""),
        ([sent_by("me", cap("a")), sent_by("me", cap("b", FAR, **UPDATE))], False, ""),
        ([cap("b", CODE, **UPDATE), cap("a").replace("T12:00", "T09:10")], True, "earlier alert's shape"),
        ([cap("a"), info(cap("b", **UPDATE), "<responseType>AllClear</responseType>")], False, "all-clears"),
        ([info(cap("a"), "<severity>Minor</severity>")], False, "severity"),
        ([info(cap("a"), "<severity>Moderate</severity>")], True, ""),
    ],
)
def test_flaws_identity_and_severity(tmp_path, road, alerts, blocks, message):
    files = [written(tmp_path / str(n), alert) for n, alert in enumerate(alerts)]
    zones, told = read("zones", *files, min_severity="moderate")
    assert is_blocked(road, zones) == blocks
    assert message in told if message else not told


def test_a_shapeless_update_alone_withdraws_nothing(tmp_path, road):
    first, _ = read("zones", written(tmp_path / "1", cap("a")))
    second, _ = read("zones", written(tmp_path / "2", cap("b", CODE, **UPDATE)))
    assert is_blocked(road, first + second)


RING = [[8.01, 49.99], [8.02, 49.99], [8.02, 50.01], [8.01, 50.01], [8.01, 49.99]]


def feature(ring=RING, when=None, **properties):
    geometry = {"type": "Polygon", "coordinates": [ring]}
    return json.dumps({"type": "Feature", "geometry": geometry, "properties": properties, "when": when})


@pytest.mark.parametrize(
    ("text", "start", "end"),
    [
        (feature(start="2026-01-10T08:00:00", end="2026-01-10"), "2026-01-10T08:00Z", "2026-01-11T00:00Z"),
        (feature(start="2026-01-10T08:00Z", end="Until further notice"), "2026-01-10T08:00Z", None),
        (feature(start="dawn", end="2026-01-10T08:00Z"), None, "2026-01-10T08:00Z"),
        (
            feature(when={"interval": ["2026-01-01T00:00Z", "2026-01-02T00:00Z"]}),
            "2026-01-01T00:00Z",
            "2026-01-02T00:00Z",
        ),
    ],
)
def test_a_features_times(tmp_path, text, start, end):
    (zone,), _ = read("zones", written(tmp_path / "f", text))
    assert (zone.get("start"), zone.get("end")) == (start and seconds(start), end and seconds(end))


def test_equal_ids_of_two_files_are_two_zones_and_a_swap_is_told(tmp_path, road):
    rings = RING, [point[::-1] for point in RING]
    files = [written(tmp_path / str(n), feature(ring, set="alerts", id=0)) for n, ring in enumerate(rings)]
    told = []
    payloads = list(read_updates("zones", files, area=(8, 50, 8.03, 50), report=told.append))
    assert is_blocked(road, payloads[0] + payloads[1])
    assert "miss the map: 1; swapping lat and lon would fit" in told[-1]


@pytest.mark.parametrize("name", ["z.shp", "z.gpkg", "z.shp.zip", "z.kml", "z.kmz"])
def test_gis_files(tmp_path, name):
    import numpy as np
    import pyogrio
    import pyproj
    import shapely

    path = tmp_path / name
    end = "2026-01-10T12:00:00Z"
    if ".km" in name:
        ring = " ".join(f"{lon},{lat},0" for lon, lat in RING)
        kml = (
            f"<kml><Document><Folder><Placemark><TimeSpan><end>{end}</end></TimeSpan><MultiGeometry>"
            "<Point><coordinates>8,50</coordinates></Point><Polygon><outerBoundaryIs><LinearRing>"
            f"<coordinates>{ring}</coordinates></LinearRing></outerBoundaryIs></Polygon></MultiGeometry>"
            "</Placemark></Folder></Document></kml>"
        )
        written(path, kml.encode("utf-16"))
        if name == "z.kmz":
            with zipfile.ZipFile(path, "w") as archive:
                archive.writestr("doc.kml", kml)
    else:
        to_utm = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform
        shapes = shapely.to_wkb([shapely.Polygon([to_utm(*point) for point in RING])])
        cells = [np.array([end], object)]
        pyogrio.raw.write(
            str(path),
            shapes,
            cells,
            ["END"],
            crs="EPSG:32632",
            geometry_type="Polygon",
            driver="GPKG" if name == "z.gpkg" else "ESRI Shapefile",
        )
    (zone,), _ = read("zones", path)
    assert zone["end"] == seconds(end)
    assert shapely.geometry.shape(zone["geometry"]).hausdorff_distance(shapely.Polygon(RING)) < 1e-7
    if name == "z.shp":
        path.with_suffix(".prj").unlink()
        with pytest.raises(InputError, match="names no coordinate system"):
            read("zones", path)
