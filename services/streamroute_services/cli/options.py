"""Options that several commands share."""

import functools
import inspect
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, is_dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from streamroute.errors import InputError

if TYPE_CHECKING:
    from streamroute.bus import BusSettings
    from streamroute.client import Client
    from streamroute.files import TimeStyle

DEFAULT_PORT = 1883

NetworkPath = Annotated[Path, Argument(metavar="NET", help="A network made by `streamroute build`.")]
QueryFile = Annotated[
    Path | None, Argument(metavar="[QUERIES]", help="A file of JSON Lines. Default: standard input.")
]
Now = Annotated[
    str | None, Option(metavar="TIME", help="Set the clock, for recorded data: ISO 8601 or epoch seconds.")
]


class Severity(StrEnum):
    minor = "minor"
    moderate = "moderate"
    severe = "severe"
    extreme = "extreme"


MinSeverity = Annotated[Severity | None, Option(help="Leave out the alerts that are milder than this.")]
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
class TimeOptions:
    """The flags that say how a file writes its times."""

    table_timezone: Annotated[
        str | None,
        Option(
            metavar="ZONE", help="For files' times with no offset: Europe/Lisbon or +01:00. Default: UTC."
        ),
    ] = None
    date_order: Annotated[
        str | None,
        Option(metavar="dmy|mdy", help="Whether 04/03/2026 in a file has the day or the month first."),
    ] = None
    period: Annotated[
        str | None,
        Option(
            metavar="RULE",
            help="What a forecast file's amounts and gusts cover, if it does not say: "
            "step-before, step-after, hour-before, since-start or since-midnight.",
        ),
    ] = None

    def style(self) -> "TimeStyle":
        from streamroute.files import time_style

        return time_style(self.table_timezone, self.date_order, self.period)


def _files(what: str) -> Any:
    return Option(metavar="FILE", help=f"{what} to load first. Repeatable.")


@dataclass(frozen=True)
class FileOptions(TimeOptions):
    """The flags that fill an engine, for the commands that run without a bus."""

    weather: Annotated[list[Path] | None, _files("Forecasts")] = None
    positions: Annotated[list[Path] | None, _files("Positions")] = None
    zones: Annotated[list[Path] | None, _files("Zones")] = None
    roads: Annotated[list[Path] | None, _files("Closures and keywords")] = None
    min_severity: MinSeverity = None


@dataclass(frozen=True)
class BusOptions:
    """The flags that say how to reach a broker."""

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


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show each of a command's parameters that is a dataclass to typer as one flag for each field."""
    parameters = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: one.annotation for name, one in parameters.items() if is_dataclass(one.annotation)
    }
    flags = {name: inspect.signature(group).parameters for name, group in groups.items()}
    shown = [one for name, one in parameters.items() if name not in groups]
    shown += [flag.replace(kind=flag.KEYWORD_ONLY) for some in flags.values() for flag in some.values()]

    @functools.wraps(command)
    def gathered(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{flag: given.pop(flag) for flag in flags[name]})
        command(**given)

    gathered.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    return gathered
