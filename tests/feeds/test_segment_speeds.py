"""OSRM's segment-speed files."""

import pytest

from streamroute.errors import InputError
from streamroute_services.feeds import read_updates


def read(folder, text, kind="roads", **options):
    (folder / "speeds").write_text(text)
    reports = []
    payloads = list(read_updates(kind, [folder / "speeds"], area=None, report=reports.append, **options))
    return [update for payload in payloads for update in payload], reports


@pytest.mark.parametrize(
    "text",
    [
        "1,2,30.5\n2,1,0\n",
        "1,2,30.5,8.1,a comment, with commas\n2,1,0,,shut",
        "\ufefffrom_osm_id,to_osm_id,edge_speed_in_km_h\r\n1, 2, 30.5\r\n\r\n2,1,0.0\r\n",
        "1.0,2.0,30.5\n2.0,1.0,0.0\n",
        "1;2;30,5\n2;1;0\n;;\n",
        '"1","2","30,5"\n"2","1","0"\n',
    ],
)
def test_each_row_is_an_update_and_zero_closes(tmp_path, text):
    common = {"oneway": True, "direct": True, "end": 99}
    assert read(tmp_path, text, end=lambda: 99) == (
        [
            {"id": "osrm:1:2", "edges": [["1", "2"]], "speed_kmh": 30.5} | common,
            {"id": "osrm:2:1", "edges": [["2", "1"]], "closed": True} | common,
        ],
        [],
    )


def test_bad_rows_are_counted_and_lose_no_other(tmp_path):
    updates, reports = read(tmp_path, "1,2\n1,2,-3\n1,2,30\n4,4,9\n" + "1,2,50 mph\n" * 20 + "2,3,401\n")
    assert [update["speed_kmh"] for update in updates] == [30]
    assert len(reports) == 11
    assert "line 2: a speed must be from 0 to 400" in reports[1]
    assert "24 of 25 rows were bad" in reports[-1]


@pytest.mark.parametrize(
    ("text", "kind", "words"),
    [
        ("from,to,speed_mph\n1,2,30\n", "roads", "must be in km/h"),
        ("from,to,duration_s\n1,2,30\n", "roads", "roads can be read only from"),
        ("1,2,30\n", "zones", "holds roads, not zones"),
    ],
)
def test_other_tables_are_not_taken_for_speeds(tmp_path, text, kind, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text, kind)


def test_a_table_with_periods_is_not_taken_for_segment_speeds(tmp_path):
    (update,), _ = read(tmp_path, "from_node,to_node,speed_kmh,end\n1,2,90,1768305600\n")
    assert (update["speed_kmh"], update["end"]) == (90, 1768305600)
    (update,), _ = read(tmp_path, "from_node,to_node,speed_kmh,comment\n1,2,90,dry\n")
    assert update["id"] == "osrm:1:2"
