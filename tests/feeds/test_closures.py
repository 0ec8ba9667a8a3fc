"""Published closures, from their files and URLs to the routes that they bar."""

import json

import pytest

from streamroute import Engine, build_network
from streamroute.errors import InputError
from streamroute.files import time_style
from streamroute_services.feeds.live.plan import FeedPlan
from tests.feeds.places import every_saving, read, text_of, written
from tests.feeds.test_alerts import CODE, UPDATE, cap
from tests.feeds.test_live_polling import polls, server  # noqa: F401
from tests.samples import sample
from tests.times import seconds

NOW = seconds("2026-01-12T06:00Z")  # a Monday
EAST = [[8.002, 50], [8.008, 50]]
TRIPS = {"east": "ab", "west": "ba", "north": "sn", "highway east": "cd", "highway west": "fe"}


@pytest.fixture(scope="module")
def roads(tmp_path_factory):
    """A street with a bridge over it, and a divided highway whose carriageways are 7 m apart."""
    folder = tmp_path_factory.mktemp("roads")
    nodes = (
        "a,50,8 b,50,8.01 s,49.999,8.005 n,50.001,8.005 c,50.01,8 d,50.01,8.01 e,50.01006,8 f,50.01006,8.01"
    )
    written(folder / "map" / "nodes.csv", "id,lat,lon\n" + nodes.replace(" ", "\n"))
    edges = "a,b,60,no s,n,60,no c,d,60,yes f,e,60,yes"
    written(folder / "map" / "edges.csv", "from,to,duration_s,oneway\n" + edges.replace(" ", "\n"))
    build_network(folder / "map", folder / "roads.net")
    return folder / "roads.net"


def barred(roads, updates, at="2026-01-12T09:00Z"):
    engine = Engine(roads, clock=lambda: NOW)
    assert not engine.update("roads", updates).rejected
    found = set()
    for name, (tail, head) in TRIPS.items():
        reply = engine.query(
            {"id": 1, "type": "route", "from": {"node": tail}, "to": {"node": head}, "depart": at}
        )
        assert reply["status"] in ("ok", "no_route"), reply
        found |= {name} if reply["status"] == "no_route" else set()
    return found


@pytest.mark.parametrize(
    ("line", "closed"),
    [
        (EAST, {"east"}),
        (EAST[::-1], {"west"}),
        ([[8.0021, 50], [8.002, 50]], {"west"}),
        ([[8.002, 50.01005], [8.008, 50.01005]], {"highway east"}),
        ([[8.008, 50.01001], [8.002, 50.01001]], {"highway west"}),
    ],
)
def test_a_line_closes_its_own_direction(roads, line, closed):
    update = {"id": 1, "geometry": {"type": "LineString", "coordinates": line}, "oneway": True}
    assert barred(roads, [update | {"closed": True}]) == closed


def test_a_line_against_the_only_traffic_is_refused(roads):
    line = {"type": "LineString", "coordinates": [[8.008, 50.00993], [8.002, 50.00993]]}
    (notice,) = (
        Engine(roads).update("roads", {"id": 1, "geometry": line, "oneway": True, "closed": True}).rejected
    )
    assert "against its direction" in notice["error"]["message"]


def work_zone(
    name="1", impact="all-lanes-closed", direction="eastbound", kind="work-zone", shape="LineString"
):
    properties = {"core_details": {"event_type": kind, "direction": direction}, "vehicle_impact": impact}
    return {"id": name, "properties": properties, "geometry": {"type": shape, "coordinates": EAST}}


def wzdx(*features, **more):
    return json.dumps({"feed_info": {"publisher": "dot"}, "features": features} | more)


def datex(kind="roadClosed", direction="eastBound", times="", more=""):
    start, end = (f"<latitude>{lat}</latitude><longitude>{lon}</longitude>" for lon, lat in EAST)
    return (
        '<d2LogicalModel><situation><situationRecord id="1"><validity><validityTimeSpecification>'
        f"<overallStartTime>2020-01-01T00:00:00Z</overallStartTime>{times}</validityTimeSpecification></validity>"
        f"<groupOfLocations><tpegLinearLocation><tpegDirection>{direction}</tpegDirection><to>{end}</to>"
        f"<from>{start}</from></tpegLinearLocation></groupOfLocations>{more}<roadOrCarriagewayOrLaneManagementType>"
        f"{kind}</roadOrCarriagewayOrLaneManagementType></situationRecord></situation></d2LogicalModel>"
    )


def open511(state="CLOSED", direction="W", **schedule):
    event = {
        "id": "x/1",
        "geography": {"type": "LineString", "coordinates": EAST},
        "roads": [{"state": state, "direction": direction}],
        "schedule": schedule or {"intervals": ["2026-01-12T09:30/2026-01-12T10:30"]},
    }
    return json.dumps({"events": [event]})


LORRIES = (
    "<forVehiclesWithCharacteristicsOf><vehicleType>lorry</vehicleType></forVehiclesWithCharacteristicsOf>"
)
TABLE = "lat,lon,to_lat,to_lon,direction,status\n50,8.002,50,8.008,"
WHOLE_ROAD = (
    "Closed (all lanes)",
    "both lanes closed",
    "no lanes open",
    "Mill Lane closed",
    "ALL_LANES_CLOSED",
)
PART_OF_THE_ROAD = (
    "Left lane closed",
    "SOME_LANES_CLOSED",
    "partially closed",
    "1 lane blocked",
    "lane closure",
)
ON_DAYS = (
    "<validPeriod><recurringDayWeekMonthPeriod><applicableDay>{}</applicableDay>"
    "</recurringDayWeekMonthPeriod></validPeriod>"
)


@pytest.mark.parametrize(
    ("text", "closed"),
    [
        (wzdx(work_zone()), {"east"}),
        (wzdx(work_zone(shape="MultiPoint")), {"east"}),
        (wzdx(work_zone(direction="unknown")), {"east", "west"}),
        (wzdx(work_zone(direction="westbound")), {"east", "west"}),
        (wzdx(work_zone(impact="some-lanes-closed"), work_zone("2", kind="detour")), set()),
        (datex(), {"east"}),
        (datex(direction="bothWays"), {"east", "west"}),
        (datex("laneClosures"), set()),
        (datex("carriagewayClosures", more="<lane>lane1</lane>"), set()),
        (datex(more=LORRIES), set()),
        (open511(), {"west"}),
        (open511(direction="BOTH"), {"east", "west"}),
        (open511("SOME_LANES_CLOSED"), set()),
        (TABLE + "westbound,closed\n", {"west"}),
        (TABLE + ",lane closed\n", set()),
        (TABLE + ",flooded\n", {"east", "west"}),
        ("from_node;to_node;oneway\nb;a;yes\n", {"west"}),
        ('wkt,oneway\n"LINESTRING (8.002 50, 8.008 50)",yes\n', {"east"}),
        ('wkt,id\n"LINESTRING (8.002 50, 8.008 50)",1\n', {"east", "west"}),
        *((f"{TABLE},{state}\n", {"east", "west"}) for state in WHOLE_ROAD),
        *((f"{TABLE},{state}\n", set()) for state in PART_OF_THE_ROAD),
        ("from_node,to_node,direction\na,b,westbound\n", {"east", "west"}),
        ("from_node,to_node,direction,oneway\na,b,reverse,yes\n", {"east", "west"}),
        ("from_node,to_node,direction,oneway\na,b,both,yes\n", {"east", "west"}),
        ("from_node,to_node,oneway\na,b,-1\n", {"east", "west"}),
        ("from_node,to_node,speed_kmh,status\na,b,30,closed\n", {"east", "west"}),
        (wzdx(work_zone(impact="All lanes closed")), {"east"}),
        (datex(more="<temporarySpeedLimit>slow</temporarySpeedLimit>"), {"east"}),
        (datex(times="<exceptionPeriod><periodName>Holidays</periodName></exceptionPeriod>"), {"east"}),
        (datex(times=ON_DAYS.format("Monday")), {"east"}),
        (datex(times=ON_DAYS.format("Tuesday")), set()),
        (datex(times=ON_DAYS.format("weekdays")), {"east"}),
        (open511(recurring_schedules=[{"start_date": "2026-01-01", "days": [0]}]), {"west"}),
        (open511(recurring_schedules=[{"start_date": "2026-01-01", "end_date": "2025-01-31"}]), {"west"}),
    ],
)
def test_what_closes(tmp_path, roads, text, closed):
    updates, _ = read("roads", written(tmp_path / "file", text), now_s=NOW)
    assert updates
    assert barred(roads, updates) == closed


NIGHTS = {"start_date": "2020-01-01", "days": [1, 2], "daily_start_time": "22:00", "daily_end_time": "05:00"}
DATEX_NIGHTS = (
    "<validPeriod><recurringTimePeriodOfDay><startTimeOfPeriod>22:00:00</startTimeOfPeriod><endTimeOfPeriod>"
    "05:00:00</endTimeOfPeriod></recurringTimePeriodOfDay><recurringDayWeekMonthPeriod><applicableDay>monday"
    "</applicableDay><applicableDay>tuesday</applicableDay></recurringDayWeekMonthPeriod></validPeriod>"
    "<exceptionPeriod><startOfPeriod>2026-01-13T12:00:00Z</startOfPeriod>"
    "<endOfPeriod>2026-01-14T12:00:00Z</endOfPeriod></exceptionPeriod>"
)


@pytest.mark.parametrize(
    "text", [datex(times=DATEX_NIGHTS), open511(recurring_schedules=[NIGHTS], exceptions=["2026-01-13"])]
)
def test_recurring_local_hours(tmp_path, roads, text):
    updates, _ = read("roads", written(tmp_path / "file", text), now_s=NOW)
    times = ["12T20:30", "12T21:30", "13T03:30", "13T04:30", "13T23:00", "15T23:00", "20T23:00"]
    shut = [time for time in times if barred(roads, updates, f"2026-01-{time}Z")]
    assert shut == ["12T21:30", "13T03:30", "20T23:00"]


def test_a_tables_time_zone_and_date_order(tmp_path):
    path = written(
        tmp_path / "file", "lat,lon,start,end\n50,8,02/03/2026 08:00,29/03/2026\n50,8,,9999-12-31\n"
    )
    (first, second), _ = read("roads", path, time_style=time_style("Europe/Berlin", "dmy"))
    assert (first["start"], first["end"]) == (seconds("2026-03-02T07:00Z"), seconds("2026-03-29T22:00Z"))
    assert second["closed"]
    assert "end" not in second


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("roads", datex(times="<overallEndTime>2026-01-10T12:00:00</overallEndTime>")),
        ("roads", wzdx(work_zone()).replace('"vehicle_i', '"end_date": "2026-01-10T12:00:00", "vehicle_i')),
        ("zones", cap("a").replace("12:00:00+01:00", "12:00:00")),
    ],
)
def test_the_given_time_zone_holds_in_every_format(tmp_path, kind, text):
    style = time_style("America/New_York", None)
    (update,), told = read(kind, written(tmp_path / "file", text), time_style=style)
    assert update["end"] == seconds("2026-01-10T17:00Z")
    assert "--table-timezone" not in told


def test_a_part_with_no_coordinates_is_told(tmp_path):
    coded = "<groupOfLocations><alertCLinear/></groupOfLocations>"
    updates, told = read("roads", written(tmp_path / "file", datex(more=coded)))
    assert updates[0]["closed"]
    assert "a part with no coordinates was left out" in told


def test_fixes_close_nothing(tmp_path):
    with pytest.raises(InputError, match="positions"):
        read("roads", written(tmp_path / "file", "vehicle,lat,lon,status\nv,50,8,moving\n"))


@pytest.mark.parametrize(
    ("name", "closed"),
    [
        ("wzdx-mtc-bay-area-2025-10-10.json.gz", 20),
        ("wzdx-scenario4_detour_linestring_example.geojson", 0),
        ("datex2-luxembourg_chantiers.xml", 1),
        ("datex2-bisonfute_content.xml", 1),
        ("datex2-dgt_situations.xml", 4),
        ("datex2-vegvesen_real_pull.xml", 0),
        ("open511-drivebc.json", 0),
    ],
)
def test_samples(name, closed):
    problems = []
    updates, lost = read("roads", sample(f"data/closures/{name}"), now_s=NOW, warn=problems.append)
    assert not lost
    assert sum("closed" in update for update in updates) == closed
    assert any("keywords" in update for update in updates)
    if "vegvesen" in name:  # its line is in UTM
        lon, lat = updates[-1]["geometry"]["coordinates"][0][0]
        assert 4 < lon < 31
        assert 57 < lat < 72


@every_saving
def test_differently_saved_copies(tmp_path, save):
    for name in "wzdx-hawaii.json", "datex2-luxembourg_chantiers.xml", "open511-drivebc.json":
        path = sample(f"data/closures/{name}")
        copy = written(tmp_path / name, save(text_of(path)))
        assert read("roads", copy, now_s=NOW)[0] == read("roads", path, now_s=NOW)[0]


def changes(sent):
    return [("-" if update.get("delete") else "+") + update["id"].rpartition(":")[2] for update in sent]


def test_a_closure_is_withdrawn_when_it_vanishes_but_not_for_a_fault(server):  # noqa: F811
    a, b = work_zone("a"), work_zone("b")
    replies = wzdx(a, b), wzdx(a, b | {"geometry": None}), "", wzdx(a), wzdx()
    server.play("/", *map(str.encode, replies))
    sent = polls(FeedPlan("roads", [server.url]), 5, area=None)
    assert list(map(changes, sent)) == [["+a", "+b"], ["+a"], [], ["+a", "-b"], ["-a"]]


def test_a_reply_that_the_server_cut_short_withdraws_nothing(server):  # noqa: F811
    a, b = work_zone("a"), work_zone("b")
    server.play("/", *map(str.encode, [wzdx(a, b), wzdx(a, exceededTransferLimit=True), wzdx(a)]))
    sent = polls(FeedPlan("roads", [server.url]), 3, area=None)
    assert list(map(changes, sent)) == [["+a", "+b"], ["+a"], ["+a", "-b"]]


def test_alerts_by_url_follow_pages(server):  # noqa: F811
    def page(name, link=None):
        properties = {"id": name, "sent": "2026-01-12T00:00Z", "status": "Actual", "messageType": "Alert"}
        area = {"type": "Polygon", "coordinates": [[[8, 50], [9, 50], [9, 51], [8, 50]]]}
        features = [{"geometry": area, "properties": properties}]
        return json.dumps({"features": features, "pagination": {"next": link}}).encode()

    server.play("/one", page("a", f"{server.url}/two"), page("c", "/two"), page("c"))
    server.play("/two", page("b"), page("b", "/two"))
    sent = polls(FeedPlan("zones", [f"{server.url}/one"]), 3, area=None)
    # Pages that run in a circle may not be all, so the second poll withdraws nothing.
    assert list(map(changes, sent)) == [["+a", "+b"], ["+c", "+b"], ["+c", "-a", "-b"]]


def test_an_update_takes_the_shape_from_an_earlier_poll(server):  # noqa: F811
    server.play("/", cap("a").encode(), cap("b", CODE, **UPDATE).encode())
    (first,), second = polls(FeedPlan("zones", [server.url]), 2, area=None)
    assert changes(second) == ["+b", "-a"]
    assert second[0]["geometry"] == first["geometry"]
