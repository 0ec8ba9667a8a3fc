"""Plays a scenario through a real broker and router, and yields what a view needs to show it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamroute.bus import bus_settings
from streamroute.client import Client
from streamroute.engine import ServiceEngine
from streamroute_services.broker import embedded_broker
from streamroute_services.demo.scenario import Scenario
from streamroute_services.mqtt import running_router

NEAREST_VEHICLES = 3
_FIXES_PER_FRAME = 15


class DemoFrame(NamedTuple):
    time_s: float
    positions: list[dict[str, Any]]
    """The latest of each vehicle."""
    route: dict[str, Any]
    """The reply for the scenario's trip, leaving now."""
    calm_route: dict[str, Any]
    """The trip's route if there were no storm, at the speeds learned so far."""
    nearest: dict[str, Any]
    """The reply for the vehicles nearest the trip's destination."""


class Simulation:
    def __init__(self, scenario: Scenario, bus_url: str) -> None:
        self.scenario = scenario
        self.bus_url = bus_url
        self.client = Client(bus_url)
        self.time_s = scenario.start_s
        """It stands still between frames."""

    async def play(self, frame: int) -> DemoFrame:
        """Move the clock to `frame`, publish the storm and the fleet, and ask. Frames must not go back."""
        scenario = self.scenario
        ground = self.scenario.ground
        time_s = self.time_s = scenario.time_s(frame)
        since_s = scenario.time_s(frame - 1)
        times = np.linspace(since_s, time_s, _FIXES_PER_FRAME + 1)[1:].tolist() if frame else [time_s]
        fixes = [vehicle.position(ground, moment) for moment in times for vehicle in scenario.vehicles]
        await self.client.publish("weather", scenario.forecast(time_s))
        await self.client.publish("positions", fixes)
        destination = ground.node_place(scenario.trip.destination)
        route = await self.client.ask(scenario.route_query())
        calm = await self.client.ask(scenario.calm_query())
        nearest = await self.client.ask({"type": "nearest", "to": destination, "k": NEAREST_VEHICLES})
        return DemoFrame(time_s, fixes[-len(scenario.vehicles) :], route, calm["routes"][0], nearest)


@asynccontextmanager
async def running_simulation(network: Path, scenario: Scenario) -> AsyncIterator[Simulation]:
    """Run a broker on a free loopback port, and a router on it, for the length of the block."""
    async with embedded_broker() as url:
        simulation = Simulation(scenario, url)
        engine = ServiceEngine(network, clock=lambda: simulation.time_s, learn_speeds=True)
        async with running_router(engine, bus_settings(url), workers=1), simulation.client:
            yield simulation
