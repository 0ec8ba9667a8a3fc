import contextlib
import logging
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Option

from streamroute.errors import InputError
from streamroute_services.cli.logs import LogFormat, LogLevel, configure_logs
from streamroute_services.cli.options import (
    DEFAULT_PORT,
    BusOptions,
    ForecastHours,
    ForecastStaleHours,
    HistoryFixes,
    LearnSpeeds,
    Now,
    Port,
    SearchTimeout,
    TimeOptions,
    VehicleTtl,
    running_clock,
    with_option_groups,
)
from streamroute_services.signals import Stopped, run_until_stopped

if TYPE_CHECKING:
    from streamroute_services.cli.process import Process

_log = logging.getLogger("streamroute")


class ProcessRole(StrEnum):
    all = "all"
    tracker = "tracker"
    router = "router"
    gateway = "gateway"


@with_option_groups
def serve(
    network: Annotated[
        Path | None,
        Argument(metavar="NET", help="A network made by `streamroute build`. A gateway needs none."),
    ] = None,
    port: Port = DEFAULT_PORT,
    state: Annotated[
        Path | None, Option(metavar="DIR", help="On MQTT, where to store what must outlive the process.")
    ] = None,
    role: Annotated[ProcessRole, Option(help="Which part of the work this process does.")] = ProcessRole.all,
    metrics: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Where to answer /healthz, /readyz and /metrics.")
    ] = None,
    http: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Where to serve the HTTP gateway and the live map.")
    ] = None,
    http_token: Annotated[
        str | None, Option(metavar="TOKEN", help="What HTTP clients must send as their bearer token.")
    ] = None,
    http_open_to_anyone: Annotated[
        bool, Option("--http-open-to-anyone", help="Serve HTTP beyond loopback with no token.")
    ] = False,
    http_allow_origin: Annotated[
        list[str] | None,
        Option(metavar="ORIGIN", help="A site whose pages may use OSRM's API here. Repeatable."),
    ] = None,
    tiles: Annotated[
        str | None, Option(metavar="URL", help="Background tiles for the map, with {z}, {x} and {y}.")
    ] = None,
    map_credit: Annotated[
        str | None, Option(metavar="TEXT", help="The credit that the map's data and tiles require.")
    ] = None,
    feed: Annotated[
        list[str] | None,
        Option(metavar="KIND=SOURCE", help="Run a feed, such as open-meteo or zones=URL. Repeatable."),
    ] = None,
    feed_contact: Annotated[
        str | None, Option(metavar="TEXT", help="An email address or website, for the feeds' User-Agent.")
    ] = None,
    feed_base_url: Annotated[
        str | None, Option(metavar="URL", help="Ask this server instead of the weather provider's own.")
    ] = None,
    log_format: Annotated[LogFormat, Option(help="How each line of the log is written.")] = LogFormat.text,
    log_level: Annotated[LogLevel, Option(help="The least that is logged.")] = LogLevel.info,
    now: Now = None,
    workers: Annotated[int, Option(min=1, max=64, help="How many queries to work on at once.")] = 4,
    forecast_hours: ForecastHours = 72,
    forecast_stale_hours: ForecastStaleHours = 18,
    vehicle_ttl_s: VehicleTtl = 3600,
    history_fixes: HistoryFixes = 64,
    search_timeout_s: SearchTimeout = 5,
    learn_speeds: LearnSpeeds = False,
    *,
    bus: BusOptions,
    times: TimeOptions,
) -> None:
    """Take updates and answer queries on a bus. With no --bus, start a broker on loopback."""
    configure_logs(log_format, log_level)
    with contextlib.suppress(Stopped), contextlib.ExitStack() as stack:
        _check_before_the_slow_part(network, bus, port, state, role, http)
        configure_logs(log_format, log_level, secret=bus.settings().password)

        from streamroute_services.cli.process import Process
        from streamroute_services.feeds.live import service_plans
        from streamroute_services.gateway import AccessPolicy, GatewaySettings
        from streamroute_services.monitoring import answering_from_a_thread, listen

        process = Process(
            role=role.value,
            state=state,
            workers=workers,
            feeds=service_plans(
                feed or [],
                base_url=feed_base_url,
                contact=feed_contact,
                time_style=times.style(),
            ),
            site=GatewaySettings(
                AccessPolicy(http_token, http_open_to_anyone, tuple(http_allow_origin or ())),
                tiles,
                credit=map_credit,
            ),
        )
        if http:
            process.http = stack.enter_context(listen("--http", http, "the map", process.site.check))
        with contextlib.ExitStack() as while_loading:
            if metrics:
                process.metrics = stack.enter_context(listen("--metrics", metrics))
                while_loading.enter_context(answering_from_a_thread(process.metrics, process.monitor))
            if network and role != ProcessRole.gateway:
                from streamroute.engine import ServiceEngine, warm_up

                process.engine = ServiceEngine(
                    network,
                    clock=running_clock(now),
                    forecast_hours=forecast_hours,
                    forecast_stale_hours=forecast_stale_hours,
                    vehicle_ttl_s=vehicle_ttl_s,
                    history_fixes=history_fixes,
                    timeout_s=search_timeout_s,
                    learn_speeds=learn_speeds and role != ProcessRole.tracker,
                )
                process.engine.verify_network()
                warm_up()
        run_until_stopped(_serve(process, bus, port, http))
    _log.info("stopped")


def _check_before_the_slow_part(
    network: Path | None, bus: BusOptions, port: int, state: Path | None, role: ProcessRole, http: str | None
) -> None:
    on_kafka = bus.settings().is_kafka
    if role == ProcessRole.gateway:
        if state or not (bus.url and http):
            raise InputError("--role gateway needs --bus and --http, and keeps no --state")
        return
    if network is None:
        raise BadParameter("give a network made by `streamroute build`", param_hint="NET")
    if on_kafka and state:
        raise InputError("--state is for MQTT; on Kafka the log is the state, so leave it out")
    if not on_kafka and role != ProcessRole.all:
        raise InputError(f"--role {role} needs a kafka:// bus; on MQTT one process does all the work")
    if not bus.url:
        from streamroute_services.broker import available_port

        if bus.username or bus.password:
            raise InputError("the embedded broker has no login; give --bus to use a broker that has")
        available_port(port)


async def _serve(process: "Process", bus: BusOptions, port: int, http: str | None) -> None:
    async with contextlib.AsyncExitStack() as stack:
        if not bus.url:
            from streamroute_services.broker import embedded_broker
            from streamroute_services.retained import RetainedWatches

            # Subscribers can come back only to a port that stays the same.
            lasting_port = port or int((http or "0").rpartition(":")[2])
            watches = RetainedWatches(str(lasting_port)) if lasting_port and not process.state else None
            bus = replace(bus, url=await stack.enter_async_context(embedded_broker(port, watches)))
        await process.run(bus.settings(), bus.client)
