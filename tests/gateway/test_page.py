import json
import re
import time
from datetime import datetime
from urllib.request import urlopen

import pytest
from playwright.sync_api import expect

from tests.gateway.conftest import MARKUP
from tests.services.processes import run

expect.set_options(timeout=30_000)
# The page pauses for a second between polls.
HURRY = "{ const wait = setTimeout; window.setTimeout = (then, ms) => wait(then, Math.min(ms ?? 0, 300)); }"


@pytest.fixture(autouse=True)
def _fresh_views(set_constant):
    set_constant("streamroute_services.gateway.api._SHARED_S", 0.1)


@pytest.fixture
def visit(browser):
    pages, faults = [], []

    def open_page(url, width=1200, hurry=True):
        pages.append(page := browser.new_page(viewport={"width": width, "height": 800}))
        page.on("pageerror", faults.append)
        page.on(
            "request", lambda request: request.url.startswith((url, "data:")) or faults.append(request.url)
        )
        if hurry:
            page.add_init_script(HURRY)
        page.goto(url)
        return page

    yield open_page
    for page in pages:
        page.close()
    assert faults == []


def publish(service, kind, update):
    result = run("feed", kind, "-", "--bus", service.bus, lines=[update])
    assert result.returncode == 0, result.stderr


def storm(*gales, mps=30):
    axis = list(range(0, 2401, 200))
    cells = [
        mps if any(abs(x - gx) + abs(y - gy) <= reach for gx, gy, reach in gales) else 5
        for y in axis
        for x in axis
    ]
    return {
        "variable": "wind_speed",
        "start": int(time.time()) - 60,
        "step_s": 3600,
        "grid": {"x": axis, "y": axis},
        "values": [cells] * 70,
    }


def test_a_clicked_route_changes_when_a_storm_is_published(visit, service):
    page = visit(service.url)
    answer = page.locator("#answer")
    expect(answer).to_contain_text("set a start")
    expect(page.locator("#no-forecast")).to_be_visible()
    for x in 80, 750:
        page.locator("#map").click(position={"x": x, "y": 400})
    expect(answer).to_have_attribute("data-state", "ok")
    expect(answer).to_contain_text(MARKUP)
    calm = page.locator("path.best").get_attribute("d")

    publish(service, "weather", storm((1200, 1200, 600)))
    expect(answer).to_contain_text("keep clear of wind speed")
    expect(page.locator("svg.chart")).to_be_visible()
    expect(page.locator("#blocked-count")).not_to_have_text("0 blocked")
    assert page.locator("path.best").get_attribute("d") != calm
    expect(page.locator("#limits")).to_have_text("Keeps out of wind speed above 40 mph.")

    publish(service, "weather", storm((1200, 1200, 9000)))
    expect(answer).to_contain_text("No route")
    service.stop()
    expect(page.locator("#link")).to_have_text("Disconnected")
    assert page.evaluate("window.hacked") is None


def test_a_truck_is_told_when_to_leave(visit, service):
    page = visit(service.url)
    answer = page.locator("#answer")
    expect(answer).to_contain_text("set a start")
    # A wall of wind across the town, which drops in an hour.
    wall, calm = storm(*((1200, y, 0) for y in range(0, 2401, 200))), storm()
    publish(service, "weather", wall | {"values": wall["values"][:1] + calm["values"][1:]})
    for x in 80, 750:
        page.locator("#map").click(position={"x": x, "y": 400})
    expect(page.locator("#leave")).to_have_text(re.compile(r"Leave at \d\d:\d\d"))
    expect(answer).to_contain_text(re.compile(r"Likely to arrive\d\d:\d\d to \d\d:\d\d"))
    expect(answer).to_contain_text("slower drivekept")
    page.get_by_text("Steps", exact=True).click()
    expect(page.locator("#step-list li").first).to_contain_text(re.compile(r"Wait.*until \d\d:\d\d"))
    expect(page.locator("#step-list")).to_contain_text(MARKUP)
    expect(page.locator(".bars button")).to_have_count(13)
    first, last = (int(page.locator(".bars button").nth(i).text_content()) for i in (0, 12))
    assert first > last + 20
    assert json.loads(page.locator("#query").text_content())["vehicle_type"] == "truck"
    page.get_by_text("May wait").click()
    expect(answer).to_contain_text("No route")
    page.get_by_text("May wait").click()
    page.locator("[name=vehicle_type]").select_option("")
    expect(answer).to_have_attribute("data-state", "ok")
    expect(answer).not_to_contain_text("Margin")


def cross_the_town(page):
    expect(page.locator("#answer")).to_contain_text("set a start")
    for x in 80, 750:
        page.locator("#map").click(position={"x": x, "y": 400})


def test_each_type_has_its_own_limits_and_warnings_show(visit, service):
    page = visit(service.url)
    answer = page.locator("#answer")
    publish(service, "weather", storm((1200, 1200, 9000), mps=22))

    def lagging(route):
        route.fulfill(json=route.fetch().json() | {"warnings": [f"behind {MARKUP}"]})

    page.route("**/queries", lagging)
    cross_the_town(page)
    expect(answer).to_contain_text("No route")
    expect(answer).to_contain_text(f"Note: behind {MARKUP}")
    page.locator("[name=vehicle_type]").select_option("car")
    expect(page.locator("#limits")).to_have_text("Keeps out of wind speed above 65 mph.")
    expect(answer).to_have_attribute("data-state", "ok")
    expect(answer).to_contain_text(f"Note: behind {MARKUP}")
    expect(page.locator("#warnings")).to_contain_text(f"behind {MARKUP}")
    expect(page.locator("#blocked-count")).to_have_text("0 blocked")
    page.unroute_all(behavior="ignoreErrors")


def test_the_time_to_leave_is_not_rounded_out_of_a_short_opening(visit, service):
    page = visit(service.url)
    page.locator("[name=vehicle_type]").select_option("")
    cross_the_town(page)
    expect(page.locator("#answer")).to_have_attribute("data-state", "ok")
    query = json.loads(page.locator("#query").text_content())
    free = page.request.post(f"{service.url}/queries", data=query).json()["routes"][0]
    # The town opens at ten seconds past a minute, for five seconds longer than the trip takes.
    opens = time.time() // 60 * 60 + 610
    town = {
        "type": "Polygon",
        "coordinates": [[[-99, -99], [2600, -99], [2600, 2600], [-99, 2600], [-99, -99]]],
    }
    closed = {"geometry": town, "closed": True}
    spells = [{"id": "a", "end": opens}, {"id": "b", "start": opens + free["duration_s"] + 5}]
    publish(service, "roads", [closed | spell for spell in spells])
    expect(page.locator("#leave")).to_have_text(
        re.compile(f"at {datetime.fromtimestamp(opens):%H:%M}:1[01]$")
    )
    publish(service, "roads", {"id": "b", "delete": True})
    expect(page.locator("#leave")).to_have_text(f"Leave at {datetime.fromtimestamp(opens + 60):%H:%M}")


def tab_to(page, selector):
    for _ in range(80):
        if page.evaluate("selector => document.activeElement.matches(selector)", selector):
            return
        page.keyboard.press("Tab")
    pytest.fail(f"the keyboard does not reach {selector}")


def pick_after(page, *arrows):
    tab_to(page, "#map")
    for arrow in arrows:
        page.keyboard.press(f"Arrow{arrow}")
        expect(page.locator(".leaflet-pan-anim")).to_have_count(0)
    page.keyboard.press("Enter")


def test_the_keyboard_alone_routes_and_draws_on_a_phone(visit, service):
    page = visit(service.url, width=360)
    answer = page.locator("#answer")
    expect(answer).to_contain_text("set a start")
    pick_after(page, "Left")
    pick_after(page, "Right", "Right")
    expect(answer).to_have_attribute("data-state", "ok")
    tab_to(page, ".bars button")
    page.keyboard.press("Enter")
    expect(page.locator("#query")).to_contain_text("depart")
    assert page.evaluate("document.documentElement.scrollWidth") == 360

    tab_to(page, "[name=mode]")
    page.keyboard.press("ArrowLeft")
    for arrows in ["Up"], ["Down", "Down", "Left"], ["Right", "Right"]:
        pick_after(page, *arrows)
    tab_to(page, "[name=shape]")
    page.keyboard.press("ArrowDown")
    tab_to(page, "[name=send]")
    page.keyboard.press("Enter")
    expect(answer).to_contain_text("keep clear of closure")
    expect(page.locator("#drawn")).to_contain_text("Closure")
    tab_to(page, "#drawn button")
    page.keyboard.press("Enter")
    expect(answer).not_to_contain_text("closure")
    expect(page.locator("#drawn button")).to_have_count(0)


def test_far_clicks_a_drawn_zone_speeds_and_reach(visit, service):
    page = visit(service.url, width=2600)
    answer, area = page.locator("#answer"), page.locator("#map")
    expect(answer).to_contain_text("set a start")
    for x in 20, 2100:
        area.click(position={"x": x, "y": 400})
    expect(answer).to_contain_text(re.compile(r"A pin is 2\.\d km from the nearest road"))
    page.get_by_role("radiogroup").get_by_text("Draw").click()
    page.locator("[name=shape]").select_option("zone")
    for x, y in (1060, 60), (1170, 60), (1170, 660), (1060, 660):
        area.click(position={"x": x, "y": y})
    page.get_by_role("button", name="Publish").click()
    expect(answer).to_contain_text("keep clear of zone")

    page.locator("[name=shape]").select_option("road")
    for x in 1215, 1245:
        area.click(position={"x": x, "y": 370 + x - 1215})
    page.get_by_role("button", name="Publish").click()
    expect(page.locator("#drawn button")).to_contain_text(["Closure", "Zone"])
    expect(page.locator("#blocked-count")).not_to_have_text("0 blocked")

    publish(service, "roads", {"id": "jam", "edges": [["3-3", "3-4"]], "speed_kmh": 2})
    page.get_by_label("Live speeds").check()
    expect(page.locator("#speed-count")).to_contain_text("1 sent")
    is_drawn = "one => one.getContext('2d').getImageData(0, 0, one.width, one.height).data.some(Boolean)"
    assert page.locator("canvas.speeds").evaluate(is_drawn)
    page.get_by_text("Reach", exact=True).click()
    area.click(position={"x": 900, "y": 400})
    expect(page.locator("path.reach")).to_have_count(3)
    expect(page.locator("path.reach").first).to_be_visible()
    page.locator("[name=end]").select_option("to")
    expect(answer).to_contain_text("Who can reach this place")


def test_trips_at_risk_come_first_and_a_vehicle_shows_its_own_events(visit, service):
    fixes = [{"id": "a", "node": "12-12"}, {"id": MARKUP, "node": "2-20"}]
    publish(service, "positions", [*fixes, {"id": "c", "node": "20-2", "destination": {"node": "20-6"}}])
    for watch, vehicle, to in ("first", "a", "12-14"), ("second", MARKUP, "0-24"):
        query = {"type": "route", "from": {"vehicle": vehicle}, "to": {"node": to}}
        terms = {"id": watch, "type": "watch", "query": query}
        urlopen(f"{service.url}/queries", json.dumps(terms).encode()).close()
    publish(service, "roads", {"id": "x", "edges": [["0-24", "0-23"], ["0-24", "1-24"]], "closed": True})
    page = visit(service.url)
    answer = page.locator("#answer")
    expect(page.locator("#risk-count")).to_have_text("1")
    page.get_by_role("radiogroup").get_by_text("Fleet").click()
    page.locator("#map").click(position={"x": 415, "y": 400})
    expect(answer).to_contain_text(re.compile(r"Watch firstclear.*Likely to arrive\d\d:\d\d to"))
    expect(page.locator("path.best")).to_have_count(1)
    expect(page.locator("#feed")).to_contain_text("None yet")
    trips = page.locator("#trips button")
    expect(trips).to_contain_text([f"{MARKUP}: no route", "a: clear", "c: not watched"])
    trips.first.press("Enter")
    expect(page.locator("#feed")).to_contain_text("second blocked, no route")
    trips.last.click()
    expect(answer).to_contain_text(re.compile("Likely to arrive.*No watch checks this trip"))
    assert page.evaluate("window.hacked") is None


def test_ids_with_markup_show_as_text(visit, service):
    page = visit(service.url)
    expect(page.locator("#link")).to_contain_text("0 vehicles")
    watch = {
        "id": "yard",
        "type": "watch",
        "query": {"type": "within", "to": {"node": "12-12"}, "max_distance_m": 500},
    }
    assert page.request.post(f"{service.url}/queries", data=watch).ok
    publish(service, "positions", {"id": MARKUP, "node": "12-12"})
    publish(
        service,
        "zones",
        {"set": MARKUP, "id": MARKUP, "circle": {"center": {"node": "12-12"}, "radius_m": 900}},
    )
    expect(page.locator("#feed")).to_contain_text(f"{MARKUP} entered")
    expect(page.locator("#avoid")).to_contain_text(MARKUP)
    page.get_by_text("Nearest", exact=True).click()
    page.locator("#map").click(position={"x": 300, "y": 300})
    expect(page.locator("#answer")).to_contain_text(f"1. {MARKUP}")
    page.locator("#map").hover(position={"x": 500, "y": 330})
    expect(page.locator(".leaflet-tooltip").first).to_contain_text(MARKUP)
    assert (page.locator("img[src=x]").count(), page.evaluate("window.hacked")) == (0, None)


def test_the_page_asks_for_the_token(visit, start, town):
    page = visit(start("serve", town, "--port", 0, "--http", "127.0.0.1:0", "--http-token", "x" * 16).url)
    page.get_by_label("Token").fill("x" * 16)
    page.get_by_text("Connect", exact=True).click()
    expect(page.locator("#link")).to_contain_text("Live")


def test_the_demo_says_that_it_is_simulated_learns_and_reroutes(visit, start):
    page = visit(start("demo", "--http", "127.0.0.1:0", fresh=True).url, hurry=False)
    expect(page.locator("#notice")).to_contain_text("simulated")
    # The demo runs by the wall clock, so which of the two comes depends on the machine's speed.
    expect(page.locator("#feed")).to_contain_text(re.compile("rerouted|better way"), timeout=120_000)
    learning = re.compile(r"so far: [2-5]\d% → .*\b\d%\.$")
    expect(page.locator("#notice")).to_contain_text(learning, timeout=120_000)
    expect(page.locator("#learned")).to_contain_text(re.compile(r"[1-9][\d,]+ links driven"))
    page.get_by_label("Live speeds").check()
    expect(page.locator("#speed-count")).to_contain_text(re.compile(r"0 sent.* [1-9][\d,]+ learned"))
