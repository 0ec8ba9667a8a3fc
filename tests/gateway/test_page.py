import json
import re
import time

import pytest
from playwright.sync_api import expect

from tests.gateway.conftest import MARKUP
from tests.services.processes import run

expect.set_options(timeout=30_000)


@pytest.fixture
def visit(browser):
    pages, faults = [], []

    def open_page(url):
        pages.append(page := browser.new_page(viewport={"width": 1200, "height": 800}))
        page.on("pageerror", faults.append)
        page.on(
            "request", lambda request: request.url.startswith((url, "data:")) or faults.append(request.url)
        )
        page.goto(url)
        return page

    yield open_page
    for page in pages:
        page.close()
    assert faults == []


def publish(service, kind, update):
    result = run("feed", kind, "-", "--bus", service.bus, lines=[update])
    assert result.returncode == 0, result.stderr


def storm(*gales):
    axis = list(range(0, 2401, 200))
    cells = [
        30 if any(abs(x - gx) + abs(y - gy) <= reach for gx, gy, reach in gales) else 5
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
    assert json.loads(page.locator("#query").text_content())["weather"] == [
        {"variable": "wind_speed", "above": 17.8}
    ]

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
    assert json.loads(page.locator("#query").text_content())["vehicle_type"] == "truck"
    page.get_by_text("May wait").click()
    expect(answer).to_contain_text("No route")
    page.get_by_text("May wait").click()
    page.locator("[name=vehicle_type]").select_option("")
    expect(answer).to_have_attribute("data-state", "ok")
    expect(answer).not_to_contain_text("Margin")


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
    page.get_by_text("Nearest vehicles").click()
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
    page = visit(start("demo", "--http", "127.0.0.1:0", fresh=True).url)
    expect(page.locator("#notice")).to_contain_text("simulated")
    expect(page.locator("#feed")).to_contain_text("rerouted", timeout=120_000)
    expect(page.locator("#notice")).to_contain_text(re.compile(r"so far: [2-5]\d% → .*\b\d%\.$"))
    expect(page.locator("#learned")).to_contain_text(re.compile(r"[1-9][\d,]+ links driven"))
