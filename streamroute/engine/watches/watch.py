"""What every kind of watch has in common.

A watch compares the present answer with the last that it *reported*, so small changes add up and
a value that hovers about a limit says nothing. Each look also works out what could change its mind.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

from streamroute.arrays import Ints
from streamroute.engine.answers import PRESET_VARIABLES, Request, WatchedTrip, with_presets
from streamroute.engine.watches.screen import Screen
from streamroute.errors import InputError
from streamroute.index import NO_BINS
from streamroute.messages import DrivingQuery, Reply, WatchQuery
from streamroute.routing import Course
from streamroute.weather import FOREVER

Subject = tuple[str, str]
"""A kind of update, and the variable or set that it concerns, if any."""
POSITIONS = ("positions", "")
ROADS = ("roads", "")
SPEEDS = SENT_SPEEDS, LEARNED_SPEEDS = ("roads", "speeds"), ("speeds", "")
RETRY_MS = 5_000
"""How often to try again what could succeed at any moment."""


@dataclass
class Interest:
    """An answer can change only by one of these subjects in these bins, these vehicles, or that time."""

    subjects: frozenset[Subject] = frozenset()
    bins: Ints = field(default_factory=lambda: NO_BINS)
    vehicles: frozenset[str] = frozenset()
    wake_ms: int = FOREVER
    roads: Ints | None = None
    """If given, only a change on one of these counts."""
    course: Course | None = None
    """If given, a change of obstacles counts only once it puts this in doubt."""

    def wake_by(self, time_ms: int) -> None:
        self.wake_ms = min(self.wake_ms, time_ms)


def next_retry(now_ms: int) -> int:
    return now_ms - now_ms % RETRY_MS + RETRY_MS


def failure(error: InputError) -> Reply:
    return {"status": "error", "error": {"code": error.code, "message": str(error)}}


def obstacle_subjects(query: DrivingQuery) -> frozenset[Subject]:
    variables = {rule.variable for rule in (*query.weather, *query.slowdowns)}
    # A type's presets take in a variable once it is sent.
    weather = [
        ("weather", name) for name in (variables | PRESET_VARIABLES if query.vehicle_type else variables)
    ]
    return frozenset([ROADS, *SPEEDS, *weather, *(("zones", name) for name in query.avoid_zones)])


@dataclass
class Report:
    """What the subscriber has been told. It is stored as JSON under its fields' names, leaving out None."""

    error: str | None = None
    """The code of the error that was told last, until an answer follows."""

    def stored(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    @classmethod
    def restored(cls, stored: dict[str, Any], *, is_same_network: bool) -> Self:
        return cls(**{one.name: stored[one.name] for one in fields(cls) if one.name in stored})


class StandingQuery(ABC):
    report_type: ClassVar[type[Report]]

    def __init__(self, terms: WatchQuery, query: Any) -> None:
        self.terms = terms
        self._asked = self.query = query
        self.assumed: Reply = {}
        self.sequence = 0
        self.ends_ms = 0
        """0 during the first look."""
        self.reported = self.report_type()
        """A look that tells something replaces it, so that a look that fails can be undone."""
        self.interest = Interest()

    @property
    def progress(self) -> int:
        """When this changes, the watch is stored even though it has said nothing."""
        return 0

    def trip(self) -> WatchedTrip | None:
        """If it follows a vehicle's route."""
        return None

    def take_presets(self, request: Request) -> None:
        """Before each look."""
        self.query, self.assumed = with_presets(request.world, self._asked)

    @abstractmethod
    def look(self, request: Request) -> list[Reply]:
        """Return the changes worth telling, each with its `event`. The first look gives the whole answer."""

    def is_spared(self, screen: Screen) -> bool:
        """Whether changed obstacles, and nothing else, leave it silent for sure. It may then wake sooner."""
        return False

    def renew(self, earlier: "StandingQuery") -> None:  # noqa: B027
        """Before the first look, take over what still holds of the watch that had this id."""

    def failed(self, request: Request, error: InputError) -> list[Reply]:
        """Said once. The watch stays, and so does what it has reported, which the subscriber still has."""
        if error.code in ("timeout", "internal"):
            self.interest.wake_by(next_retry(request.now_ms))
        if self.reported.error == error.code:
            return []
        self.reported = replace(self.reported, error=error.code)
        event = "vehicle_expired" if error.code == "unknown_vehicle" else "error"
        return [{"event": event, **failure(error)}]
