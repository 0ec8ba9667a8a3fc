"""Polls a URL whose replies are in any format that a file may have."""

import asyncio
import hashlib
from collections.abc import Iterator
from pathlib import Path

import orjson
from yarl import URL

from streamroute.errors import InputError
from streamroute.files import read_text
from streamroute_services.feeds.live.console import Console
from streamroute_services.feeds.live.http import CachedReply, Fetcher
from streamroute_services.feeds.live.plan import FeedPlan
from streamroute_services.feeds.live.poller import Poll
from streamroute_services.feeds.memory import Memory
from streamroute_services.feeds.notices import DAY_S, next_page
from streamroute_services.feeds.payloads import Payload, gather, updates_in
from streamroute_services.feeds.request import Update
from streamroute_services.feeds.source import DOCUMENT_BYTES

DOWNLOAD_BYTES = 2**30
_PAGES = 100
_EVERY_S = {"weather": 3600, "positions": 15, "zones": 60, "roads": 60}


class UrlPoller:
    def __init__(self, plan: FeedPlan, fetcher: Fetcher, console: Console) -> None:
        self.every_s = plan.every_s or _EVERY_S[plan.kind]
        self._plan = plan
        self._fetcher = fetcher
        self._console = console
        self._sent_digest = b""
        self._issued = 0.0
        self._read_at = 0.0
        # Ids are shown to all, and the URL may hold a key.
        self._memory = Memory(origin=f"url-{hashlib.sha256(plan.sources[0].encode()).hexdigest()[:8]}")
        self._held: dict[str, list[Update]] = {}
        self._to_hold = self._held

    async def poll(self, poll: Poll) -> None:
        pages, is_whole = await self._pages()
        digest = b"".join(page.digest for page in pages)
        is_new = digest != self._sent_digest
        # Recurring closures are laid out only so far ahead.
        is_due = self._memory.listed is not None and poll.now_s > self._read_at + 7 * DAY_S
        if is_new or is_due or poll.resend:
            issued = poll.now_s if is_new else self._issued
            await poll.send(self._read([page.path for page in pages], is_whole, poll, issued))
            self._sent_digest = digest
            self._issued = issued
            self._read_at = poll.now_s
            self._held = self._to_hold

    async def _pages(self) -> tuple[list[CachedReply], bool]:
        """And whether they are all. If one fails, so does the poll."""
        url = first = URL(self._plan.sources[0])
        pages: dict[URL, CachedReply] = {}
        is_whole = True
        try:
            while url not in pages and is_whole:
                page = pages[url] = await self._fetcher.get(
                    url, limit=DOWNLOAD_BYTES // (_PAGES if pages else 1)
                )
                if self._plan.kind in ("zones", "roads") and (
                    link := await asyncio.to_thread(_link_in, page.path)
                ):
                    url = _on_same_server(url, link) or first
                    is_whole = url not in pages and len(pages) < _PAGES
        finally:
            self._fetcher.keep_only([first, *pages])
        if not is_whole:
            self._console.report(
                f"more pages exist, but only {_PAGES} are followed, each once, and only on the same server"
            )
        return list(pages.values()), is_whole

    def _read(self, paths: list[Path], is_whole: bool, poll: Poll, issued: float) -> Iterator[Payload]:
        def named(message: str) -> str:
            for number, path in enumerate(paths, 1):
                message = message.replace(str(path), f"page {number}" if paths[1:] else "the reply")
            return message

        age_s = poll.now_s - issued
        try:
            for payload in self._plan.read(
                paths,
                self._console,
                reword=named,
                area=poll.area,
                now_s=poll.now_s,
                age_s=age_s,
                memory=self._memory,
            ):
                if self._plan.kind == "weather":
                    for forecast in updates_in(payload):
                        forecast.setdefault("issued", issued)
                yield payload
        except InputError as error:
            raise InputError(named(str(error)), error.code) from None
        yield from gather(self._vanished(is_whole and not self._memory.is_cut_short))

    def _vanished(self, is_whole: bool) -> Iterator[Update]:
        """A faulty entry, or one that may be on a page that was not read, stays as it was."""
        listed = self._memory.listed
        if listed is None:
            return
        held = dict(self._held) if not is_whole else {}
        for key, withdrawals in listed.items():
            held[key] = self._held.get(key, []) if withdrawals is None else withdrawals
        for key, earlier in self._held.items():
            kept = {update["id"] for update in held.get(key, [])}
            # An alert that is still listed and has gained an end needs no withdrawal, and gets none.
            if self._plan.kind == "roads" or key not in held:
                yield from (dict(update) for update in earlier if update["id"] not in kept)
        self._to_hold = held


def _link_in(path: Path) -> str | None:
    try:
        return next_page(orjson.loads(read_text(path, limit=DOCUMENT_BYTES).content))
    except (InputError, ValueError):
        return None  # its reader will say if it is broken


def _on_same_server(url: URL, link: str) -> URL | None:
    try:
        target = url.join(URL(link))
        if (target.scheme, target.host, target.port) == (url.scheme, url.host, url.port):
            return target.with_user(url.user).with_password(url.password) if url.user else target
    except ValueError:
        pass
    return None
