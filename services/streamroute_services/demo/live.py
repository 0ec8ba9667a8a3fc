"""The demo behind the live map: a storm crosses the town, and watched lorries reroute around it.

The clock runs fast. Each forecast has the storm moving slower than it does, as real ones can, so
routes that were clear get blocked. Every vehicle keeps its own pace, which the service learns.
"""

import asyncio
import math
import socket
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from streamroute.arrays import Floats
from streamroute.bus import EVENTS, Interests, bus_settings, open_bus
from streamroute.client import Client
from streamroute.engine import ServiceEngine
from streamroute.messages import MIN_STEP_S, decode, parse_time
from streamroute_services.broker import embedded_broker
from streamroute_services.demo.ground import metres_along
from streamroute_services.demo.scenario import Scenario, TripTimes
from streamroute_services.demo.storm import VEHICLE_TYPE, Storm
from streamroute_services.demo.traffic import driver_pace
from streamroute_services.gateway import GatewaySettings, running_gateway
from streamroute_services.mqtt import running_router

SPEED = 20
_NOTICE = f"The storm and the fleet are simulated, and the clock runs {SPEED} times too fast."
_LORRIES = 10
_VANS_PER_ROUND_TRIP = 3
_TICK_S = 0.5
_SWING_S = 7200
_SWING_RADII = 2.2
_FORECAST_PACE = 0.4
_FORECAST_STEPS = 18
_FIRST_ERROR_AFTER_S = 30
_ERRORS_SHOWN = 5


@dataclass
class _Lorry:
    id: str
    at: Floats
    side: int
    pace: float
    line: Floats | None = None
    schedule: Floats | None = None
    """Rows of (time, metres along the line)."""

    def follow(self, scenario: Scenario, answer: dict[str, Any]) -> None:
        """Take the planned way at its own pace, and stay at each planned stop until its planned end."""
        self.line = self.schedule = None
        if not answer.get("routes"):
            return
        route = answer["routes"][0]
        self.line = scenario.ground.line_of(route)
        along = metres_along(self.line)
        passes_s = self.pace * scenario.traffic.seconds_along(self.line)
        scale = along[-1] / max(route["distance_m"], 1)
        time_s = parse_time(route["depart"])
        metres = 0.0
        rows = [(time_s, metres)]
        for part in route["profile"]:
            if part["wait_s"]:
                time_s = max(time_s, parse_time(part["start"]) + part["wait_s"])
                rows.append((time_s, metres))
            end = scale * part["distance_m"]
            marks = np.concatenate([[metres], along[(along > metres) & (along < end)], [end]])
            times = np.interp(marks, along, passes_s)
            rows += zip(time_s + times - times[0], marks, strict=True)
            time_s, metres = rows[-1]
        self.schedule = np.array(rows)

    def drive(self, now_s: float) -> bool:
        """Whether it has arrived."""
        if self.line is None or self.schedule is None:
            return False
        along = metres_along(self.line)
        driven = np.interp(now_s, *self.schedule.T)
        self.at = np.array([np.interp(driven, along, axis) for axis in self.line.T])
        return bool(now_s >= self.schedule[-1, 0])


def _storm_as_forecast(scenario: Scenario, now_s: float) -> Storm:
    """The true storm swings to and fro across the trip."""
    storm = scenario.storm
    angle = 2 * math.pi * (now_s - scenario.start_s) / _SWING_S - 0.1
    swing = _SWING_RADII * storm.radius_m * storm.velocity_mps / np.linalg.norm(storm.velocity_mps)
    # First towards the side with more roads, not out to sea.
    near = [
        np.linalg.norm(scenario.ground.nodes - storm.target - side * swing / 2, axis=1) < storm.radius_m
        for side in (1, -1)
    ]
    swing *= 1 if near[0].sum() >= near[1].sum() else -1
    velocity = _FORECAST_PACE * swing * math.cos(angle) * 2 * math.pi / _SWING_S
    return replace(
        storm, target=storm.target + swing * math.sin(angle), hits_at_s=now_s, velocity_mps=velocity
    )


class _Show:
    def __init__(self, scenario: Scenario, client: Client, say: Callable[[str], None]) -> None:
        self._scenario = scenario
        self._client = client
        self._say = say
        ground = scenario.ground
        self._random = np.random.default_rng(2)
        nodes = ground.nodes[np.unique(ground.open_links())]
        ends = ground.nodes[[scenario.trip.origin, scenario.trip.destination]]
        self._depots = [
            nodes[np.argsort(np.linalg.norm(nodes - end, axis=1))[: len(nodes) // 8 + 1]] for end in ends
        ]
        self._lorries = {
            f"lorry-{i}": _Lorry(
                f"lorry-{i}", self._random.choice(self._depots[i % 2]), i % 2, driver_pace(self._random)
            )
            for i in range(1, _LORRIES + 1)
        }
        self._vans = [
            replace(van, id=f"{van.id}{chr(97 + i)}", head_start=van.head_start + i / _VANS_PER_ROUND_TRIP)
            for van in scenario.vehicles
            for i in range(_VANS_PER_ROUND_TRIP)
        ]
        self._issued_s = 0.0
        self._dispatched = 0
        self._times: TripTimes | None = None
        self._errors: list[float] = []
        """Of the learned time, at ever longer intervals, so that a late visitor sees how it began."""

    def notice(self) -> str:
        if not (times := self._times):
            return _NOTICE
        errors = " → ".join(f"{error:.0%}" for error in [*self._errors, times.error])
        return (
            f"{_NOTICE} With no storm, the first trip takes the fleet {times.driven_s / 60:.1f} min. "
            f"The map says {times.mapped_s / 60:.1f}, and the service has learned "
            f"{times.learned_s / 60:.1f}. Its error so far: {errors}."
        )

    async def _check_learning(self, now_s: float) -> None:
        scenario = self._scenario
        if routes := (await self._client.ask(scenario.calm_query())).get("routes"):
            self._times = scenario.trip_times(routes[0])
            due_s = scenario.start_s + _FIRST_ERROR_AFTER_S * (2 ** len(self._errors) - 1)
            if now_s >= due_s and len(self._errors) < _ERRORS_SHOWN:
                self._errors.append(self._times.error)

    async def tick(self, now_s: float) -> None:
        scenario = self._scenario
        ground = self._scenario.ground
        await self._check_learning(now_s)
        if now_s >= self._issued_s + MIN_STEP_S:
            self._issued_s = now_s // MIN_STEP_S * MIN_STEP_S
            storm = _storm_as_forecast(scenario, self._issued_s)
            await self._client.publish(
                "weather", storm.forecast(ground, self._issued_s, MIN_STEP_S, _FORECAST_STEPS)
            )
        lorries = list(self._lorries.values())
        idle = [lorry for lorry in lorries if lorry.drive(now_s)] + lorries[
            self._dispatched : self._dispatched + 1
        ]
        self._dispatched += 1
        fixes = [
            {"id": lorry.id, "time": now_s, "accuracy_m": 2, **ground.place(lorry.at)} for lorry in lorries
        ]
        await self._client.publish("positions", fixes + [van.position(ground, now_s) for van in self._vans])
        for lorry in idle:
            lorry.side = 1 - lorry.side
            query: dict[str, Any] = {
                "type": "route",
                "from": {"vehicle": lorry.id},
                "to": ground.place(self._random.choice(self._depots[lorry.side])),
            }
            query |= {"vehicle_type": VEHICLE_TYPE, "profile": True}
            terms = {"id": lorry.id, "type": "watch", "query": query, "threshold_s": 120, "ttl_s": 86_400}
            lorry.follow(scenario, await self._client.ask(terms))

    def hear(self, event: dict[str, Any]) -> None:
        if (lorry := self._lorries.get(event.get("watch", ""))) and "status" in event:
            lorry.follow(self._scenario, event)
            if event["event"] in ("blocked", "margin"):
                news = (
                    f"rerouted, {event['routes'][0]['distance_m'] / 1000:.1f} km to go"
                    if event.get("routes")
                    else "has no route"
                )
                self._say(f"{event['at'][11:16]} {lorry.id} {news} ({event['cause']})")


async def serve_show(
    network: Path, scenario: Scenario, listener: socket.socket, credit: str, say: Callable[[str], None]
) -> None:
    """Runs until it is cancelled."""
    began = time.monotonic()
    ground = scenario.ground

    def clock() -> float:
        return scenario.start_s + SPEED * (time.monotonic() - began)

    start: dict[str, object] = {
        "from": ground.place(ground.nodes[scenario.trip.origin]),
        "to": ground.place(ground.nodes[scenario.trip.destination]),
    }
    async with AsyncExitStack() as stack:
        url = await stack.enter_async_context(embedded_broker(0))
        settings = bus_settings(url)
        await stack.enter_async_context(
            running_router(ServiceEngine(network, clock=clock, timeout_s=2, learn_speeds=True), settings)
        )
        show = _Show(scenario, await stack.enter_async_context(Client(url)), say)
        bus = await stack.enter_async_context(open_bus(settings, Interests(topics=(EVENTS,))))

        async def listen() -> None:
            while True:
                show.hear(decode((await bus.receive()).payload))

        stack.callback(asyncio.create_task(listen()).cancel)
        await show.tick(clock())
        await stack.enter_async_context(
            running_gateway(
                listener,
                Client(url),
                settings,
                GatewaySettings(notice=show.notice, credit=credit, start=start),
            )
        )
        host, port = listener.getsockname()[:2]
        address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        say(f"Broker: {url}\nThe map is ready: open http://{address}/ (Ctrl-C stops it)")
        while True:
            await asyncio.gather(show.tick(clock()), asyncio.sleep(_TICK_S))
