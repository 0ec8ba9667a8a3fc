"""What a feed is asked to do, checked before anything connects."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, cast, get_args
from urllib.parse import urlsplit

from streamroute.errors import InputError
from streamroute.files import UNSTATED, TimeStyle
from streamroute.messages import TEXT_LENGTH, UpdateKind
from streamroute_services.feeds.area import Area
from streamroute_services.feeds.live.console import Console
from streamroute_services.feeds.live.providers import PROVIDERS
from streamroute_services.feeds.memory import Memory
from streamroute_services.feeds.payloads import Payload
from streamroute_services.feeds.read import read_updates

Origin = Literal["files", "provider", "url", "folder", "tracker"]

_TRACKERS = "owntracks", "traccar"
_POLLED: tuple[Origin, ...] = "provider", "url", "folder"
_URL_LENGTH = 8000
_SERVICE_FEEDS = 32


@dataclass(frozen=True, repr=False)  # URLs may hold keys
class FeedPlan:
    kind: UpdateKind
    sources: Sequence[str]
    area: Area | None = None
    source_name: str | None = None
    every_s: float | None = None
    once: bool = False
    places: int | None = None
    base_url: str | None = None
    contact: str | None = None
    speed: float | None = None
    shift_to_now: bool = False
    topic: str | None = None
    from_bus: str | None = None
    ttl_s: float | None = None
    time_style: TimeStyle = UNSTATED
    listen: str | None = None
    listen_token: str | None = None
    min_severity: str | None = None

    def __post_init__(self) -> None:
        if len(self.sources) > 1 and any(_origin_of(source) != "files" for source in self.sources):
            raise InputError("a provider, URL, folder or tracker must be the only source of its feed")
        self._check_flags_apply()
        self._check_values()

    @property
    def origin(self) -> Origin:
        return _origin_of(self.sources[0])

    @property
    def name(self) -> str:
        """Safe to log: a key may sit in a URL's login, path or query, so only the host is shown."""
        first = self.sources[0]
        return urlsplit(first).netloc.rpartition("@")[2] if self.origin == "url" else first

    def read(
        self,
        paths: Sequence[Path],
        console: Console,
        *,
        reword: Callable[[str], str] = str,
        area: Area | None,
        now_s: float,
        age_s: float = 0,
        memory: Memory | None = None,
    ) -> Iterator[Payload]:
        """The content is `age_s` old, which counts against its time to live."""
        return read_updates(
            self.kind,
            paths,
            area=area,
            report=lambda problem: console.report(reword(problem)),
            warn=lambda warning: console.warn(reword(warning)),
            source_name=self.source_name,
            end=self._ends(now_s - age_s),
            time_style=self.time_style,
            memory=memory,
            now_s=now_s,
            min_severity=self.min_severity,
        )

    def _ends(self, now_s: float) -> Callable[[], float] | None:
        """When an update that is read at some later moment expires, by the service's clock."""
        if self.ttl_s is None:
            return None
        offset_s = now_s + self.ttl_s - time.monotonic()
        return lambda: round(offset_s + time.monotonic(), 3)

    def listen_address(self) -> tuple[str, int]:
        host, _, port = (self.listen or "").rpartition(":")
        host = host.strip("[]") or "127.0.0.1"
        if not (port.isdecimal() and len(port) <= 5 and int(port) <= 65_535):
            raise InputError("--listen needs PORT or HOST:PORT")
        if host not in ("127.0.0.1", "::1", "localhost") and not self.listen_token:
            raise InputError("--listen beyond this machine needs --listen-token")
        return host, int(port)

    def _check_flags_apply(self) -> None:
        origin = self.origin
        is_weather = self.kind == "weather"
        is_recording = origin == "files" and self.kind == "positions"
        if origin == "provider" and not is_weather:
            raise InputError(f"{self.name} provides weather, not {self.kind}")
        if origin == "tracker" and self.kind != "positions":
            raise InputError(f"{self.name} provides positions, not {self.kind}")
        if self.source_name is not None and not is_weather:
            raise InputError("--source names a forecast, so it goes only with weather")
        for flags, applies, purpose in (
            ({"every": self.every_s, "once": self.once}, origin in _POLLED, "a provider, URL or folder"),
            ({"places": self.places, "base-url": self.base_url}, origin == "provider", "a weather provider"),
            ({"speed": self.speed, "shift-to-now": self.shift_to_now}, is_recording, "files of positions"),
            ({"topic": self.topic, "from-bus": self.from_bus}, origin == "tracker", "owntracks or traccar"),
            ({"listen": self.listen}, self.sources[0] == "traccar", "traccar"),
            ({"topic": self.topic, "from-bus": self.from_bus}, self.listen is None, "MQTT, not --listen"),
            ({"ttl-s": self.ttl_s}, self.kind == "roads", "roads"),
            ({"min-severity": self.min_severity}, self.kind == "zones", "zones"),
        ):
            for flag, value in flags.items():
                if value is not None and value is not False and not applies:
                    raise InputError(f"--{flag} goes only with {purpose}")

    def _check_values(self) -> None:
        for flag, text in (("--source", self.source_name), ("the contact", self.contact)):
            if text is not None and not (0 < len(text) <= TEXT_LENGTH and text.isprintable()):
                raise InputError(f"{flag} needs from 1 to {TEXT_LENGTH} printable characters")
        for flag, number, least, most in (
            ("--every", self.every_s, 0.1, 86_400),
            ("--places", self.places, 1, 10_000),
            ("--ttl-s", self.ttl_s, 1, 366 * 86_400),
        ):
            if number is not None and not least <= number <= most:
                raise InputError(f"{flag} must be from {least:,} to {most:,}")
        if self.listen is not None:
            self.listen_address()
        if self.origin == "url":
            _check_url(self.sources[0])
        if self.base_url is not None:
            _check_url(self.base_url)
        elif self.origin == "provider":
            PROVIDERS[self.name].check_budget(self.every_s, self.places)


def service_plans(
    feeds: Sequence[str], *, base_url: str | None, contact: str | None, time_style: TimeStyle = UNSTATED
) -> list[FeedPlan]:
    """Reads the `--feed KIND=SOURCE` flags of `serve`."""
    if len(feeds) > _SERVICE_FEEDS:
        raise InputError(f"--feed may be given at most {_SERVICE_FEEDS} times")
    plans = []
    for feed in dict.fromkeys(feeds):
        kind, _, source = ("weather", "", feed) if feed in PROVIDERS else feed.partition("=")
        if kind not in get_args(UpdateKind) or source in ("", "-"):
            raise InputError(
                f"--feed needs one of {', '.join(PROVIDERS)}, or KIND=SOURCE with a kind of "
                f"{', '.join(get_args(UpdateKind))} and a source other than standard input"
            )
        own_url = base_url if source in PROVIDERS else None
        checked_kind = cast(UpdateKind, kind)
        plans.append(
            FeedPlan(checked_kind, [source], base_url=own_url, contact=contact, time_style=time_style)
        )
    return plans


def _origin_of(source: str) -> Origin:
    if source in PROVIDERS:
        return "provider"
    if source in _TRACKERS:
        return "tracker"
    if "://" in source:
        return "url"
    return "folder" if source and Path(source).is_dir() else "files"


def _check_url(url: str) -> None:
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        is_valid = False
    if not (is_valid and url.isprintable() and len(url) <= _URL_LENGTH):
        raise InputError(f"a URL needs http:// or https://, a host, and at most {_URL_LENGTH:,} characters")
