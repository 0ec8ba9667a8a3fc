"""Follows a service from before it has an engine until it stops."""

import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from streamroute_services.monitoring.metrics import PrometheusMetrics

if TYPE_CHECKING:
    from streamroute.engine import Engine
    from streamroute_services.runtime import Service

_STATUS_WAIT_S = 2


class Monitor:
    def __init__(self) -> None:
        self._metrics = PrometheusMetrics()
        self._phase = "loading"
        self._engine: Engine | None = None
        self._health: Callable[[], dict[str, Any]] = dict
        self._reading: asyncio.Task[dict[str, Any]] | None = None
        self._status: dict[str, Any] = {}

    def catching_up(self, engine: "Engine | None") -> None:
        self._phase = "catching_up"
        self._engine = engine

    def starting(self, phase: str) -> None:
        self._phase = phase

    def serving(self, service: "Service") -> None:
        self.relaying(service.health)
        service.queries.on_query = self._metrics.time_query

    def relaying(self, health: Callable[[], dict[str, Any]]) -> None:
        self._phase = "serving"
        self._health = health

    def stopping(self) -> None:
        self._phase = "stopping"

    def health(self) -> dict[str, Any]:
        health = self._health()
        return health if self._phase == "serving" else health | {"state": self._phase, "ready": False}

    async def metrics(self) -> bytes:
        await self._read_status()
        return self._metrics.render(self.health(), self._status)

    async def _read_status(self) -> None:
        """Scrapes share one reading. While a long update holds the engine, the last one stands."""
        if self._engine is None:
            return
        if self._reading is None:
            self._reading = asyncio.create_task(asyncio.to_thread(self._engine.status))
        reading = self._reading
        await asyncio.wait([reading], timeout=_STATUS_WAIT_S)
        if reading.done():
            self._reading = None
            self._status = reading.result()
