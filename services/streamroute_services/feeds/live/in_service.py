"""Runs feeds beside a service. Whatever befalls a feed, the service goes on."""

import asyncio
import logging
import traceback
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager

from streamroute.bus import BusSettings
from streamroute.client import Client
from streamroute.errors import StreamrouteError
from streamroute_services.feeds.live.console import Console
from streamroute_services.feeds.live.plan import FeedPlan
from streamroute_services.feeds.live.run import run_feed

_RESTART_S = 300
"""A restart forgets the cache, so a quick one could spend a provider's calls."""
_log = logging.getLogger("streamroute")


@asynccontextmanager
async def running_feeds(
    plans: Sequence[FeedPlan], new_client: Callable[[], Client], settings: BusSettings
) -> AsyncIterator[None]:
    tasks = [asyncio.create_task(_keep_running(plan, new_client, settings)) for plan in plans]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _keep_running(plan: FeedPlan, new_client: Callable[[], Client], settings: BusSettings) -> None:
    console = Console(
        say=lambda text: _log.info("%s feed %s: %s", plan.kind, plan.name, text),
        warn=lambda text: _log.warning("%s feed %s: %s", plan.kind, plan.name, text),
    )
    while True:
        try:
            await run_feed(plan, client=new_client(), settings=settings, console=console)
            return
        except StreamrouteError as error:
            cause = str(error)
        except Exception as error:
            # Its text might hold the URL.
            place = traceback.extract_tb(error.__traceback__)[-1]
            cause = f"unexpected {type(error).__name__} at {place.filename}:{place.lineno}"
        console.warn(f"{cause}; starting again in {_RESTART_S} s")
        await asyncio.sleep(_RESTART_S)
