"""A polite, bounded HTTP cache. Its errors never show a URL, which may hold a key."""

import asyncio
import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from http import HTTPStatus
from importlib.metadata import version
from pathlib import Path

import aiohttp
import orjson
from yarl import URL

from streamroute.errors import InputError, StreamrouteError
from streamroute.files import read_chunks
from streamroute_services.feeds.live.caching import fresh_for_s, retry_after_s

_TIMEOUT = aiohttp.ClientTimeout(total=900, sock_connect=15, sock_read=60)
_REDIRECTS = 5
_GAP_S = 0.1
"""Half of the 20 requests a second that MET Norway allows."""
_ERROR_BYTES = 4096
_VALIDATORS = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}


class FetchError(StreamrouteError):
    def __init__(self, message: str, status: int | None = None, wait_s: float = 0) -> None:
        super().__init__(message)
        self.status = status
        self.wait_s = wait_s


@dataclass
class CachedReply:
    """The last good reply from one URL."""

    path: Path
    digest: bytes = b""
    fresh_until: float = 0
    conditions: dict[str, str] = field(default_factory=dict)


class Fetcher:
    def __init__(self, session: aiohttp.ClientSession, folder: Path, warn: Callable[[str], None]) -> None:
        self._session = session
        self._folder = folder
        self._warn = warn
        self._copies: dict[URL, CachedReply] = {}
        self._next_request = 0.0
        self._told_of_deprecation = False

    async def get(self, url: URL, *, limit: int, keep_s: float = 0) -> CachedReply:
        """Asks only if the copy has expired and is older than `keep_s`. `limit` also holds once unpacked."""
        if url not in self._copies:
            # Readers may name things after their file, so the name must be the same at each start.
            self._copies[url] = CachedReply(Path(tempfile.mkdtemp(dir=self._folder)) / "download")
        copy = self._copies[url]
        if time.monotonic() < copy.fresh_until:
            return copy
        await asyncio.sleep(self._next_request - time.monotonic())
        self._next_request = time.monotonic() + _GAP_S
        try:
            async with self._session.get(url, headers=copy.conditions, max_redirects=_REDIRECTS + 1) as reply:
                await self._take(reply, url, copy, limit)
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise FetchError(_cause(error)) from None
        copy.fresh_until = time.monotonic() + max(fresh_for_s(reply.headers), keep_s)
        return copy

    def keep_only(self, urls: Collection[URL]) -> None:
        for url in self._copies.keys() - set(urls):
            shutil.rmtree(self._copies.pop(url).path.parent, ignore_errors=True)

    async def _take(self, reply: aiohttp.ClientResponse, url: URL, copy: CachedReply, limit: int) -> None:
        if reply.status == HTTPStatus.NOT_MODIFIED and copy.digest:
            return
        if reply.status not in (HTTPStatus.OK, HTTPStatus.NON_AUTHORITATIVE_INFORMATION):
            message = f"HTTP {reply.status}{await _reason(reply, url)}"
            raise FetchError(message, reply.status, retry_after_s(reply.headers))
        if reply.status != HTTPStatus.OK and not self._told_of_deprecation:
            self._told_of_deprecation = True
            self._warn("the server answered HTTP 203, by which MET Norway marks a version that will end")
        received = copy.path.with_name("received")
        await _download(reply, received, limit)
        copy.digest = await asyncio.to_thread(_unpack, received, copy.path, limit)
        copy.conditions = _conditions(reply.headers)


@asynccontextmanager
async def open_fetcher(contact: str | None, warn: Callable[[str], None]) -> AsyncIterator[Fetcher]:
    agent = f"streamroute/{version('streamroute')}" + (f" ({contact})" if contact else "")
    headers = {"User-Agent": agent, "Accept-Encoding": "gzip"}
    with tempfile.TemporaryDirectory(prefix="streamroute-feed-", ignore_cleanup_errors=True) as folder:
        # Unpacking is ours, so that it stops at the limit.
        async with aiohttp.ClientSession(headers=headers, timeout=_TIMEOUT, auto_decompress=False) as session:
            yield Fetcher(session, Path(folder), warn)


async def _download(reply: aiohttp.ClientResponse, path: Path, limit: int) -> None:
    with path.open("wb") as file:
        async for chunk in reply.content.iter_any():
            if max(file.tell() + len(chunk), reply.content_length or 0) > limit:
                raise FetchError(f"the reply is over the limit of {limit:,} bytes")
            file.write(chunk)


def _unpack(received: Path, target: Path, limit: int) -> bytes:
    """Replaces `target` only with a whole reply, and returns the digest of its content."""
    unpacked = target.with_name("unpacked")
    digest = hashlib.sha256()
    try:
        with unpacked.open("wb") as file:
            file.writelines(read_chunks(received, limit=limit))
        # A packed file may have been packed again for the transfer.
        for chunk in read_chunks(unpacked, limit=limit):
            digest.update(chunk)
    except InputError as error:
        problem = str(error).replace(str(received), "the reply").replace(str(unpacked), "the reply")
        raise FetchError(problem) from None
    finally:
        received.unlink()
    unpacked.replace(target)
    return digest.digest()


def _conditions(headers: Mapping[str, str]) -> dict[str, str]:
    return {condition: headers[name] for name, condition in _VALIDATORS.items() if name in headers}


async def _reason(reply: aiohttp.ClientResponse, url: URL) -> str:
    """Open-Meteo explains in `reason` and the NWS in `title`. Either may repeat what it was sent."""
    try:
        body = orjson.loads(await reply.content.read(_ERROR_BYTES))
        reason = str(body.get("reason") or body["title"])
    except (aiohttp.ClientError, OSError, ValueError, AttributeError, KeyError):
        return ""
    sent = {url.user, url.password, *url.query.values(), *url.parts, *url.raw_query_string.split("&")}
    for secret in sorted((text for text in sent if text and len(text) > 3), key=len, reverse=True):
        reason = reason.replace(secret, "***")
    return f": {reason[:200]}"


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "the server did not answer in time"
    if isinstance(error, aiohttp.TooManyRedirects):
        return f"more than {_REDIRECTS} redirects"
    if isinstance(error, aiohttp.ClientSSLError):
        return "the server's TLS certificate or handshake was not accepted"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno) if error.errno > 0 else "the host's name was not found"
    return f"the reply was cut short or is not valid ({type(error).__name__})"
