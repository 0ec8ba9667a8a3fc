"""How fast the roads are driven, and when: as sent, as learned, and as the weather allows."""

from streamroute.speeds.learning import Learner
from streamroute.speeds.sent import SentSpeedStore
from streamroute.speeds.tables import NO_SENT_SPEEDS, NOTHING_LEARNED, LearnedPace, SentSpeeds, Spread
from streamroute.speeds.travel_times import MAP_TIMES, Speeds, TravelTimes
