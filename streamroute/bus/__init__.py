"""Message brokers behind one small interface."""

from streamroute.bus.interface import Bus, FailureLog, Interests, Message, Refused, TooLarge, is_set_within
from streamroute.bus.opening import open_bus
from streamroute.bus.settings import BusSettings, bus_settings
from streamroute.bus.topics import EVENTS, QUERIES, REJECTED, STATUS, TRACKS, UPDATES, Topic, events, replies
