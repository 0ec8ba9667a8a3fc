"""Every field of every reply, event and notice, for the generated documents. Later versions may add more."""

from streamroute.messages.replies.answers import ANSWERS, Holdings, StatusReply, VehiclesLayer
from streamroute.messages.replies.frames import (
    Accepted,
    ErrorReply,
    EventFrame,
    Health,
    NoRouteReply,
    RejectionFrame,
    ServiceStatus,
    WatchReply,
)
from streamroute.messages.replies.routes import LineString, Obstacle, Time, Wait
