"""What a reader of one file format provides."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from streamroute.messages import UpdateKind
from streamroute_services.feeds.payloads import Payload, gather
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source

Reader = Callable[[Sequence[Source], ReadRequest], Iterator[Payload]]


class Format(NamedTuple):
    name: str
    only_kind: UpdateKind | None
    recognises: Callable[[bytes], bool]
    read: Reader
    """Takes all the files of its format at once, since one forecast may span several."""


def singly(read: Callable[[Source, ReadRequest], Iterable[Payload]]) -> Reader:
    """For a format whose files stand alone."""
    return lambda sources, request: (payload for source in sources for payload in read(source, request))


def gathered(read: Callable[[Source, ReadRequest], Iterable[Update]]) -> Reader:
    """As `singly`, for a reader that gives small updates one by one."""
    return singly(lambda source, request: gather(read(source, request)))
