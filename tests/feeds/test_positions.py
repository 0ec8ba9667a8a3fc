import asyncio
import csv
import json

import aiomqtt
import pytest

from streamroute import Engine
from streamroute.bus.settings import bus_settings
from streamroute.errors import InputError
from streamroute_services.feeds.live import tracker_topics
from streamroute_services.feeds.live.replay import replayed
from tests.brokers import mosquitto, start_mosquitto  # noqa: F401
from tests.feeds.places import every_saving, read, text_of, written
from tests.samples import sample

EIGHT = 1_768_032_000  # 2026-01-10T08:00:00Z
OWNTRACKS = {"_type": "location", "tst": EIGHT, "lat": 50.5, "lon": 8.25, "vel": 36, "cog": -1, "tid": "AB"}
TRACCAR = {
    "position": {"fixTime": "2026-01-10T08:00:00.000+0000", "latitude": 50.5, "longitude": 8.25, "speed": 36},
    "device": {"uniqueId": "van"},
}
FIX = {"id": "van", "time": EIGHT, "lat": 50.5, "lon": 8.25, "speed_mps": 10}


def positions(name):
    return sample(f"data/positions/{name}")


def tracks(fixes):
    return [(fix["id"], fix["time"], fix["lat"], fix["lon"]) for fix in fixes]


def test_owntracks_sample():
    path = positions("owntracks-iphone.rec")
    messages = [json.loads(line.split("\t")[2]) for line in text_of(path).splitlines()]
    located = [message for message in messages if message["_type"] == "location"]
    fixes, told = read("positions", path)
    assert (len(fixes), told) == (23, "")
    assert tracks(fixes) == [(m["tid"], m["tst"], m["lat"], m["lon"]) for m in located]
    speeds = [m["vel"] / 3.6 if m["vel"] >= 0 else None for m in located]
    assert [fix.get("speed_mps") for fix in fixes] == pytest.approx(speeds)


def test_traccar_sample():
    fixes, _ = read("positions", positions("traccar-forward.json"))
    assert tracks(fixes) == [("q54", 1_536_920_312, 48.83875, 2.25353)]


@pytest.mark.parametrize(("name", "count"), [("gtfs-rt-halifax.pb", 291), ("gtfs-rt-redding.pb", 22)])
def test_gtfs_samples(name, count):
    feed = pytest.importorskip("google.transit.gtfs_realtime_pb2").FeedMessage
    buses = [entity.vehicle for entity in feed.FromString(positions(name).read_bytes()).entity]
    fixes, told = read("positions", positions(name))
    assert (len(fixes), told) == (count, "")
    assert tracks(fixes) == [
        (b.vehicle.id, b.timestamp, b.position.latitude, b.position.longitude) for b in buses
    ]
    speeds = [bus.position.speed if bus.position.HasField("speed") else None for bus in buses]
    assert [fix.get("speed_mps") for fix in fixes] == speeds


def test_porto_sample():
    path = positions("porto-taxi-trips.csv.gz")
    fixes, told = read("positions", path)
    assert len(fixes) == 47_304
    assert tracks(fixes) == [
        (trip["TAXI_ID"], int(trip["TIMESTAMP"]) + 15 * step, lat, lon)
        for trip in csv.DictReader(text_of(path).splitlines())
        for step, (lon, lat) in enumerate(json.loads(trip["POLYLINE"]))
    ]
    assert told.count("no fixes") == 1


def test_a_trace_without_times_is_refused():
    with pytest.raises(InputError, match="no times"):
        read("positions", positions("denver-trace.csv"))


@pytest.mark.parametrize(
    "name",
    [
        "owntracks-iphone.rec",
        "traccar-forward.json",
        "gtfs-rt-halifax.pb",
        "gtfs-rt-redding.pb",
        "porto-taxi-trips.csv.gz",
    ],
)
def test_samples_load_into_an_engine(built, name):
    if name.endswith(".pb"):
        pytest.importorskip("google.transit")
    fixes = read("positions", positions(name))[0][:300]
    last = max(fixes, key=lambda fix: fix["time"])
    engine = Engine(built("monaco.osm.gz"), clock=lambda: last["time"], vehicle_ttl_s=10**6)
    engine.update("positions", fixes)
    place = engine.query({"id": "q", "type": "position", "vehicle": last["id"]})["place"]
    assert (place["lat"], place["lon"]) == pytest.approx((last["lat"], last["lon"]), abs=1e-5)


@every_saving
@pytest.mark.parametrize("name", ["owntracks-iphone.rec", "traccar-forward.json", "porto-taxi-trips.csv.gz"])
def test_differently_saved_copies(tmp_path, name, save):
    text = "".join(text_of(positions(name)).splitlines(keepends=True)[:60])
    expected, _ = read("positions", written(tmp_path / "clean", text))
    assert expected
    assert read("positions", written(tmp_path / "copy", save(text)))[0] == expected


@pytest.mark.parametrize(
    "content",
    [
        f"id,time,lat,lon,speed_mps\nvan,{EIGHT}000,50.5,8.25,10\n",
        "Fleet\n\nID;Vehicle;Date;Time;Latitude;LNG;Speed (km/h)\n1;van;10 Jan 2026;08:00:00;50,5;8,25;36\n",
        '<gpx xmlns="http://www.topografix.com/GPX/1/1"><trk><trkseg><trkpt lat="50.5" lon="8.25">'
        "<time>2026-01-10T08:00:00</time><extensions><speed>10</speed></extensions></trkpt></trkseg></trk></gpx>",
        f"owntracks/van {json.dumps(OWNTRACKS)}\n",
        json.dumps({"count": 1, "data": [OWNTRACKS | {"tid": "van"}]}, indent=1),
        json.dumps([OWNTRACKS | {"topic": "owntracks/van"}, {"_type": "lwt"}]),
    ],
)
def test_each_form_gives_the_same_fix(tmp_path, content):
    assert read("positions", written(tmp_path / "van.txt", content))[0] == [FIX]


def test_the_recorders_folders_name_the_vehicle(tmp_path):
    path = written(
        tmp_path / "rec/jo/phone/2026-01.rec", f"2026-01-10T08:00:00Z\t*\t{json.dumps(OWNTRACKS)}\n"
    )
    assert read("positions", path)[0] == [FIX | {"id": "jo/phone"}]


def test_doubtful_rows_and_columns_are_reported(tmp_path):
    rows = f"time,lat,lon,speed\n{EIGHT},50.5,8.25,36\n{EIGHT},0,0,1\n,50,8,1\n"
    fixes, told = read("positions", written(tmp_path / "van.csv", rows))
    assert fixes == [{"id": "van", "time": EIGHT, "lat": 50.5, "lon": 8.25}]
    for cause in "no id column", "speed has no unit", "line 3: lat 0, lon 0", "line 4: has no time":
        assert cause in told


@pytest.mark.parametrize(
    ("speed", "now", "offsets"),
    [(None, None, [0, 100, 300]), (None, EIGHT + 900, [600, 700, 900]), (10_000, EIGHT, [0, 0.01, 0.03])],
)
def test_replay(speed, now, offsets):
    async def times():
        payloads = [[FIX | {"time": EIGHT + 300}, FIX], FIX | {"time": EIGHT + 100}]
        batches = replayed(payloads, speed=speed, shift_to_now_s=now)
        return [fix["time"] - EIGHT async for batch in batches for fix in batch]

    found = asyncio.run(times())
    reading_s = found[0] if speed else 0
    assert [offset - reading_s for offset in found] == pytest.approx(offsets, abs=0.002)


@pytest.mark.parametrize(
    ("name", "topic", "message", "expected"),
    [
        ("owntracks", "owntracks/jo/phone", OWNTRACKS, FIX | {"id": "jo/phone"}),
        ("traccar", "positions", TRACCAR, FIX | {"speed_mps": pytest.approx(18.52)}),
    ],
)
def test_the_bridge_outlasts_bad_messages_and_a_restart(mosquitto, name, topic, message, expected):  # noqa: F811
    async def retain(payload):
        async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
            await client.publish(topic, payload, qos=1, retain=True)

    async def run():
        batches, reports = asyncio.Queue(), asyncio.Queue()
        await retain("{broken")
        settings = bus_settings(mosquitto.url)
        task = asyncio.create_task(
            tracker_topics.bridge(name, settings, None, batches.put, reports.put_nowait)
        )
        assert topic in await reports.get()
        await retain(json.dumps(message))
        assert await batches.get() == [expected]
        mosquitto.kill()
        mosquitto.start()
        await retain(json.dumps(message))
        assert await batches.get() == [expected]
        task.cancel()
        await asyncio.wait([task])
        assert task.cancelled()

    asyncio.run(asyncio.wait_for(run(), 30))
