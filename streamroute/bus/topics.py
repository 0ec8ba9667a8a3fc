"""Topics as the protocol names them. Each kind of broker spells them in its own way."""

from typing import NamedTuple, get_args

from streamroute.messages import UpdateKind


class Topic(NamedTuple):
    name: str
    subtopic: str = ""


UPDATES = tuple(Topic(kind) for kind in get_args(UpdateKind))
QUERIES = Topic("queries")
REJECTED = Topic("rejected")
STATUS = Topic("status")
EVENTS = Topic("events")
TRACKS = Topic("tracks")


def replies(name: str = "default") -> Topic:
    return Topic("replies", name)


def events(watch_id: str) -> Topic:
    return Topic(EVENTS.name, watch_id)
