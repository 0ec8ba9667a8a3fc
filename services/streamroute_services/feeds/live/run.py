"""One run of a feed: ask the service what it needs, send that, and say how it went."""

import time
from pathlib import Path

from streamroute.bus import BusSettings, bus_settings
from streamroute.client import Client
from streamroute.errors import InputError
from streamroute.messages import parse_time
from streamroute_services.feeds.live.console import Console
from streamroute_services.feeds.live.plan import FeedPlan
from streamroute_services.feeds.live.publisher import Publisher, open_publisher
from streamroute_services.feeds.live.replay import replayed
from streamroute_services.feeds.live.status import area_of, ask_status, summarise
from streamroute_services.feeds.live.tracker_topics import TrackerApp, bridge


async def run_feed(plan: FeedPlan, *, client: Client, settings: BusSettings, console: Console) -> None:
    async with open_publisher(client, settings, plan.kind, console) as publisher:
        if plan.origin == "files":
            await _send_files(plan, publisher, console)
        elif plan.origin == "tracker":
            await _follow_tracker(plan, publisher, settings, console)
        else:
            from streamroute_services.feeds.live.polling import run_polled

            await run_polled(plan, publisher, console)


async def _send_files(plan: FeedPlan, publisher: Publisher, console: Console) -> None:
    status = await ask_status(publisher, console, required=plan.area is None)
    now_s = parse_time(status["now"]) if status else time.time()
    paths = [Path(source) for source in plan.sources]
    payloads = plan.read(paths, console, area=plan.area or area_of(status), now_s=now_s)
    try:
        if plan.speed is not None or plan.shift_to_now:
            batches = replayed(
                payloads, speed=plan.speed, shift_to_now_s=now_s if plan.shift_to_now else None
            )
            await publisher.send_stream(batches, paced=status is not None)
        else:
            await publisher.send_all(payloads, paced=status is not None)
    except InputError:
        if publisher.tally.messages:
            summarise(publisher.tally, status, console)
        raise
    summarise(publisher.tally, status, console)


async def _follow_tracker(
    plan: FeedPlan, publisher: Publisher, settings: BusSettings, console: Console
) -> None:
    # The service's login is not offered to another broker.
    source = bus_settings(plan.from_bus) if plan.from_bus else settings
    try:
        if plan.listen is not None:
            from streamroute_services.feeds.live.tracker_http import receive

            return await receive(plan.listen_address(), plan.listen_token, publisher.send, console)
        tracker: TrackerApp = "owntracks" if plan.name == "owntracks" else "traccar"
        await bridge(tracker, source, plan.topic, publisher.send, console.report)
    finally:
        summarise(publisher.tally, None, console)
