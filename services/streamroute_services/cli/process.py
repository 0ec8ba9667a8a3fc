"""The parts that one `serve` process runs, in the order in which they start."""

import asyncio
import gc
import logging
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from dataclasses import dataclass, field
from pathlib import Path
from socket import socket
from typing import TYPE_CHECKING, Literal

from streamroute.bus import BusSettings
from streamroute.client import Client
from streamroute_services.feeds.live import FeedPlan
from streamroute_services.gateway import GatewaySettings, running_gateway
from streamroute_services.monitoring import Monitor, answering, operation_routes

if TYPE_CHECKING:
    from streamroute.engine import ServiceEngine
    from streamroute_services.runtime import Service

_OBJECTS_PER_COLLECTION = 10_000
_OBJECTS_PER_COLLECTION_ON_KAFKA = 200_000  # where fixes come in batches of thousands

_log = logging.getLogger("streamroute")


@dataclass
class Process:
    role: Literal["all", "tracker", "router", "gateway"]
    state: Path | None
    workers: int
    feeds: list[FeedPlan]
    site: GatewaySettings
    engine: "ServiceEngine | None" = None
    http: socket | None = None
    metrics: socket | None = None
    monitor: Monitor = field(default_factory=Monitor)

    async def run(self, settings: BusSettings, new_client: Callable[[], Client]) -> None:
        # A full collection would scan all that numba has loaded, and stop every thread meanwhile.
        gc.freeze()
        # A route's line is hundreds of short-lived lists, which the collector would scan over and over.
        gc.set_threshold(_OBJECTS_PER_COLLECTION_ON_KAFKA if settings.is_kafka else _OBJECTS_PER_COLLECTION)
        async with AsyncExitStack() as stack:
            start = stack.enter_async_context
            service = None
            self.monitor.catching_up(self.engine)
            if self.metrics:
                await start(answering(self.metrics, self.monitor))
            if self.engine:
                service = await start(self._routing(self.engine, settings))
                self.monitor.serving(service)
            if self.http:
                routes = operation_routes(self.monitor)
                client = new_client()
                health = await start(running_gateway(self.http, client, settings, self.site, routes))
                if service:
                    service.queries.inboxes = client.inbox()
                else:
                    self.monitor.relaying(health)
            stack.callback(self.monitor.stopping)
            self._announce(settings)
            if self.feeds:
                from streamroute_services.feeds.live import running_feeds

                await start(running_feeds(self.feeds, new_client, settings))
            await (service.serve_forever() if service else asyncio.Event().wait())

    def _routing(
        self, engine: "ServiceEngine", settings: BusSettings
    ) -> AbstractAsyncContextManager["Service"]:
        if settings.is_kafka and self.role != "gateway":
            from streamroute_services.kafka import running_roles

            return running_roles(engine, settings, role=self.role, workers=self.workers)

        from streamroute_services.mqtt import running_router

        return running_router(
            engine, settings, workers=self.workers, state=self.state, on_phase=self.monitor.starting
        )

    def _announce(self, settings: BusSettings) -> None:
        queries = f"{settings.prefix}/queries"
        _log.info(
            "ready on %s; send queries to %s",
            settings.address,
            queries.replace("/", ".") if settings.is_kafka else queries,
            extra={"bus": settings.address, "role": self.role},
        )
