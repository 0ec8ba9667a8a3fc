"""What a log holds comes back whole, though the limits on new updates are lower than they were."""

import time

from streamroute import Client
from streamroute.bus import REJECTED, Interests, bus_settings, open_bus
from streamroute.engine import ServiceEngine
from streamroute.messages import limits
from streamroute_services.kafka import running_roles
from tests.kafka.test_roles import FREE, ROUTE, next_of, vans, vehicles, wind
from tests.services.messages import duration

CALM_ROUTE = ROUTE | {"weather": [{"variable": "wind_speed", "above": 20}]}


async def test_a_replay_is_exempt_from_the_limits_on_steps_and_vehicles(
    noida_url, prefix, diamond, monkeypatch
):
    settings, now = bus_settings(noida_url, prefix=prefix), int(time.time())
    async with Client(noida_url, prefix=prefix) as client:
        async with running_roles(ServiceEngine(diamond), settings, role="all"):
            await client.publish("weather", [wind(2, now) | {"source": "a"}, wind(30, now) | {"source": "b"}])
            await client.publish("positions", vans("c", tags=["free"]))
            assert len(vehicles(await client.ask(FREE))) == 30
        monkeypatch.setattr(limits, "ALL_FORECAST_SLOTS", 4)
        monkeypatch.setattr(limits, "VEHICLES", 5)
        async with (
            running_roles(ServiceEngine(diamond), settings, role="all") as service,
            open_bus(settings, Interests(topics=(REJECTED,))) as rejections,
        ):
            assert service.health()["updates"]["rejected"] == 0
            assert duration(await client.ask(CALM_ROUTE)) == 200
            assert len(vehicles(await client.ask(FREE))) == 30
            for kind, update in (
                ("weather", wind(2, now) | {"source": "c"}),
                ("positions", {"id": "new", "node": "a"}),
            ):
                await client.publish(kind, update)
                notice = await next_of(rejections)
                assert (notice["topic"], notice["error"]["code"]) == (kind, "too_large")
