"""Starts and stops the roles that one process has on Kafka."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator
from typing import Any, Literal

from streamroute.bus import STATUS, BusSettings
from streamroute.engine import ServiceEngine
from streamroute.errors import BusError
from streamroute.messages import brief, encode
from streamroute_services.kafka.applier import Applier
from streamroute_services.kafka.cluster import Cluster, open_cluster
from streamroute_services.kafka.freshness import Freshness
from streamroute_services.kafka.group_member import GroupMember
from streamroute_services.kafka.queries import KafkaResponder
from streamroute_services.kafka.replica import Replica
from streamroute_services.kafka.speeds import SharedSpeeds
from streamroute_services.kafka.sweeper import Sweeper
from streamroute_services.kafka.tracker import Tracker
from streamroute_services.kafka.watches import KafkaWatchLoop
from streamroute_services.runtime import Service, Threads, cancel_all, open_threads

KafkaRole = Literal["all", "tracker", "router"]

_STATUS_S = 5.0
_MISFITS_LISTED = 20

_log = logging.getLogger("streamroute")


@contextlib.asynccontextmanager
async def running_roles(
    engine: ServiceEngine, settings: BusSettings, *, role: KafkaRole, workers: int = 4
) -> AsyncIterator[Service]:
    with open_threads(workers) as threads:
        async with (
            open_cluster(settings, engine.retention.vehicle_ttl_ms / 1000) as cluster,
            KafkaService(engine, cluster, threads, role).running() as service,
        ):
            yield service


class KafkaService(Service):
    queries: KafkaResponder
    _watches: KafkaWatchLoop

    def __init__(self, engine: ServiceEngine, cluster: Cluster, threads: Threads, role: KafkaRole) -> None:
        super().__init__(engine)
        self._cluster = cluster
        self._role = role
        self._is_connected = True
        self._applier = Applier(engine, threads.updates)
        self._replica = Replica(cluster, self._applier)
        self._freshness = Freshness(cluster, self._replica)
        self.queries = KafkaResponder(engine, threads.queries, cluster, self._freshness)
        self._watches = KafkaWatchLoop(engine, threads.watches, cluster, self.queries)
        self._trackers: list[GroupMember] = []
        if role != "router":
            self._trackers = Tracker(cluster, self._applier, self._replica if role == "all" else None).members
        self._members = list(self._trackers)
        if role != "tracker":
            self._members += [self.queries.member, self._watches.member, self._replica.reporter]
        self._speeds = SharedSpeeds(cluster, engine) if engine.learns_speeds and role != "tracker" else None
        if self._speeds:
            self._members.append(self._speeds.member)
        self._member_tasks: list[asyncio.Task[None]] = []

    async def _start(self) -> None:
        self._spawn(self._freshness.measure_forever(is_router=self._role != "tracker"))
        if self._speeds:
            await self._speeds.restore()
            self._spawn(self._speeds.follow_forever(), self._speeds.write_forever())
        if self._role != "tracker":
            self._spawn(self._replica.follow_forever())
            # Joining a group takes work from the others, so that waits until we can do it.
            await self._unless_failed(self._replica.catch_up())
            await self._applier.thread.run(self._applier.roads.end_replay)
            for misfit in await asyncio.to_thread(self._applier.roads.misfits):
                _log.error("in the Kafka log, %s", misfit)
            self._spawn(self._watches.look_forever(), Sweeper(self._cluster).sweep_forever())
            self._spawn(self._replica.checkpoints.write_forever())
        self._member_tasks = self._spawn(*(member.run() for member in self._members))
        for member in self._members:
            await self._unless_failed(member.until_joined())

    async def _stop(self) -> None:
        """The members go first, since the work that they finish needs the rest."""
        is_sound = self._phase == "online" and not self._has_ended()
        self._phase = "offline"
        try:
            if is_sound and self._role != "tracker":
                await self._replica.checkpoints.write_new_shapes()
        finally:
            await cancel_all(self._member_tasks)
            await cancel_all(self._tasks)

    def _warnings(self) -> list[str]:
        warnings = self._cluster.losses.hazards.warnings(round(1000 * time.time()))
        if lost := [misfit for misfit in self._applier.roads.misfits() if misfit.is_lost]:
            more = f", nor do {len(lost) - 1:,} more" * (len(lost) > 1)
            warnings.append(
                f"the closure {brief(lost[0].id)} does not fit this map{more}, so this may use a closed road"
            )
        return warnings

    async def _status(self) -> dict[str, Any]:
        misfits = await asyncio.to_thread(self._applier.roads.misfits)
        listed = [{"id": misfit.id, "cause": misfit.cause} for misfit in misfits[:_MISFITS_LISTED]]
        return await super()._status() | {"misfits": listed}

    def _state(self) -> str:
        is_shut_out = any(member.is_shut_out for member in self._members)
        return self._phase if self._is_connected and not is_shut_out else "disconnected"

    def _lag_s(self) -> float:
        in_hand = self._replica.lag_s, *(member.lag_s for member in self._trackers)
        return max(self._freshness.lag.seconds, self._cluster.failing_s, *in_hand)

    def _figures(self) -> dict[str, Any]:
        return {
            "role": self._role,
            "updates": dict(self._applier.counts),
            "unreadable": dict(self._cluster.losses.counts),
            "last_unreadable": self._cluster.losses.latest(),
            "events": dict(self._watches.counts),
            "owned_watches": len(self._watches),
            "unsent": {"replies": self.queries.unsent, "rejections": self._cluster.unsent_rejections},
        }

    async def _report(self) -> bool:
        """The report doubles as a probe: while the broker takes none, we are not ready."""
        name = self._applier.name
        status = await self._status() | {"process": name}
        try:
            async with asyncio.timeout(_STATUS_S):
                await self._cluster.writer.write(STATUS, encode(status), key=name)
            self._is_connected = True
        except (BusError, TimeoutError):
            self._is_connected = False
        return True
