"""Reads alerts and positions as the feed does, from files saved in several ways."""

import gzip

import pytest

from streamroute.messages.codec import encode
from streamroute_services.feeds.payloads import PAYLOAD_BYTES
from streamroute_services.feeds.read import read_updates

every_saving = pytest.mark.parametrize(
    "save",
    [
        pytest.param(lambda text: text.encode("utf-8-sig"), id="bom"),
        pytest.param(lambda text: text.encode("utf-16"), id="utf-16"),
        pytest.param(lambda text: text.encode("cp1252", "replace"), id="cp1252"),
        pytest.param(lambda text: f"\n{text}\n\n".replace("\n", "\r\n").encode(), id="crlf"),
        pytest.param(lambda text: text.replace("\n", "\r").encode(), id="cr"),
        pytest.param(lambda text: gzip.compress(text.encode(), 1), id="gzip"),
    ],
)


def read(kind, *paths, **options):
    """The updates, and all that the user is told."""
    told = []
    payloads = list(read_updates(kind, paths, area=None, report=told.append, **options))
    assert all(len(encode(payload)) <= PAYLOAD_BYTES for payload in payloads)
    return [update for payload in payloads for update in payload], "\n".join(told)


def written(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def text_of(path):
    return (gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()).decode()
