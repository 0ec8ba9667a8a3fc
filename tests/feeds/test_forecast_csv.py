import pytest

from streamroute.errors import InputError
from streamroute.files.dates import parse_times
from tests.feeds.reading import read, series_at

NOON = 1768305600
WIDE = """lat,lon,time,wind (km/h),Temp °F,rain_mm_h
47.5,9.5,2026-01-13T12:00Z,36,32,1.5
47.5,9.5,2026-01-13T14:00Z,72,50,
"""
LONG = """Latitude,Longitude,valid_time,parameter,value,units
47.5,9.5,1768312800,wind_speed,20,m/s
47.5,9.5,1768305600,wind_speed,36,km/h
47.5,9.5,1768305600,temperature,273.15,K
47.5,9.5,1768312800,temperature,10,C
47.5,9.5,1768305600,precip,1.5,mm/h
47.5,9.5,1768312800,precip,NA,mm/h
"""
SPREADSHEET = """Forecast\r
\r
LAT;LON;DATE;TIME (UTC);WIND [kph];TEMP_F;RAIN (mm/h)\r
47,5;9,5;13.01.2026;12:00;36;32;1,5\r
;;;;;;\r
47,5;9,5;13.01.2026;14:00;72;50;\r
"""


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "table").write_bytes(text.encode(encoding))
    return tmp_path / "table"


@pytest.mark.parametrize("text", [WIDE, LONG, SPREADSHEET])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_layouts_agree(text, encoding, tmp_path):
    forecasts, _ = read(saved(tmp_path, text, encoding))
    assert series_at(forecasts, "wind_speed", 9.5, 47.5) == {NOON: 10, NOON + 3600: 15, NOON + 7200: 20}
    assert list(series_at(forecasts, "temperature", 9.5, 47.5).values()) == [0, 5, 10]
    assert list(series_at(forecasts, "precipitation", 9.5, 47.5).values()) == [1.5, 1.5, None, None]


def test_amounts_are_spread_over_their_period(tmp_path):
    text = f"lat,lon,start,end,member,rain (in)\n1,2,{NOON},{NOON + 7200},a,1\n"
    forecasts, reports = read(saved(tmp_path, text))
    assert series_at(forecasts, "precipitation", 2, 1, "a") == {NOON: 12.7, NOON + 3600: 12.7}
    assert not reports


def test_full_width_brackets_hold_a_unit(tmp_path):
    forecasts, _ = read(saved(tmp_path, f"lat,lon,time,wind \uff08km/h\uff09\n1,2,{NOON},36\n"))
    assert series_at(forecasts, "wind_speed", 2, 1) == {NOON: 10}


def test_assumptions_are_told(tmp_path):
    _, reports = read(saved(tmp_path, "lat,lon,time,wind,rain_mm,uv\n1,2,2026-01-13 12:00,3,1,0\n"))
    for note in ("read as UTC", "read as m/s", "starts at its time", "'uv' ignored"):
        assert note in " ".join(reports)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lat,lon,time,temp\n1,2,01/02/2026 10:00,3\n", "day or the month first"),
        ("lat,lon,time (CET),temp\n1,2,2026-01-13 10:00,3\n", "give each time its offset"),
        (f"lat,lon,time,temp\n1,2,{NOON},280\n", "line 2: temperature cannot be 280"),
        (f"lat,lon,time,wind (bft)\n1,2,{NOON},3\n", "unknown unit 'bft'"),
        (f"lat,lon,time,wind\n1,2,{NOON},3\n1,2,{NOON},4\n", "line 3: wind_speed has another value"),
        (f"time,wind\n{NOON},3\n", "lacks lat, lon"),
    ],
)
def test_ambiguity_is_named(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(saved(tmp_path, text))


@pytest.mark.parametrize(
    "text",
    [
        "1768305600000",
        "01/13/2026 12:00 PM",
        "Tue, 13 Jan 2026 13:00:00 +0100",
        "202601131200",
        "13.01.26 12:00",
    ],
)
def test_date_spellings(text):
    assert parse_times([text]) == [NOON]


def test_one_row_settles_the_order_of_day_and_month():
    assert parse_times(["12/01/2026 12:00", "13/01/2026 12:00"]) == [NOON - 86_400, NOON]
    with pytest.raises(InputError, match="has the day first"):
        parse_times(["13/01/2026", "01/13/2026"])


def test_a_weekday_does_not_hide_the_order_of_day_and_month():
    assert parse_times(["Mon 01/12/2026 12:00", "Tue 01/13/2026 12:00"]) == [NOON - 86_400, NOON]
    with pytest.raises(InputError, match="day or the month first"):
        parse_times(["Mon 01/12/2026 12:00"])


@pytest.mark.parametrize("text", ["2026-01-13 12.30", "2026-01-13T12,5", "2026-01-13+01:00", "2026011312"])
def test_a_time_that_could_pass_for_another_is_refused(text):
    with pytest.raises(InputError, match="write it as"):
        parse_times([text])


def test_other_rows_show_that_ten_digits_are_seconds():
    assert parse_times(["2026011312", "2026011372"]) == [2026011312, 2026011372]


def test_open_meteos_daily_sums_do_not_replace_its_hours(tmp_path):
    text = (
        "latitude,longitude,utc_offset_seconds\n1,2,0\n\n"
        "time,wind_speed_10m (m/s)\n2026-01-13T12:00,30\n2026-01-13T13:00,31\n\n"
        "time,snowfall_water_equivalent_sum (mm)\n2026-01-13,0\n2026-01-14,0\n"
    )
    forecasts, _ = read(saved(tmp_path, text))
    assert series_at(forecasts, "wind_speed", 2, 1) == {NOON: 30, NOON + 3600: 31}
