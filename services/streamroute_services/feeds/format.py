"""What a reader of one file format provides."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from streamroute.messages import UpdateKind
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source

Payload = Update | list[Update]


class Format(NamedTuple):
    name: str
    only_kind: UpdateKind | None
    recognises: Callable[[bytes], bool]
    read: Callable[[Sequence[Source], ReadRequest], Iterator[Payload]]
    """Takes all the files of its format at once, since one forecast may span several."""
