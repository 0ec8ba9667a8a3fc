"""What is learned from vehicles whose true pace is known, and what is not."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pytest

from streamroute import InputError
from streamroute.engine import ServiceEngine
from streamroute.speeds import NOTHING_LEARNED, Spread
from streamroute.speeds.learning import evidence
from streamroute.speeds.learning.groups import hours_of_week
from streamroute.speeds.tables import FADE_STEP_MS
from tests.core.drivers import (
    BLOCK_M,
    BLOCK_S,
    DAY,
    HOUR,
    MONDAY,
    SIDE,
    build_town,
    drive,
    in_order,
    street,
    traffic,
    trip,
)

NOON = MONDAY + 12 * HOUR
MAIN = street(3)
BLOCK = street(3, 5, 6)


def only_on_the_block(pace):
    return [pace if x == BLOCK[0][0] else 1 for x in range(SIDE - 1)]


class Town:
    def __init__(self, network):
        self.now = NOON
        self.engine = ServiceEngine(network, clock=lambda: self.now, learn_speeds=True)
        self.learner = self.engine._world.learner

    def send(self, *lists):
        fixes = in_order(*lists)
        for first in range(0, len(fixes), 50):
            some = fixes[first : first + 50]
            self.now = max(self.now, some[-1]["time"])
            self.engine.update("positions", some)
        return self

    def tables(self):
        self.engine.status()
        return self.learner.pace(1000 * self.now)

    def pace(self, corners, time=None):
        """Along a straight street, read from the tables, since a route could go round it."""
        tables = self.tables()
        network = self.engine._world.network
        tail = network.shapes.node_xy[network.roads.link_tail] / BLOCK_M
        head = tail[np.arange(len(tail)) ^ 1]
        first, last = np.array(corners[0]), np.array(corners[-1])
        low, high = np.minimum(first, last), np.maximum(first, last)
        is_within = ((low <= np.minimum(tail, head)) & (np.maximum(tail, head) <= high)).all(axis=1)
        links = np.flatnonzero(is_within & ((head - tail) @ (last - first) > 0))
        time = int(time or self.now)
        hour = (time - MONDAY) // HOUR % 168
        step = (1000 * time - tables.fade_start) // FADE_STEP_MS
        fade = tables.fade[step] if 0 <= step < len(tables.fade) else 0
        factors = tables.of_link[links, tables.period[hour]] * tables.of_class[tables.link_class[links], hour]
        factors *= 1 + fade * (tables.present[links] - 1)
        return factors @ network.roads.link_duration[links] / 1000 / BLOCK_S / (len(corners) - 1)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return build_town(tmp_path_factory.mktemp("learning") / "town")


@pytest.fixture
def town(network):
    return Town(network)


@pytest.fixture
def usual(town):
    """Three days of traffic at the map's speed."""
    town.now = 0
    for day in 6, 5, 4:
        town.send(traffic(NOON - day * DAY, MAIN, count=8))
        town.send(traffic(NOON - day * DAY + HOUR / 2, street(8), count=8))
    return town


@pytest.mark.parametrize("every_s", [1, 10, 60])
@pytest.mark.parametrize("pace", [0.8, 1, 2, 3])
def test_a_steady_pace_is_learned_at_any_rate_of_fixes(town, pace, every_s):
    assert town.tables() is NOTHING_LEARNED
    town.send(traffic(NOON, MAIN, pace, every_s=every_s))
    assert town.pace(MAIN) == pytest.approx(pace, rel=0.07)


def test_one_vehicle_helps_at_once_and_an_undriven_street_gains(town):
    town.send(drive("van", NOON, MAIN, 2))
    assert town.pace(MAIN) == pytest.approx(2, rel=0.15)
    assert town.pace(street(9)) == pytest.approx(2, rel=0.15)


def test_fixes_at_nodes_teach_too(town):
    fixes = [
        {"id": f"van-{van}", "node": f"n{SIDE * x + 3}", "time": NOON + 60 * van + 2 * BLOCK_S * x}
        for van in range(5)
        for x in range(SIDE)
    ]
    assert town.send(fixes).pace(MAIN) == pytest.approx(2, rel=0.05)


def test_an_undriven_street_follows_a_slow_district_but_not_a_fast_street(town):
    for day in range(3):
        town.send(*(traffic(NOON + day * DAY, street(y), 3 - y / 5, name=f"on-{y}") for y in (0, 2, 9, 11)))
    later = NOON + 3 * DAY
    assert town.pace(street(1), later) > 1.15 * town.pace(street(10), later)
    assert town.pace(street(10), later) > 1.3 * town.pace(street(11), later)


def test_a_slow_block_is_told_from_its_street_and_from_its_other_direction(town):
    for day in range(3):
        start = NOON + day * DAY
        town.send(traffic(start, MAIN, only_on_the_block(3)), traffic(start, MAIN[::-1], name="back"))
    later = NOON + 3 * DAY
    assert town.pace(BLOCK, later) == pytest.approx(3, rel=0.2)
    assert town.pace(street(3, 0, 4), later) == pytest.approx(1, rel=0.1)
    assert town.pace(BLOCK[::-1], later) == pytest.approx(1, rel=0.15)


def test_the_rush_hour_is_learned_for_workdays_alone(town):
    town.now = 0
    for day in range(7):
        for hour in 8, 13:
            town.send(traffic(MONDAY + day * DAY + hour * HOUR, MAIN, 2.5 if hour == 8 and day < 5 else 1))
    paces = [town.pace(MAIN, MONDAY + day * DAY + hour * HOUR) for day, hour in [(8, 8), (8, 13), (12, 8)]]
    assert paces == pytest.approx([2.5, 1, 1], rel=0.12)


def test_hours_are_the_maps_own():
    times = 1000 * (MONDAY + np.array([0, 1800, 182 * DAY]))
    assert hours_of_week(times, "Asia/Kolkata").tolist() == [5, 6, 5]
    assert hours_of_week(times, "America/New_York").tolist() == [163, 163, 164]


def test_a_slow_day_shows_at_once_everywhere_and_passes(usual):
    usual.send(*(traffic(NOON, street(y), 2, name=f"on-{y}") for y in (3, 8)))
    assert usual.pace(MAIN) == pytest.approx(2, rel=0.15)
    assert usual.pace(street(5)) > 1.6
    assert usual.pace(MAIN, NOON + DAY) < 1.3


@pytest.mark.parametrize(
    "queue",
    [{"pace": only_on_the_block(6)[:7]}, {"stands": {(5.2, 3): 75, (5.5, 3): 75}}],
    ids=["crawling", "stop and go"],
)
def test_a_queue_slows_its_block_for_a_while(usual, queue):
    usual.send(traffic(NOON, MAIN[:8], **queue))
    assert usual.pace(BLOCK) > 3.5
    assert usual.pace(street(8)) < 1.35
    assert usual.pace(BLOCK, NOON + DAY) < 1.65


@pytest.mark.parametrize("every_s", [1, 10, 60])
@pytest.mark.parametrize("stand_s", [200, 600, 3000])
def test_deliveries_a_rank_and_parking_slow_no_road(usual, stand_s, every_s):
    usual.send(traffic(NOON, MAIN, count=6, stands={(5.5, 3): stand_s}, every_s=every_s))
    # The start of a stop is hidden in the minute before its first fix.
    assert usual.pace(BLOCK) == pytest.approx(1, rel=0.25 if every_s == 60 else 0.15)


def test_brief_deliveries_that_others_pass_are_no_queue(usual):
    vans = traffic(NOON, MAIN, count=6, apart_s=240, name="van", stands={(5.4, 3): 80})
    assert usual.send(vans, traffic(NOON, MAIN, count=24)).pace(BLOCK) == pytest.approx(1, rel=0.1)


def test_a_wait_at_a_junction_counts(town):
    town.send(traffic(NOON, MAIN, apart_s=700, stands={(5.9, 3): 60}))
    assert town.pace(MAIN) == pytest.approx(1 + 60 / (11 * BLOCK_S), rel=0.06)
    assert town.pace(street(3, 5, 7)) > 1.3 * town.pace(street(3, 0, 4))


@pytest.mark.parametrize("pace", [0.35, 3, 8])
def test_one_faulty_tracker_spoils_no_road(usual, pace):
    usual.send(drive("faulty", NOON, [*BLOCK, (6, 4), (5, 4)] * 40, pace))
    for time in usual.now, NOON + 7 * DAY:
        assert usual.pace(BLOCK, time) == pytest.approx(1, rel=0.25)
        assert usual.pace(street(8), time) == pytest.approx(1, rel=0.15)


def test_one_faulty_tracker_that_roams_does_not_slow_the_town(usual):
    everywhere = [corner for y in range(SIDE) for corner in street(y)[:: -1 if y % 2 else 1]]
    honest = traffic(NOON, MAIN, count=50, apart_s=300)
    usual.send(drive("faulty", NOON, everywhere, 4), honest)
    assert usual.pace(MAIN) == pytest.approx(1, rel=0.1)
    assert usual.pace(street(6)) < 1.6


def test_a_few_buses_that_lap_all_day_still_show_the_present(town):
    lap = [*street(3, 3, 7), *street(4, 3, 7)[::-1]]
    paces = [1] * 300 + [2] * 49
    town.send(*(drive(f"bus-{number}", NOON + 90 * number, lap * 35, paces) for number in range(3)))
    assert town.pace(street(3, 3, 7)) > 1.6


def test_fixes_that_come_again_or_late_or_from_a_wrong_clock_count_for_nothing(town):
    fixes = traffic(NOON, MAIN, 2)
    town.send(fixes)
    learned = town.learner._evidence.totals.copy()
    town.send(fixes)
    town.engine.update("positions", [{"id": f"car-{number}", "delete": True} for number in range(12)])
    town.send(fixes[:-12])
    town.engine.update("positions", drive("ahead", town.now + 2 * HOUR, MAIN, 3))
    assert town.learner._evidence.totals.tobytes() == learned.tobytes()


def test_tables_are_renewed_for_a_leap_in_the_evidence_or_after_a_minute(town):
    town.now = NOON + HOUR - 1
    town.send(traffic(NOON, MAIN, 2, count=30, apart_s=100))
    first = town.tables()
    frozen = first.of_link.copy()
    town.send(drive("van", NOON + 3000, street(5, 0, 2), 2))
    assert town.tables() is first
    town.now += 60
    assert (second := town.tables()) is not first
    town.now += 600
    assert town.tables() is second
    town.send(traffic(NOON + 2400, street(8), 1, name="fast"))
    assert town.pace(street(8)) < 1.4
    assert (first.of_link == frozen).all()


def test_memory_is_bounded_and_the_best_known_roads_stay(network, monkeypatch):
    monkeypatch.setattr(evidence, "MOST_ROWS", 40)
    town = Town(network).send(traffic(NOON, MAIN, only_on_the_block(3)))
    for y in range(SIDE):
        town.send(drive(f"van-{y}", NOON + HOUR, street(y)[::-1]))
    town.now += 60
    assert 30 <= town.engine.status()["learned_speeds"]["links"] <= 40
    assert town.pace(BLOCK, NOON + DAY) > 1.7


@pytest.mark.parametrize("scatter", [0.1, 0.3])
def test_the_spread_is_that_of_whole_trips(town, scatter):
    assert town.learner.spread() == Spread()
    paces = 1.5 * np.exp(np.random.default_rng(5).normal(0, scatter, 400))
    town.send(
        *(
            drive(f"van-{number % 20}", NOON + 150 * number, street(number % 3 * 4), pace, every_s=15)
            for number, pace in enumerate(paces)
        )
    )
    ratios = paces / town.pace(street(4), NOON + 7 * DAY)
    early, late = town.learner.spread()
    assert 0.75 <= np.mean((1 - early <= ratios) & (ratios <= 1 + late)) <= 0.92


def test_a_snapshot_gives_the_same_tables_and_counts_no_fix_twice(town, network):
    fixes = traffic(NOON, MAIN, only_on_the_block(3))
    half = len(fixes) // 2
    snapshot = town.send(fixes[:half]).engine.take_speed_snapshot()
    assert town.engine.take_speed_snapshot(only_if_due=False) is None
    restarted = Town(network)
    restarted.engine.restore_speeds(snapshot)
    for mine, theirs in zip(town.send(fixes[half:]).tables(), restarted.send(fixes).tables(), strict=True):
        assert mine == pytest.approx(theirs, rel=1e-3)


def test_what_is_learned_moves_to_a_map_with_other_roads_ids_and_speeds(town, tmp_path):
    for day in range(3):
        town.send(traffic(NOON + day * DAY, MAIN, only_on_the_block(3)))
    rebuilt = Town(build_town(tmp_path / "new", block_s=20, is_rebuilt=True))
    rebuilt.engine.restore_speeds(town.engine.take_speed_snapshot())
    for corners in BLOCK, street(3, 0, 4), street(9):
        later = NOON + 3 * DAY
        assert rebuilt.pace(corners, later) == pytest.approx(town.pace(corners, later), rel=0.1)


@pytest.mark.parametrize("name", ["grid.net", "town.net"])
def test_released_networks_learn(name):
    town = Town(Path(__file__).parents[1] / "release" / "0.1.0" / name)
    network = town.engine._world.network
    link = int(np.argmax(network.roads.link_duration))
    seconds = network.roads.link_duration[link] / 1000
    ends = network.node_ids(network.roads.link_tail[[link, link ^ 1]])
    town.send(
        [
            {"id": van, "node": ends[end], "time": NOON + van + 2 * seconds * end}
            for van in range(9)
            for end in (0, 1)
        ]
    )
    tables = town.tables()
    assert tables.of_class[tables.link_class[link], 12] > 1.5


def test_a_damaged_or_newer_snapshot_is_refused(town):
    snapshot = town.send(drive("van", NOON, MAIN)).engine.take_speed_snapshot()
    for damaged in b"", snapshot[:-40], snapshot[:300] + bytes(20) + snapshot[320:]:
        with pytest.raises(InputError, match="damaged"):
            town.engine.restore_speeds(damaged)
    with zipfile.ZipFile(newer := io.BytesIO(), "w") as archive:
        archive.writestr("about", (2).to_bytes(8, "little"))
    with pytest.raises(InputError, match="format version 2"):
        town.engine.restore_speeds(newer.getvalue())


def test_routes_take_the_learned_time_only_when_asked_to_learn(town, network):
    fixes = traffic(NOON, MAIN, 2)
    plain = ServiceEngine(network, clock=lambda: town.now)
    town.send(fixes)
    plain.update("positions", fixes)
    query = trip(MAIN[0], MAIN[-1])
    assert plain.query(query)["routes"][0]["duration_s"] == 11 * BLOCK_S
    assert town.engine.query(query)["routes"][0]["duration_s"] == pytest.approx(22 * BLOCK_S, rel=0.07)
    assert "learned_speeds" not in plain.status()
