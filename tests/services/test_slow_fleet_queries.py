import asyncio

from streamroute import Client
from streamroute.bus.settings import bus_settings
from streamroute.engine import ServiceEngine
from streamroute_services.mqtt.service import running_router
from tests.pausing import paused_query
from tests.services.messages import NEAREST, NOW_S


async def test_positions_pass_a_slow_pairs_query(diamond, bus_url, monkeypatch):
    engine = ServiceEngine(diamond, clock=lambda: NOW_S, timeout_s=60)
    pairs = {"type": "pairs", "max_distance_m": 10}
    async with running_router(engine, bus_settings(bus_url)), Client(bus_url) as client:
        await client.publish("positions", [{"id": name, "node": "a"} for name in ("van", "bus")])
        with paused_query(monkeypatch) as has_stopped:
            slow = asyncio.create_task(client.ask(pairs))
            assert await asyncio.to_thread(has_stopped.wait, 30)
            await client.publish("positions", {"id": "van", "node": "d", "time": NOW_S + 1})
            assert (await client.ask(NEAREST))["vehicles"] == [{"id": "van", "duration_s": 0}]
            assert not slow.done()
        assert (await slow)["pairs"] == [["bus", "van"]]
        assert (await client.ask(pairs))["pairs"] == []
