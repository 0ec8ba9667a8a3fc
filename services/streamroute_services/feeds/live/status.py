"""What a feed learns from the service's status."""

from typing import Any

from streamroute.errors import BusError
from streamroute.messages import parse_time
from streamroute_services.feeds.area import Area
from streamroute_services.feeds.live.console import Console
from streamroute_services.feeds.live.publisher import Publisher
from streamroute_services.feeds.live.tally import Tally

Status = dict[str, Any]


async def ask_status(publisher: Publisher, console: Console, *, required: bool) -> Status | None:
    try:
        return await publisher.service_status()
    except BusError as error:
        if required:
            raise BusError(f"{error} To send without asking the service, give --area.") from None
        console.warn("no service answered, so nothing will confirm that the updates arrive")
        return None


def area_of(status: Status | None) -> Area | None:
    return tuple(status["network"]["bounds"]) if status and status["network"]["geographic"] else None


def summarise(tally: Tally, status: Status | None, console: Console) -> None:
    for line in tally.summary():
        console.say(line)
    if tally.refused_segments:
        console.warn(
            f"the service reported {tally.refused_segments:,} of {tally.segments:,} segments as refused"
        )
    if missed := sorted(tally.unmatched_closures):
        console.warn(
            f"{len(missed):,} of {len(tally.closures):,} events matched no road, such as {missed[0]!r}"
        )
    outside = status and tally.outside_window(parse_time(status["now"]), status["forecast_hours"])
    if outside:
        message, all_is_lost = outside
        (console.report if all_is_lost else console.warn)(message)
