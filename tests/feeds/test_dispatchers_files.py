"""Tables, workbooks and query files as dispatchers hold them."""

import gzip
import io
import json
import zipfile
from datetime import UTC, datetime

import pytest

from streamroute.errors import InputError
from streamroute.files import parse_times, read_table, time_style, zone_note
from streamroute.fleet.tags import TagSets
from streamroute.messages import Forecast, Position, validate
from streamroute_services.cli.streams import open_lines
from tests.feeds.reading import read

EIGHT = datetime(2026, 3, 4, 8, tzinfo=UTC).timestamp()
ISO = "2026-03-04T08:00:00Z"


@pytest.fixture
def fixes(tmp_path):
    def reading(content, kind="positions", **options):
        (tmp_path / "p").write_bytes(content if isinstance(content, bytes) else content.encode())
        updates, reports = read(tmp_path / "p", kind=kind, **options)
        return updates, "\n".join(reports)

    return reading


def workbook(sheets, first_row=1):
    """A tuple holds a date as Excel does, in days."""

    def cell(place, value):
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{value}</t></is></c>'
        style, number = (1, *value) if isinstance(value, tuple) else (0, value)
        return f'<c r="{place}" s="{style}"><v>{number}</v></c>'

    office = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("[Content_Types].xml", "<Types/>")
        link = f'<Relationship Id="w" Type="{office}/officeDocument" Target="xl/workbook.xml"/>'
        archive.writestr("_rels/.rels", f"<Relationships>{link}</Relationships>")
        listed = links = ""
        for index, (name, rows) in enumerate(sheets.items(), 1):
            listed += f'<sheet name="{name}" sheetId="{index}" r:id="s{index}"/>'
            links += (
                f'<Relationship Id="s{index}" Type="{office}/worksheet" Target="worksheets/{index}.xml"/>'
            )
            body = "".join(
                f'<row r="{n}">{"".join(cell(f"{chr(65 + c)}{n}", v) for c, v in enumerate(row))}</row>'
                for n, row in enumerate(rows, first_row)
            )
            archive.writestr(
                f"xl/worksheets/{index}.xml", f"<worksheet><sheetData>{body}</sheetData></worksheet>"
            )
        archive.writestr(
            "xl/workbook.xml", f'<workbook xmlns:r="{office}"><sheets>{listed}</sheets></workbook>'
        )
        archive.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{links}</Relationships>")
        formats = '<cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs>'
        archive.writestr("xl/styles.xml", f"<styleSheet>{formats}</styleSheet>")
    return data.getvalue()


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("Vehicle,Date (UTC),Time (UTC)", "van,04-Mar-2026,08:00:00"),
        ("Vehicle,Time (local),Time (UTC)", "van,2026-03-04 09:00,2026-03-04 08:00"),
        ("Vehicle,Last Update", f"van,{ISO}"),
        ("ID,Vehicle Name,Time", f"1,van,{ISO}"),
        ("id,plate,time", f"van,AB-12,{ISO}"),
        ("Fahrzeug,Datum,Uhrzeit", "van,04.03.2026,08:00"),
        ("Name,Seen", f"van,{EIGHT:.0f}"),
    ],
)
def test_the_vehicle_and_the_time_are_found(fixes, headings, cells):
    found, _ = fixes(f"{headings},lat,lon\n{cells},41.1,-8.6\n")
    assert found == [{"id": "van", "time": EIGHT, "lat": 41.1, "lon": -8.6}]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (f"lat,lon,id,Sent,Stored\n1,2,a,{ISO},{ISO}\n", "'Sent', 'Stored'"),
        ("lat,lon,id,Uhrzeit\n1,2,a,08:00\n", "'Uhrzeit' has no dates"),
        ("lat,lon,id,Time (CET)\n1,2,a,2026-03-04 09:00\n", "says 'CET'"),
        (f"lat,lon,time,Wagen\n1,2,{ISO},a\n3,4,{ISO},b\n", "differ in 'Wagen'"),
        ("lat,lon,id,time\n1,2,a,04/03/2026 08:00\n", "--date-order"),
    ],
)
def test_a_doubtful_column_is_refused_by_name(fixes, table, cause):
    with pytest.raises(InputError, match=cause):
        fixes(table)


def test_a_bad_cell_costs_its_value_or_its_row(fixes):
    rows = [f"a,{ISO},1,N/A,true", f"b,{ISO},1,999,", f"c,{ISO},1,9,false", "d,never,1,9,1", f"e,{ISO},?,9,1"]
    found, told = fixes("id,time,lat,heading,valid,lon\n" + "".join(f"{row},2\n" for row in rows))
    assert found == [{"id": name, "time": EIGHT, "lat": 1, "lon": 2} for name in "ab"]
    for cause in ("'N/A'", "line 4: the fix is marked", "line 5: time 'never'", "line 6: lat '?'"):
        assert cause in told


def test_the_zone_and_the_date_order_reach_the_readers(fixes):
    style = time_style("America/New_York", "mdy")
    found, told = fixes("id,time,lat,lon\na,03/04/2026 03:00,1,2\n", time_style=style)
    assert (found[0]["time"], told) == (EIGHT, "")
    for heading, clock in (("time", "03:00"), ("time_utc", "08:00")):
        table = f"{heading},lat,lon,gust (m/s)\n03/04/2026 {clock},1,2,9\n"
        assert fixes(table, "weather", time_style=style)[0][0]["start"] == ISO
    assert "clocks change" in zone_note(["2026-11-01 01:30"], style)
    assert parse_times(["2026-03-04 13:30"], time_style("+05:30", None)) == [EIGHT]
    with pytest.raises(InputError, match="Europe/Lisbon"):
        time_style("Lisbon", None)


def test_traccars_exports(fixes):
    header = (
        "id,deviceId,protocol,serverTime,deviceTime,fixTime,valid,latitude,longitude,altitude,speed,course"
    )
    row = f"1,7,gt06,{ISO},{ISO},{ISO},true,41.1,-8.6,0.0,10.0,90.0"
    position = json.loads(
        f'{{"id": 1, "deviceId": 7, "fixTime": "{ISO}", "latitude": 41.1, "longitude": -8.6}}'
    )
    expected = {"id": "7", "time": EIGHT, "lat": 41.1, "lon": -8.6, "heading_deg": 90, "accuracy_m": 25}
    for content in (
        f"{header},address,accuracy,sat\n{row},Rua Nova, 12, Porto,25.0,9\n",
        json.dumps([position | {"speed": 10, "course": 90, "accuracy": 25}, position | {"valid": False}]),
    ):
        assert fixes(content)[0] == [expected | {"speed_mps": pytest.approx(5.144, abs=1e-3)}]


@pytest.mark.parametrize(
    ("age_s", "trigger", "time"),
    [(7200, "p", EIGHT), (7200, "u", EIGHT - 7200), (1024 * 604_800, "u", EIGHT)],
)
def test_only_a_ping_or_a_week_rollover_redates_a_fix(fixes, age_s, trigger, time):
    message = {"_type": "location", "tid": "a", "lat": 1, "lon": 2, "t": trigger}
    assert fixes(json.dumps(message | {"tst": EIGHT - age_s, "created_at": EIGHT}))[0][0]["time"] == time


def test_near_misses_are_read_or_refused(fixes):
    fix = {"id": "a", "lat": 1, "lon": 2}
    assert validate(Position, fix | {"timestamp": ISO}).time == EIGHT
    assert validate(Position, fix | {"time": ISO, "timestamp": "junk"}).time == EIGHT
    forecast = {"variable": "temperature", "units": "degF", "start": ISO, "step_s": 3600, "points": []}
    assert validate(Forecast, forecast).unit == "degF"
    for extra, cause in (({"valid": False}, "not valid"), ({"lastSeen": ISO}, "has 'lastSeen'")):
        found, told = fixes(json.dumps(fix | extra))
        assert found == []
        assert cause in told
    found, told = fixes(json.dumps(fix | {"eta": ISO}))
    assert found == [fix]
    assert "'eta' is ignored" in told


def test_tags_match_in_any_case_and_keep_their_spelling():
    tags = TagSets()
    number = tags.acquire(["Free", "FREE", "Kühl"])
    assert (tags.having(["free", "KÜHL"], 1)[1], tags[number]) == (1, ["FREE", "Free", "Kühl"])
    tags.release(number)
    assert tags.having(["free"], 0)[1] == 0


def test_a_workbook_is_read_as_its_tables(fixes, tmp_path):
    rows = [["vehicle", "time", "lat", "lon"], [7, (46085 + 1 / 3,), 41.125, "-8,6"], [8, ISO, 99, 1]]
    found, told = fixes(workbook({"Notes": [["Monday"]], "Vans": rows}, first_row=3))
    assert found == [{"id": "7", "time": EIGHT, "lat": 41.125, "lon": -8.6}]
    assert "sheet Notes: is no table" in told
    assert "sheet Vans, line 5: lat" in told
    assert read_table(tmp_path / "p", {"vehicle": []}, required=["vehicle"]).texts("vehicle") == ["7", "8"]
    weather = workbook({"A": [["time", "lat", "lon", "gust (m/s)"], [ISO, 1, 2, 30]]})
    assert fixes(weather, "weather")[0][0]["values"] == [[30]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (workbook({"A": [["lat", "lon"]]})[:-200], "Excel workbook that is truncated"),
        (workbook({"A": [[1] * 26]}, first_row=1_000_000), "limit of 20,000,000 cells"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"\.xls.*save it as"),
        (b"PAR1\x15\x04", "Parquet; export"),
        (b"<TrainingCenterDatabase>", "TCX.*GPSBabel"),
        (b"$GPRMC,080000,A", "NMEA.*GPSBabel"),
    ],
    ids=range(6),
)
def test_what_cannot_be_read_is_named(fixes, content, cause):
    with pytest.raises(InputError, match=cause):
        fixes(content)


QUERIES = [{"id": "é", "type": "status"}, {"id": "2", "to": {"node": "b"}}]
LINES = "".join(json.dumps(query, ensure_ascii=False) + "\n" for query in QUERIES)
SAVED = {
    "utf-16": LINES.encode("utf-16"),
    "cp1252": LINES.encode("cp1252"),
    "cr": LINES.replace("\n", "\r").encode("utf-8-sig"),
    "gzip": gzip.compress(LINES.encode()),
    "list": json.dumps(QUERIES).encode(),
    "indented": json.dumps(QUERIES, indent=2).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_queries_may_be_saved_as_feeds_are(tmp_path, way):
    (tmp_path / "q").write_bytes(SAVED[way])
    assert list(map(json.loads, open_lines(tmp_path / "q"))) == QUERIES
