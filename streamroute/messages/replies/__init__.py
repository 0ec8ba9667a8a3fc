"""Every field of every reply, event and notice, for the generated documents. Later versions may add more."""

from streamroute.messages.replies.answers import ANSWERS
from streamroute.messages.replies.frames import (
    Accepted,
    ErrorReply,
    EventFrame,
    NoRouteReply,
    RejectionFrame,
    ServiceStatus,
    WatchReply,
)
