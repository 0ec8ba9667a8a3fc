"""Grids, caching and pollers, against a local replay."""

import asyncio
import gzip
import json
import math
import random
from urllib.parse import parse_qs, urlsplit

import pytest
from yarl import URL

from streamroute.errors import InputError
from streamroute_services.feeds.live import folder, http
from streamroute_services.feeds.live.caching import fresh_for_s, retry_after_s
from streamroute_services.feeds.live.console import Console
from streamroute_services.feeds.live.grid import choose_grid
from streamroute_services.feeds.live.http import FetchError, open_fetcher
from streamroute_services.feeds.live.plan import FeedPlan, service_plans
from streamroute_services.feeds.live.poller import Poll
from streamroute_services.feeds.live.polling import retry_delay_s
from streamroute_services.feeds.live.providers import PROVIDERS
from streamroute_services.feeds.live.url import UrlPoller
from streamroute_services.feeds.live.weather import WeatherPoller
from streamroute_services.feeds.read import read_updates
from tests.feeds.live_replay import met_norway_reply, open_meteo_reply, replaying
from tests.samples import sample

TOWN, TWO_CELLS = (-1.0, 51.5, -0.99, 51.51), (-85.0, 30.0, -84.99, 30.08)
NOON, ONE = "Wed, 22 Jul 2026 12:00:00 GMT", "Wed, 22 Jul 2026 13:00:00 GMT"


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(http, "_GAP_S", 0)
    with replaying() as replay:
        yield replay


def recorded(name):
    return sample(f"data/weather/{name}").read_bytes()


async def outcome(poller, *, area=TOWN, now_s=0, resend=False):
    """What one poll sends, and then its error if it has one."""
    sent = []

    async def send(payloads):
        for payload in payloads:
            sent.extend(payload if isinstance(payload, list) else [payload])

    try:
        await poller.poll(Poll(area, now_s, 72, resend, send))
    except (FetchError, InputError) as error:
        sent.append(error)
    return sent


def polls(plan, count, *, area=TOWN, resend_at=None, every_s=0):
    """The clock reads 1 at the first poll, 2 at the second, and so on."""

    async def run():
        async with open_fetcher(plan.contact, print) as fetcher:
            poller = (UrlPoller if plan.origin == "url" else WeatherPoller)(
                plan, fetcher, Console(print, print)
            )
            poller.every_s = every_s
            return [
                await outcome(poller, area=area, now_s=n, resend=n == resend_at) for n in range(1, count + 1)
            ]

    return asyncio.run(run())


def issues(sent):
    return {forecast["issued"] for forecast in sent}


def distance_m(one, other):
    lat1, lon1, lat2, lon2 = map(math.radians, (*one, *other))
    cosine = math.sin(lat1) * math.sin(lat2) + math.cos(lat1) * math.cos(lat2) * math.cos(lon1 - lon2)
    return 6_371_000 * math.acos(min(cosine, 1))


@pytest.mark.parametrize(
    "area", [TOWN, (5, 5, 5, 5), (-125, 25, -66, 49), (176, -19, -178, -16), (4, 58, 31, 71), (0, -50, 0, 10)]
)
@pytest.mark.parametrize("most", [7, 300])
def test_the_grid_covers_the_area_within_its_budget(area, most):
    grid = choose_grid(area, most_places=most, finest_m=3000)
    assert len(grid.places) <= most
    assert all(-180 <= place.lon <= 180 and place.lat == round(place.lat, 4) for place in grid.places)
    west, south, east, north = area
    chance = random.Random(1)
    for across, up in [
        (0, 0),
        (0, 1),
        (1, 0),
        (1, 1),
        *((chance.random(), chance.random()) for _ in range(50)),
    ]:
        road = south + up * (north - south), west + across * ((east - west) % 360)
        assert min(distance_m(road, place) for place in grid.places) < grid.radius_m - 19_000


@pytest.mark.parametrize("every_s", [60, 600, 3600, 86_400])
def test_open_meteo_stays_within_its_published_limits(every_s):
    places = PROVIDERS["open-meteo"].most_places(every_s)
    for period_s, calls in (60, 600), (3600, 5000), (86_400, 10_000):
        assert places * math.ceil(period_s / every_s) <= calls


def test_waits_are_read_from_headers():
    assert fresh_for_s({"Date": NOON, "Expires": ONE}) == 3600
    assert (
        fresh_for_s({"Date": NOON, "Expires": ONE, "Cache-Control": "public, max-age=60", "Age": "20"}) == 40
    )
    assert fresh_for_s({"Expires": "0"}) == fresh_for_s({"Cache-Control": "no-cache, max-age=9"}) == 0
    waits = [retry_after_s({"Date": NOON, "Retry-After": text}) for text in ("7", ONE, "soon", "9" * 12)]
    assert waits == [7, 3600, 0, 86_400]


def test_retries_back_off_and_obey_the_server():
    assert [retry_delay_s(FetchError(""), n, 3600) for n in (1, 2, 3, 9999)] == [30, 60, 120, 3600]
    assert retry_delay_s(FetchError("", 429), 1, 15) == 60
    assert retry_delay_s(FetchError("", 503, 5000), 1, 15) == 5000


def test_issued_moves_only_when_open_meteo_changes_its_forecast(server):
    first = json.loads(open_meteo_reply())
    same = [place | {"generationtime_ms": 9} for place in first]
    changed = json.loads(json.dumps(first))
    changed[0]["hourly"]["precipitation"][5] = 33
    throttled = 429, {"Retry-After": "120"}, b'{"error":true,"reason":"Limit exceeded for hunter2"}'
    bodies = [json.dumps(document).encode() for document in (first, same, changed)]
    server.play("/", *bodies[:2], throttled, b"<html>", bodies[1], bodies[2])
    plan = FeedPlan(
        "weather", ["open-meteo"], base_url=f"{server.url}/own?apikey=hunter2", contact="a@example.org"
    )
    new, unchanged, (refusal,), (garbled,), again, newer = polls(plan, 6, resend_at=5)
    assert (issues(new), unchanged, again, issues(newer)) == ({1}, [], new, {6})
    assert (str(refusal), refusal.wait_s) == ("HTTP 429: Limit exceeded for ***", 120)
    assert str(garbled) == "the reply is not JSON"
    path, headers = server.requests[0]
    query = parse_qs(urlsplit(path).query)
    assert path.startswith("/own/v1/forecast?")
    assert [query[name] for name in ("latitude", "timeformat", "apikey")] == [
        ["51.505"],
        ["unixtime"],
        ["hunter2"],
    ]
    assert headers["User-Agent"].startswith("streamroute/")
    assert headers["User-Agent"].endswith(" (a@example.org)")


def test_met_norway_is_asked_conditionally_and_not_before_expiry(server):
    validators = {"Last-Modified": NOON, "ETag": '"1"', "Content-Encoding": "gzip"}
    body = gzip.compress(met_norway_reply())
    server.play("/", (200, validators, body), (304, {"Date": NOON, "Expires": ONE}, b""))
    new, *later = polls(FeedPlan("weather", ["met-norway"], base_url=server.url), 4)
    assert "temperature" in {forecast["variable"] for forecast in new}
    assert 1 not in issues(new)
    assert later == [[], [], []]
    _, (path, headers) = server.requests
    assert path == "/weatherapi/locationforecast/2.0/complete?lat=51.505&lon=-0.995"
    assert (headers["If-Modified-Since"], headers["If-None-Match"]) == (NOON, '"1"')


def test_a_retry_asks_only_for_the_places_that_failed(server):
    body = met_norway_reply()
    server.play("/", body, (500, {}, b""), body)
    plan = FeedPlan("weather", ["met-norway"], base_url=server.url)
    (*sent, error), rest = polls(plan, 2, area=TWO_CELLS, every_s=3600)
    assert (error.status, len(sent)) == (500, len(rest))
    first, second, retried = (path for path, _ in server.requests)
    assert first != second == retried


@pytest.mark.parametrize(("status", "requests"), [(429, 1), (403, 1), (503, 3)])
def test_a_refusal_or_outage_ends_the_poll(server, status, requests):
    server.play("/", (status, {}, b""))
    ((error,),) = polls(FeedPlan("weather", ["met-norway"], base_url=server.url), 1, area=(0, 50, 5, 55))
    assert (error.status, len(server.requests)) == (status, requests)


def test_broken_places_do_not_starve_the_others(server):
    server.play("/", *[(500, {}, b"")] * 3, met_norway_reply())
    plan = FeedPlan("weather", ["met-norway"], base_url=server.url, places=4)
    polls(plan, 2, area=(0, 0, 1, 1))
    assert len({path for path, _ in server.requests[:4]}) == 4


def test_a_new_grib_step_in_a_folder_is_read_with_the_earlier_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "SETTLE_S", 0)
    poller = folder.FolderPoller(FeedPlan("weather", [str(tmp_path)]), Console(print, print))
    paths, area = [sample(f"data/weather/rap-conus-f0{step}.grib2") for step in (1, 2)], (-105, 39, -104, 40)
    for path in paths:
        (tmp_path / path.name).symlink_to(path)
        sent = asyncio.run(outcome(poller, area=area))
    assert sent == list(read_updates("weather", paths, area=area, report=print)) != []


def test_nws_points_are_looked_up_once_and_those_outside_are_left_out(server):
    point = {"properties": {"forecastGridData": f"{server.url}/elsewhere/gridpoints/TAE/58,65"}}
    server.play("/points/", (404, {}, b"{}"), json.dumps(point).encode())
    server.play("/gridpoints/", recorded("nws-gridpoint-florida.json"))
    new, unchanged = polls(FeedPlan("weather", ["nws"], base_url=server.url), 2, area=TWO_CELLS)
    assert "wind_gust" in {forecast["variable"] for forecast in new}
    assert unchanged == []
    paths = ["/points/30.02,-84.995", "/points/30.06,-84.995", *["/gridpoints/TAE/58,65"] * 2]
    assert [path for path, _ in server.requests] == paths
    server.play("/points/", (404, {}, b"{}"))
    ((error,),) = polls(FeedPlan("weather", ["nws"], base_url=server.url), 1)
    assert "covers only the United States" in str(error)


def test_a_url_is_read_by_content_and_sent_when_it_changes(server):
    vehicles = sample("data/positions/gtfs-rt-redding.pb").read_bytes()
    server.play("/", vehicles, gzip.compress(vehicles), b"<html>down</html>", b'{"id":"van","node":"a"}')
    fixes, unchanged, (error,), (van,) = polls(FeedPlan("positions", [f"{server.url}/secret"]), 4)
    assert {round(fix["lon"]) for fix in fixes} == {-122}
    assert (unchanged, van["id"]) == ([], "van")
    assert str(error).startswith("the reply")


BOMB = gzip.compress(bytes(100_000))


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (bytes(2000), "limit"),
        ((200, {"Content-Encoding": "gzip"}, BOMB), "limit"),
        ((200, {"Content-Encoding": "gzip"}, gzip.compress(BOMB)), "limit"),
        ((200, {"Content-Length": "900"}, b"{"), "cut short"),
        ((302, {"Location": "/?key=hunter2"}, b""), "redirects"),
    ],
    ids=["large", "packed", "packed twice", "truncated", "loop"],
)
def test_a_bad_download_names_its_cause_and_not_its_url(server, reply, cause):
    async def fetch():
        async with open_fetcher(None, print) as fetcher:
            await fetcher.get(URL(f"{server.url}/?key=hunter2"), limit=1000)

    server.play("/", reply)
    with pytest.raises(FetchError, match=cause) as caught:
        asyncio.run(fetch())
    assert "hunter2" not in str(caught.value)


def test_a_folder_gives_new_and_changed_files_once_they_rest(tmp_path, monkeypatch):
    def write(name, vehicle):
        (tmp_path / name).write_text(json.dumps({"id": vehicle, "node": "a"}))

    def vehicles():
        return [fix["id"] for fix in asyncio.run(outcome(poller))]

    async def writer_goes_on(_):
        write("growing", "whole")

    problems = []
    poller = folder.FolderPoller(FeedPlan("positions", [str(tmp_path)]), Console(print, problems.append))
    for name in "van", ".hidden", "copy.part", "growing":
        write(name, name)
    (tmp_path / "bad.zip").write_bytes(b"PK\x03\x04")
    with monkeypatch.context() as patch:
        patch.setattr(asyncio, "sleep", writer_goes_on)
        assert vehicles() == ["van"]
    monkeypatch.setattr(folder, "SETTLE_S", 0)
    assert (vehicles(), vehicles()) == (["whole"], [])
    write("van", "changed")
    assert vehicles() == ["changed"]
    assert ["bad.zip" in problem for problem in problems] == [True]


@pytest.mark.parametrize(
    ("kind", "sources", "flags", "cause"),
    [
        ("zones", ["nws"], {}, "provides weather"),
        ("weather", ["nws", "file"], {}, "only source"),
        ("weather", ["file"], {"once": True}, "--once goes only"),
        ("weather", ["file"], {"speed": 0}, "--speed goes only"),
        ("weather", ["open-meteo"], {"every_s": 5}, "at least 60"),
        ("weather", ["open-meteo"], {"every_s": 600, "places": 100}, "at most 55 places"),
        ("weather", ["nws"], {"every_s": math.nan}, "--every must"),
        ("weather", ["nws"], {"contact": "a\r\nb"}, "printable"),
        ("zones", ["ftp://127.0.0.1/x"], {}, "http://"),
    ],
)
def test_a_plan_that_cannot_work_is_refused(kind, sources, flags, cause):
    with pytest.raises(InputError, match=cause):
        FeedPlan(kind, sources, **flags)


@pytest.mark.parametrize("feed", ["rain=nws", "zones=", "positions=-", "file.json"])
def test_a_malformed_feed_flag_is_refused(feed):
    with pytest.raises(InputError, match="KIND=SOURCE"):
        service_plans([feed], base_url=None, contact=None)
