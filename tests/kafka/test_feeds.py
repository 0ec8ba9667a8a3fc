"""`streamroute feed` on Kafka."""

import asyncio

from streamroute import Client
from streamroute.bus.settings import bus_settings
from streamroute.engine import ServiceEngine
from streamroute_services.feeds.live import Console, FeedPlan, run_feed
from streamroute_services.kafka.service import running_roles


async def test_a_file_is_fed_and_its_refusals_come_back(noida_url, prefix, diamond, tmp_path):
    (tmp_path / "p.jsonl").write_text('{"id": "van", "node": "b"}\n{"id": "lost", "node": "nowhere"}\n')
    settings = bus_settings(noida_url, prefix=prefix)
    told = []
    async with running_roles(ServiceEngine(diamond), settings, role="all"):
        feed = run_feed(
            FeedPlan("positions", [str(tmp_path / "p.jsonl")]),
            client=Client(noida_url, prefix=prefix),
            settings=settings,
            console=Console(say=told.append, warn=told.append),
        )
        await asyncio.wait_for(feed, 50)
        async with Client(noida_url, prefix=prefix) as client:
            assert (await client.ask({"type": "position", "vehicle": "van"}))["node"] == "b"
    assert any("nowhere" in line for line in told), told
