import gzip
import json
import os
from pathlib import Path

import numpy as np
import pytest

from streamroute import InputError
from streamroute.messages.values import parse_time
from streamroute_services.feeds import payloads
from streamroute_services.feeds.read import read_updates
from tests.feeds.reading import read

FIXES = [{"id": f"vån-{n}", "time": 1_768_032_000 + n, "lat": 41.1, "lon": -8.6} for n in range(3)]
LINES = "".join(json.dumps(fix, ensure_ascii=False) + "\n" for fix in FIXES)
FORECAST = {"variable": "wind_speed", "start": "2026-01-10T08:00:00Z", "step_s": 3600}


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def save(content):
        Path("file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return Path("file")

    return save


@pytest.mark.parametrize(
    "content",
    [
        LINES,
        LINES.rstrip(),
        "\n\n" + LINES.replace("\n", "\r\n\r\n"),
        LINES.encode("utf-8-sig"),
        LINES.encode("utf-16"),
        gzip.compress(LINES.encode()),
        json.dumps(FIXES),
        json.dumps(FIXES, indent=2),
        "[\n" + ",\n".join(map(json.dumps, FIXES)) + "\n]",
        "\n".join(json.dumps(fix, indent=1) for fix in FIXES),
        json.dumps(FIXES[:2]) + "\n" + json.dumps(FIXES[2]),
    ],
    ids=range(11),
)
def test_every_way_of_saving_gives_the_same_updates(saved, content):
    assert read(saved(content), kind="positions") == (FIXES, [])


@pytest.mark.parametrize("line", [1, 2, 4])
@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ('{"id": "x", "lat":', "broken JSON at column 19"),
        ("not JSON", "broken JSON"),
        ('{"id": "x", "lat": 91, "lon": 0}', "lat: input should be less than or equal to 90"),
        ('{"id": "x", "lat": NaN, "lon": 0}', "lat: input should be a finite number"),
        ('{"id": "\\ud800", "lat": 1, "lon": 1}', "id: "),
        ('{"hello": 1}', "id: this field is required"),
        ('{"id":' + "[" * 100_000, "the JSON is nested too deeply"),
    ],
    ids=range(7),
)
def test_a_bad_line_is_reported_with_its_place_and_the_rest_go_on(saved, line, bad, cause):
    lines = LINES.splitlines()
    lines.insert(line - 1, bad)
    updates, (report,) = read(saved("\n".join(lines)), kind="positions")
    assert updates == FIXES
    assert report.startswith(f"file, line {line}: {cause}")


def test_a_bad_item_of_a_list_is_reported_with_its_place(saved):
    items = [FIXES[0], {"id": "lost"}, FIXES[1]]
    for content, place in (json.dumps(items), "line 1, item 2"), (json.dumps(items, indent=1), "line 8"):
        updates, (report,) = read(saved(content), kind="positions")
        assert updates == FIXES[:2]
        assert report.startswith(f"file, {place}: give exactly one of")


@pytest.mark.parametrize(("cut", "kept", "cause"), [(2, 3, "is truncated"), (20, 2, "broken JSON")])
def test_a_truncated_list_keeps_its_whole_items(saved, cut, kept, cause):
    updates, (report,) = read(saved(json.dumps(FIXES, indent=1)[:-cut]), kind="positions")
    assert updates == FIXES[:kept]
    assert cause in report


@pytest.mark.parametrize(
    ("content", "kind", "cause"),
    [
        ("id,lat,lon\n1,2,3\n", "roads", "which holds positions, not roads"),
        (LINES, "weather", "holds no weather updates"),
        (b"GRIB\0\0\0\2", "positions", "is GRIB, which holds weather"),
        (gzip.compress(LINES.encode())[:-12], "positions", "is truncated"),
    ],
    ids=range(4),
)
def test_a_file_of_another_kind_is_refused_with_the_reason(saved, content, kind, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(content), kind=kind)


@pytest.mark.parametrize("content", ["", " \n\n"])
def test_an_empty_file_is_said_to_be_so(saved, content):
    assert read(saved(content)) == ([], ["file: is empty"])


def test_many_positions_are_gathered_into_few_lists(saved):
    payloads = read_updates("positions", [saved(LINES * 1500)], area=None, report=pytest.fail)
    assert list(map(len, payloads)) == [2000, 2000, 500]


def test_standard_input_is_passed_on_while_it_is_still_open(monkeypatch):
    reading, writing = os.pipe()
    with open(reading) as stdin, open(writing, "wb", buffering=0) as pipe:  # noqa: PTH123
        monkeypatch.setattr("sys.stdin", stdin)
        reports = []
        payloads = read_updates("positions", [Path("-")], area=None, report=reports.append)
        for fix in FIXES:
            pipe.write(json.dumps(fix).encode() + b"\n")
            assert next(payloads) == [fix]
        pipe.write(b"{oops")
        pipe.close()
        assert list(payloads) == []
    assert reports[0].startswith("standard input, line 4: broken JSON")


def test_standard_input_may_be_gzipped(saved, monkeypatch):
    with saved(gzip.compress(LINES.encode())).open() as stdin:
        monkeypatch.setattr("sys.stdin", stdin)
        assert read(Path("-"), kind="positions") == (FIXES, [])


def statements(forecast):
    """Each (time, x, y, value, confidence) that a forecast holds."""
    if "points" in forecast:
        return [
            (n, *p["at"].values(), value) for p in forecast["points"] for n, value in enumerate(p["values"])
        ]
    if "grid" in forecast:
        sites = [(x, y) for y in forecast["grid"]["y"] for x in forecast["grid"]["x"]]
    else:
        sites = list(zip(forecast["sites"]["x"], forecast["sites"]["y"], strict=True))
    return [
        (parse_time(forecast["start"]) + step * forecast["step_s"], *site, value, confidence)
        for step, rows in enumerate(zip(forecast["values"], forecast["confidence"], strict=True))
        for site, value, confidence in zip(sites, *rows, strict=True)
    ]


@pytest.mark.parametrize("form", ["grid", "sites", "points"])
def test_a_split_forecast_says_what_the_whole_did(saved, monkeypatch, form):
    monkeypatch.setattr(payloads, "PAYLOAD_BYTES", 700)
    values, confidence = np.random.default_rng(0).random((2, 3, 143)).round(2).tolist()
    tables = {"values": values, "confidence": confidence}
    whole = (
        FORECAST
        | {
            "grid": {"grid": {"x": list(range(13)), "y": list(range(11))}} | tables,
            "sites": {"sites": {"x": list(range(143)), "y": [5] * 143}} | tables,
            "points": {"points": [{"at": {"node": f"n{n}"}, "values": [n, None]} for n in range(143)]},
        }[form]
    )
    parts, _ = read(saved(json.dumps(whole)), source_name="mine")
    assert len(parts) > 6
    assert {part["source"] for part in parts} == {"mine"}
    assert sorted(s for part in parts for s in statements(part)) == sorted(statements(whole))
