"""Fetches a map that is given by its URL."""

import time
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError, URLError
from urllib.parse import urlsplit
from urllib.request import (
    HTTPDefaultErrorHandler,
    HTTPErrorProcessor,
    HTTPHandler,
    HTTPRedirectHandler,
    HTTPSHandler,
    OpenerDirector,
    ProxyHandler,
    Request,
    UnknownHandler,
)

from streamroute.errors import MapError
from streamroute.network.roadmap import Progress

MAX_DOWNLOAD_BYTES = 8 << 30
_SILENCE_S = 60
_REPORT_EVERY_S = 2


def is_url(source: object) -> bool:
    return isinstance(source, str) and source.lower().startswith(("http://", "https://"))


def download(url: str, folder: Path, progress: Progress) -> Path:
    """Messages leave out the login and the query, which may hold a key."""
    opener = OpenerDirector()  # with no handler for files or FTP, so a redirect cannot lead there
    for handler in (
        ProxyHandler,
        HTTPHandler,
        HTTPSHandler,
        HTTPRedirectHandler,
        HTTPErrorProcessor,
        HTTPDefaultErrorHandler,
        UnknownHandler,
    ):
        opener.add_handler(handler())
    shown = "the map's URL"
    try:
        parts = urlsplit(url)
        shown = f"{parts.hostname}{parts.path}"
        name = Path(parts.path).name.lstrip(".")[-100:] or "map"
        if "@" in parts.netloc:
            raise MapError(f"{shown}: a login in the URL is not supported; download the file first")
        folder.mkdir()
        with (
            opener.open(Request(url, headers={"User-Agent": "streamroute"}), timeout=_SILENCE_S) as response,
            (folder / name).open("wb") as file,
        ):
            total = int(response.headers.get("Content-Length") or 0)
            reported = 0.0
            while max(total, file.tell()) <= MAX_DOWNLOAD_BYTES and (chunk := response.read1(1 << 20)):
                file.write(chunk)
                if time.monotonic() > reported + _REPORT_EVERY_S:
                    reported = time.monotonic()
                    of_total = f" of {total / 1e6:,.1f}" if total else ""
                    progress(f"downloading {name}: {file.tell() / 1e6:,.1f}{of_total} MB")
            if max(total, file.tell()) > MAX_DOWNLOAD_BYTES:
                raise MapError(f"{shown}: is over the limit of {MAX_DOWNLOAD_BYTES:,} bytes", "too_large")
            if file.tell() < total:
                raise MapError(f"{shown}: the download broke off after {file.tell():,} of {total:,} bytes")
    except MapError:
        raise
    except HTTPError as error:
        raise MapError(f"{shown}: the server answered {error.code} {error.reason}") from None
    except OSError as error:
        raise MapError(
            f"{shown}: cannot be downloaded: {error.reason if isinstance(error, URLError) else error}"
        ) from None
    except (ValueError, HTTPException) as error:
        raise MapError(f"{shown}: cannot be downloaded: {type(error).__name__}") from None
    return folder / name
