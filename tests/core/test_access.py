"""What tags mean for each vehicle, and when."""

import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import orjson
import pytest

from streamroute.network import BANNED_TURN, Access, RoadKind, Vehicle, closed_times, describe_schedule
from streamroute.network.importers.osm_profile import node_profile, way_profile, with_node
from streamroute.network.importers.speeds import default_speeds
from tests.maps.support import CAR, TRUCK, VAN

HEAVY = Vehicle(weight_t=10)
HOUR_MS = 3_600_000


def parsed(text):
    return dict(tag.split("=", 1) for tag in text.split(" + "))


def profile(text):
    return way_profile({"highway": "residential", **parsed(text)}, [], default_speeds(), is_osm=True)


def passage(text, vehicle=CAR, direction=0):
    found = profile(text)
    assert RoadKind.restored(orjson.loads(orjson.dumps(found.kind.stored()))) == found.kind
    if not found.speed_kmh[0][direction]:
        return BANNED_TURN.passage(0, vehicle)
    return found.kind.passage(direction, vehicle)


def outcome(text, vehicle, direction=0):
    found = passage(text, vehicle, direction)
    if found.limit:
        return "{}:{}".format(*found.limit).replace(".0", "")
    return "timed" if found.schedule else "doubt" if found.doubt else found.access.name.lower()


def ms(moment):
    return round(moment.timestamp() * 1000)


def closed_hours(schedule, day, zone="UTC"):
    start = ms(datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone)))
    spans = closed_times(schedule, zone, start, start + 24 * HOUR_MS - 1)
    return [((first - start) / HOUR_MS, (last + 1 - start) / HOUR_MS) for first, last in spans]


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ("hgv=no", "open open weight_t:3.5 weight_t:3.5"),
        ("goods=no", "open closed weight_t:3.5 weight_t:3.5"),
        ("hgv=delivery", "open open destination destination"),
        ("access=private + hgv=yes", "private private open open"),
        ("motorcar=no + goods=yes", "closed open closed closed"),
        ("motor_vehicle=no + motorcar=yes", "open open closed closed"),
        ("highway=track + motorcar=yes", "open open open open"),
        ("highway=pedestrian + hgv=delivery", "closed closed destination destination"),
        ("hgv=sometimes", "open open weight_t:3.5 weight_t:3.5"),
        ("access=unknown", "doubt doubt doubt doubt"),
        ("maxwidth=2", "open width_m:2 open width_m:2"),
        ("width=2.5", "open open open width_m:2.5"),
        ("width=3", "open open open open"),
        ("maxwidth:lanes=2|3", "open open open open"),
        ("maxlength=12 + maxaxleload=8", "open open open length_m:12"),
        ("maxweight=3.5", "open open weight_t:3.5 weight_t:3.5"),
        ("maxweight=7.5 + maxweight:conditional=none @ destination", "open open destination destination"),
        ("maxweight=7.5 + maxweight:destination=none", "open open destination destination"),
        ("maxweight=7.5 + maxweight:conditional=12 @ delivery", "open open destination weight_t:7.5"),
        (
            "maxweight=7.5 + maxweight:conditional=none @ (bus; agricultural)",
            "open open weight_t:7.5 weight_t:7.5",
        ),
        ("hgv=no + hgv:conditional=yes @ (destination;delivery)", "open open destination destination"),
        ("motor_vehicle:conditional=no @ (weight>12)", "open open open weight_t:12"),
        ("motor_vehicle:conditional=no @ (weight>7.5 AND length>12)", "open open open weight_t:7.5"),
        ("motor_vehicle:conditional=no @ (height>2.5 OR weight>20)", "open height_m:2.5 open weight_t:20"),
        ("access=no + access:conditional=yes @ (weight<=3.5)", "open open closed closed"),
        ("hgv:conditional=no @ (weight > 12 t AND 22:00-06:00)", "open open open timed"),
        ("maxweight:conditional=7.5 @ (22:00-06:00; Su)", "open open timed timed"),
        ("motor_vehicle:conditional=no @ Sa + hgv=yes", "timed timed open open"),
        ("oneway:hgv=-1", "open open closed closed"),
        ("oneway=-1 + oneway:hgv=no", "closed closed open open"),
        ("motor_vehicle:conditional=no @ wet", "doubt doubt doubt doubt"),
        ("hgv:conditional=no @ snow", "open open weight_t:3.5 weight_t:3.5"),
        ("hgv=no + hgv:conditional=yes @ summer", "open open weight_t:3.5 weight_t:3.5"),
        ("motor_vehicle:conditional=yes @ summer", "open open open open"),
        ("ice_road=yes", "doubt doubt doubt doubt"),
    ],
)
def test_each_vehicle_has_its_own_outcome(tags, expected):
    assert [outcome(tags, vehicle) for vehicle in (CAR, VAN, HEAVY, TRUCK)] == expected.split()


def test_a_truck_that_is_said_to_be_light_gets_the_stricter_reading():
    light = TRUCK._replace(weight_t=3)
    assert outcome("hgv=no", light) == outcome("motor_vehicle=no + hgv=yes", light) == "closed"
    assert outcome("maxweight=7.5", light) == "open"


def test_limits_go_by_direction():
    assert [outcome("maxweight:forward=7.5", TRUCK, way) for way in (0, 1)] == ["weight_t:7.5", "open"]


def test_hazardous_goods_may_be_delivered():
    assert [outcome("hazmat=destination", Vehicle(hazmat=load)) for load in (0, 1)] == ["open", "destination"]


@pytest.mark.parametrize(
    ("tags", "payers"),
    [
        ("toll=yes", [CAR, TRUCK]),
        ("toll:hgv=yes", [TRUCK]),
        ("toll:N3=yes", [TRUCK]),
        ("toll=yes + toll:hgv=no", [CAR]),
        ("toll=yes + toll:motorcar=no", [TRUCK]),
        ("toll:conditional=yes @ (07:00-19:00)", [CAR, TRUCK]),
    ],
)
def test_tolls(tags, payers):
    assert [vehicle for vehicle in (CAR, TRUCK) if "toll" in passage(tags, vehicle).keywords] == payers
    assert "toll" in profile(tags).kind.keywords


@pytest.mark.parametrize(
    "tags", ["oneway=yes", "hgv=designated", "access=no + vehicle=yes", "maxheight=default"]
)
def test_tags_that_stop_nobody_leave_a_road_plain(tags):
    assert profile(tags).kind.is_plain


def test_a_row_of_format_1_keeps_its_meaning():
    kind = RoadKind.restored([["destination"], None, 1.0, False])
    assert kind.passage(1, CAR) == (Access.OPEN, None, {"destination"}, None, "")
    assert kind.passage(1, TRUCK).limit == ("weight_t", 1)
    assert kind.passage(0, Vehicle(height_m=99, hazmat=True)).limit == ("hazmat", None)
    assert RoadKind.restored([["toll"], None, None, True]) == RoadKind(frozenset({"toll"}))


@pytest.mark.parametrize(
    ("tags", "hours"),
    [
        ("access:conditional=no @ (06:00-20:00)", [(6, 20)]),
        ("access:conditional=no @ Nov-Apr", [(0, 24)]),
        ("access:conditional=no @ (May 15-Oct 15)", []),
        ("access:conditional=no @ (Nov-Apr AND 22:00-06:00)", [(0, 6), (22, 24)]),
        ("access:conditional=no @ (06:00-20:00); yes @ (12:00-13:00)", [(6, 12), (13, 20)]),
        ("access:conditional=yes @ (12:00-13:00); no @ (06:00-20:00)", [(6, 20)]),
        ("access:conditional=no @ Tu 07:00-08:00; We 09:00-10:00; no @ 15:00-16:00", [(9, 10), (15, 16)]),
        ("access:conditional=no @ (mon-fri, 7.30-9.00)", [(7.5, 9)]),
        ("access=no + vehicle:conditional=delivery @ (Mo-Fr 06:00-11:00,Sa 06:00-09:00)", [(0, 6), (11, 24)]),
        (
            "oneway=reversible + oneway:conditional=yes @ (05:00-11:00); -1 @ (14:00-20:00)",
            [(0, 5), (11, 24)],
        ),
        ("oneway:conditional=-1 @ (07:00-09:00) + vehicle:conditional=no @ (08:00-10:00)", [(7, 10)]),
    ],
)
def test_the_closed_hours_of_a_wednesday_in_december(tags, hours):
    found = passage(tags)
    assert closed_hours(found.schedule, "2026-12-23") == hours
    assert tags.split(" + ")[-1] in describe_schedule(found.schedule)
    assert not found.doubt
    assert not profile(tags).notes


@pytest.mark.parametrize(
    "tags",
    ["barrier=gate + opening_hours=08:00-18:00", "barrier=gate + locked:conditional=yes @ (18:00-08:00)"],
)
def test_a_gate_keeps_its_hours(tags):
    kind = with_node(RoadKind(), frozenset(), node_profile(parsed(tags)).rules)
    assert closed_hours(kind.passage(1, CAR).schedule, "2026-12-23") == [(0, 8), (18, 24)]


def test_a_holiday_can_close_a_road_but_not_open_it():
    closes = passage("access:conditional=no @ (Su,PH)")
    opens = passage("access:conditional=no @ (Mo-Fr; PH off)")
    assert closed_hours(closes.schedule, "2026-12-25", "Europe/Berlin") == [(0, 24)]
    assert closed_hours(closes.schedule, "2026-12-25", "UTC") == []
    assert closed_hours(opens.schedule, "2026-12-25", "Europe/Berlin") == [(0, 24)]
    assert "PH" in closes.doubt


def test_night_falls_by_the_season():
    found = passage("access:conditional=no @ (sunset-sunrise)")
    winter, summer = (
        closed_hours(found.schedule, day, "Europe/Berlin") for day in ("2026-12-21", "2026-06-21")
    )
    assert [winter[0][1], winter[1][0]] == pytest.approx([8.25, 15.9], abs=0.2)
    assert [summer[0][1], summer[1][0]] == pytest.approx([4.7, 21.55], abs=0.2)
    assert found.doubt


@pytest.mark.parametrize(
    "value",
    [
        "no @ winter",
        "no @",
        "no",
        "no @ (25:99-x)",
        'no @ ("when flagged")',
        "no @ (weight>heavy)",
        "@@",
        "no @ " * 999,
    ],
    ids=lambda value: value[:20],
)
def test_an_unreadable_condition_is_counted_and_doubted(value):
    tags = f"motor_vehicle:conditional={value}"
    assert passage(tags).doubt.startswith(tags[:40].strip())
    assert "conditions that cannot be read or known" in profile(tags).notes


@pytest.mark.parametrize("seed", range(24))
def test_closed_times_follow_the_wall_clock_through_its_changes(seed):
    rng = random.Random(seed)
    zone, change = rng.choice(
        [
            ("Europe/Berlin", "2026-03-29"),
            ("Europe/Berlin", "2026-10-25"),
            ("America/New_York", "2026-11-01"),
            ("Australia/Lord_Howe", "2026-10-04"),
        ]
    )
    days = ["Mo", "Tu", "We", "Th", "Fr", "Sa", "Su"]
    rules = [
        (value, rng.randrange(7), *rng.sample([0, 3, 5, 6, 9, 30, 44], 2), rng.choice([3, 20, 50]))
        for value in ["no", *rng.choices(["no", "yes"], k=2)]
    ]
    rules[0] = (*rules[0][:4], 3)
    clock = [f"{slot // 2:02}:{slot % 2 * 30:02}" for slot in range(48)]
    text = "; ".join(
        f"{value} @ ({days[day]}-Su AND {clock[on]}-{clock[off]} AND weight>{tonnes})"
        for value, day, on, off, tonnes in rules
    )

    def is_closed(moment):
        local = moment.astimezone(ZoneInfo(zone))
        slot = local.hour * 2 + local.minute // 30
        matching = [
            value
            for value, day, on, off, tonnes in rules
            if local.weekday() >= day and (slot - on) % 48 < (off - on) % 48 and TRUCK.weight_t > tonnes
        ]
        return matching[-1:] == ["no"]

    start = datetime.fromisoformat(change).replace(tzinfo=UTC) - timedelta(days=3)
    moments = [start + timedelta(minutes=30 * step) for step in range(7 * 48)]
    schedule = passage(f"access:conditional={text}", TRUCK).schedule
    spans = closed_times(schedule, zone, ms(start), ms(moments[-1]) + HOUR_MS // 2 - 1)
    found = [begin for first, last in spans for begin in range(first, last + 1, HOUR_MS // 2)]
    assert found == [ms(moment) for moment in moments if is_closed(moment)]
    assert all((last + 1) % (HOUR_MS // 2) == 0 for _, last in spans)
