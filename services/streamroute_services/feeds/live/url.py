"""Polls a URL whose replies are in any format that a file may have."""

from collections.abc import Iterator
from pathlib import Path

from yarl import URL

from streamroute.errors import InputError
from streamroute_services.feeds.live.console import Console
from streamroute_services.feeds.live.http import Fetcher
from streamroute_services.feeds.live.plan import FeedPlan
from streamroute_services.feeds.live.poller import Poll
from streamroute_services.feeds.read import Payload, read_updates

DOWNLOAD_BYTES = 2**30
_EVERY_S = {"weather": 3600, "positions": 15, "zones": 60, "roads": 60}


class UrlPoller:
    def __init__(self, plan: FeedPlan, fetcher: Fetcher, console: Console) -> None:
        self.every_s = plan.every_s or _EVERY_S[plan.kind]
        self._plan = plan
        self._fetcher = fetcher
        self._console = console
        self._sent_digest = b""
        self._issued = 0.0

    async def poll(self, poll: Poll) -> None:
        copy = await self._fetcher.get(URL(self._plan.sources[0]), limit=DOWNLOAD_BYTES)
        is_new = copy.digest != self._sent_digest
        if is_new or poll.resend:
            issued = poll.now_s if is_new else self._issued
            await poll.send(self._read(copy.path, poll, issued))
            self._sent_digest = copy.digest
            self._issued = issued

    def _read(self, path: Path, poll: Poll, issued: float) -> Iterator[Payload]:
        def named(message: str) -> str:
            return message.replace(str(path), "the reply")

        try:
            for payload in read_updates(
                self._plan.kind,
                [path],
                area=poll.area,
                report=lambda problem: self._console.report(named(problem)),
                warn=lambda warning: self._console.warn(named(warning)),
                source_name=self._plan.source_name,
                time_style=self._plan.time_style,
                end=self._plan.ends(issued),
            ):
                if self._plan.kind == "weather":
                    for forecast in payload if isinstance(payload, list) else [payload]:
                        forecast.setdefault("issued", issued)
                yield payload
        except InputError as error:
            raise InputError(named(str(error)), error.code) from None
