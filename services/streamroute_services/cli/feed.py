"""`streamroute feed`."""

from enum import StrEnum
from typing import Annotated

from typer import Argument, Exit, Option

from streamroute_services.cli.options import (
    BusOptions,
    MinSeverity,
    TimeOptions,
    with_option_groups,
)
from streamroute_services.cli.streams import say


class Kind(StrEnum):
    weather = "weather"
    positions = "positions"
    zones = "zones"
    roads = "roads"


@with_option_groups
def feed(
    kind: Annotated[Kind, Argument(metavar="weather|positions|zones|roads", help="What the source holds.")],
    sources: Annotated[
        list[str],
        Argument(
            metavar="SOURCE...",
            help="Files, or - for standard input; or one URL, folder, provider (open-meteo, met-norway, nws) "
            "or tracker (owntracks, traccar).",
        ),
    ],
    bus: BusOptions,
    area: Annotated[
        str | None,
        Option(metavar="W,S,E,N", help="The box to cover, in degrees. Default: the service's network."),
    ] = None,
    source: Annotated[
        str | None, Option(metavar="NAME", help="The forecasts' source. Default: what the files say.")
    ] = None,
    every: Annotated[
        float | None, Option(metavar="SECONDS", help="How often to poll a provider, URL or folder.")
    ] = None,
    once: Annotated[bool, Option("--once", help="Poll once, and fail if that fails.")] = False,
    places: Annotated[
        int | None, Option(metavar="N", help="The most places to ask a provider about in a poll.")
    ] = None,
    base_url: Annotated[
        str | None, Option(metavar="URL", help="Ask this server instead of the provider's own.")
    ] = None,
    contact: Annotated[
        str | None, Option(metavar="TEXT", help="An email address or website, for the User-Agent.")
    ] = None,
    speed: Annotated[
        float | None, Option(metavar="N", help="Replay recorded positions at N times their own pace.")
    ] = None,
    shift_to_now: Annotated[
        bool, Option("--shift-to-now", help="Move recorded positions' times to the service's clock.")
    ] = False,
    topic: Annotated[
        str | None, Option(metavar="FILTER", help="The tracker's topic, if not its usual one.")
    ] = None,
    from_bus: Annotated[
        str | None, Option(metavar="URL", help="The tracker's broker. Default: the same as --bus.")
    ] = None,
    listen: Annotated[
        str | None, Option(metavar="[HOST:]PORT", help="Take Traccar's forwarding over HTTP, not MQTT.")
    ] = None,
    listen_token: Annotated[
        str | None, Option(metavar="TEXT", help="The bearer token that Traccar must send to --listen.")
    ] = None,
    ttl_s: Annotated[
        float | None, Option(metavar="SECONDS", help="Roads updates that give no end expire after this long.")
    ] = None,
    min_severity: MinSeverity = None,
    timeout: Annotated[
        float, Option(metavar="SECONDS", help="How long to wait for the broker or the service.")
    ] = 10,
    *,
    times: TimeOptions,
) -> None:
    """Publish updates from files or a live source to a running service."""
    from streamroute_services.feeds import parse_area
    from streamroute_services.feeds.live import Console, FeedPlan, run_feed
    from streamroute_services.signals import run_until_stopped

    plan = FeedPlan(
        kind.value,
        sources,
        area=None if area is None else parse_area(area),
        source_name=source,
        every_s=every,
        once=once,
        places=places,
        base_url=base_url,
        contact=contact,
        speed=speed,
        shift_to_now=shift_to_now,
        topic=topic,
        from_bus=from_bus,
        listen=listen,
        listen_token=listen_token,
        ttl_s=ttl_s,
        time_style=times.style(),
        min_severity=min_severity,
    )
    console = Console(say=lambda line: print(line, flush=True), warn=say)
    client = bus.client(timeout_s=timeout)
    run_until_stopped(run_feed(plan, client=client, settings=bus.settings(), console=console))
    if console.problems:
        raise Exit(1)
