"""What the polling loop and a polled source know of each other."""

from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple, Protocol

from streamroute_services.feeds.area import Area
from streamroute_services.feeds.payloads import Payload


class Poll(NamedTuple):
    area: Area | None
    now_s: float
    """By the service's clock."""
    forecast_hours: float
    resend: bool
    """The service has lost what it was sent."""
    send: Callable[[Iterator[Payload]], Awaitable[None]]
    """The iterator may block."""


class Poller(Protocol):
    every_s: float

    async def poll(self, poll: Poll) -> None:
        """Send what is new. A `StreamrouteError` means that some of it is still to be had."""
