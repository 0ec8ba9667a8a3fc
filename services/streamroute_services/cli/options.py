"""Options that several commands share."""

import functools
import inspect
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from streamroute.errors import InputError

if TYPE_CHECKING:
    from streamroute.bus import BusSettings
    from streamroute.client import Client

DEFAULT_PORT = 1883

NetworkPath = Annotated[Path, Argument(metavar="NET", help="A network made by `streamroute build`.")]
QueryFile = Annotated[
    Path | None, Argument(metavar="[QUERIES]", help="A file of JSON Lines. Default: standard input.")
]
Now = Annotated[
    str | None, Option(metavar="TIME", help="Set the clock, for recorded data: ISO 8601 or epoch seconds.")
]
WeatherFiles = Annotated[
    list[Path] | None, Option("--weather", metavar="FILE", help="Forecasts to load first. Repeatable.")
]
PositionFiles = Annotated[
    list[Path] | None, Option("--positions", metavar="FILE", help="Positions to load first. Repeatable.")
]
ZoneFiles = Annotated[
    list[Path] | None, Option("--zones", metavar="FILE", help="Zones to load first. Repeatable.")
]


class Severity(StrEnum):
    minor = "minor"
    moderate = "moderate"
    severe = "severe"
    extreme = "extreme"


MinSeverity = Annotated[Severity | None, Option(help="Leave out the alerts that are milder than this.")]
RoadFiles = Annotated[
    list[Path] | None,
    Option("--roads", metavar="FILE", help="Closures and keywords to load first. Repeatable."),
]
TableTimezone = Annotated[
    str | None,
    Option(metavar="ZONE", help="For files' times with no offset: Europe/Lisbon or +01:00. Default: UTC."),
]
DateOrder = Annotated[
    str | None, Option(metavar="dmy|mdy", help="Whether 04/03/2026 in a file has the day or the month first.")
]
ValuePeriod = Annotated[
    str | None,
    Option(
        metavar="RULE",
        help="What a forecast file's amounts and gusts cover, if it does not say: "
        "step-before, step-after, hour-before, since-start or since-midnight.",
    ),
]
HistoryFixes = Annotated[int, Option(help="How many fixes are kept for each vehicle.")]
Port = Annotated[
    int, Option(min=0, max=65_535, help="The embedded broker's port on loopback; 0 takes a free one.")
]
ForecastHours = Annotated[float, Option(help="How far ahead forecasts are kept.")]
ForecastStaleHours = Annotated[float, Option(help="The age from which replies warn of a forecast.")]
VehicleTtl = Annotated[float, Option(help="The silence after which a vehicle is forgotten.")]
LearnSpeeds = Annotated[bool, Option("--learn-speeds", help="Learn the roads' speeds from the positions.")]
SearchTimeout = Annotated[float, Option(help="How long a query may search, unless it sets timeout_s.")]


def read_time(flag: str, text: str) -> float:
    from streamroute.messages import parse_time

    try:
        return parse_time(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def stopped_clock(now: str | None) -> Callable[[], float]:
    if now is None:
        return time.time
    moment = read_time("--now", now)
    return lambda: moment


def running_clock(now: str | None) -> Callable[[], float]:
    if now is None:
        return time.time
    offset = read_time("--now", now) - time.monotonic()
    return lambda: time.monotonic() + offset


def split_commas(values: list[str] | None) -> list[str]:
    """A repeatable flag's values, each of which may be a list itself."""
    return [word.strip() for value in values or () for word in value.split(",") if word.strip()]


@dataclass(frozen=True)
class BusOptions:
    """The flags that say how to reach a broker. `with_bus_options` adds them to a command."""

    url: Annotated[
        str | None,
        Option("--bus", metavar="URL", help="The broker: mqtt://, mqtts://, kafka:// or kafkas://HOST:PORT."),
    ] = field(default=None, repr=False)
    prefix: Annotated[str, Option(help="What every topic starts with.")] = "streamroute"
    username: Annotated[str | None, Option(help="The login at the broker.")] = None
    password: Annotated[
        str | None, Option(help="Its password. Prefer the variable: other users can see flags.")
    ] = field(default=None, repr=False)
    ca_file: Annotated[
        Path | None, Option(metavar="FILE", help="PEM certificates to trust instead of the system's.")
    ] = None
    cert_file: Annotated[Path | None, Option(metavar="FILE", help="A PEM client certificate.")] = None
    key_file: Annotated[Path | None, Option(metavar="FILE", help="That certificate's key.")] = None

    def settings(self) -> "BusSettings":
        from streamroute.bus import bus_settings

        return bus_settings(**self._arguments())

    def client(self, *, timeout_s: float = 30) -> "Client":
        from streamroute.client import Client

        return Client(**self._arguments(), timeout_s=timeout_s)

    def _arguments(self) -> dict[str, Any]:
        return asdict(self) | {"url": self.url or f"mqtt://127.0.0.1:{DEFAULT_PORT}"}


def with_bus_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show a command's parameter `bus: BusOptions` to typer as one flag for each field."""
    flags = [
        inspect.Parameter(
            flag.name, inspect.Parameter.KEYWORD_ONLY, default=flag.default, annotation=flag.type
        )
        for flag in fields(BusOptions)
    ]
    own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "bus"]

    @functools.wraps(command)
    def gathered(**given: Any) -> None:
        bus = BusOptions(**{flag.name: given.pop(flag.name) for flag in flags})
        command(bus=bus, **given)

    gathered.__signature__ = inspect.Signature(own + flags)  # type: ignore[attr-defined]
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in own + flags}
    return gathered
