"""A rule of the road, and its verdict on one vehicle.

Access tags, one-ways, limits, tolls and turn restrictions all take one form: a list of clauses, of which
the first that matches decides. A vehicle that matches none may pass.
"""

import operator
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

from streamroute.network.schedules import Timetable
from streamroute.network.vehicles import Vehicle

LIGHT_VEHICLE_T = 3.5
OPERATORS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le, "=": operator.eq}

Limit = tuple[str, float | None]


class Access(IntEnum):
    OPEN = 0
    DESTINATION = 1
    """Only at the start or the end of a trip."""
    PRIVATE = 2
    """The same, with a warning."""
    CLOSED = 3


class Certainty(IntEnum):
    SURE = 0
    ROUGH = 1
    """Its times are known but for holidays, the sun or the like."""
    UNKNOWN = 2
    """It also depends on something that cannot be read or known."""


class Comparison(NamedTuple):
    field: str
    """Of `Vehicle`."""
    operator: str
    value: float
    holds_for_car: bool = False
    """The answer for a vehicle that leaves this size unsaid."""

    def holds(self, vehicle: Vehicle) -> bool:
        size = getattr(vehicle, self.field)
        return OPERATORS[self.operator](size, self.value) if size else self.holds_for_car


HAZMAT = Comparison("hazmat", ">", 0)


class Clause(NamedTuple):
    """It matches when all of its conditions hold."""

    access: Access
    mode: str = ""
    """`hgv`, `goods` or `motorcar`. Empty for every motor vehicle."""
    comparisons: tuple[Comparison, ...] = ()
    times: tuple[str, ...] = ()
    purpose: Access = Access.OPEN
    """Whether it is only for those with business there, or with the owner's leave."""
    certainty: Certainty = Certainty.SURE
    text: str = ""
    """The tag, if a reply may have to quote it."""

    @property
    def is_unconditional(self) -> bool:
        return not (self.comparisons or self.times or self.purpose or self.certainty)

    def concerns(self, modes: Sequence[str], vehicle: Vehicle) -> bool:
        return self.mode in ("", *modes) and all(test.holds(vehicle) for test in self.comparisons)


class Rule(NamedTuple):
    clauses: tuple[Clause, ...]
    blames_vehicle: bool = True
    """Whether a ban that follows from the size or the load is a limit. That of a one-way is not."""

    @classmethod
    def restored(cls, row: Sequence[Any]) -> "Rule":
        """From the nested lists of `stored`."""
        clauses = (
            Clause(
                Access(access),
                mode,
                tuple(Comparison(*comparison) for comparison in comparisons),
                tuple(times),
                Access(purpose),
                Certainty(certainty),
                text,
            )
            for access, mode, comparisons, times, purpose, certainty, text in row[0]
        )
        return cls(tuple(clauses), row[1])

    def stored(self) -> list[Any]:
        def plain(value: Any) -> Any:
            if isinstance(value, tuple):
                return [plain(part) for part in value]
            return int(value) if isinstance(value, IntEnum) else value

        return plain(self)


class Verdict(NamedTuple):
    access: Access
    """The strictest of the times when it is not closed, if there are any."""
    limit: Limit | None = None
    """Why it is always closed, if that is the vehicle's size or load."""
    timetable: Timetable | None = None
    timed_by: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def readings(vehicle: Vehicle) -> tuple[tuple[str, ...], ...]:
    """The sets of modes that a vehicle can be taken for. The strictest outcome counts.

    So a ban on cars or on light goods vehicles binds a lorry, but leave for them is none for it.
    """
    lorry = (("hgv",), ("hgv", "goods"), ("hgv", "motorcar"))
    van = (("goods", "motorcar"),)
    if vehicle.weight_t > LIGHT_VEHICLE_T:
        return lorry
    return {"truck": lorry + van, "van": van}.get(vehicle.type, (("motorcar",),))


@lru_cache(1 << 14)
def judge(rule: Rule, vehicle: Vehicle) -> Verdict:
    lists = [_concerning(rule, modes, vehicle) for modes in readings(vehicle)]
    concerning = [clause for clauses in lists for clause in clauses]
    times = tuple(dict.fromkeys(times for clause in concerning for times in clause.times))
    doubts = [clause.text for clause in concerning if clause.certainty is Certainty.ROUGH]
    outcomes = []
    for state in range(1 << len(times)):
        holding = {times for bit, times in enumerate(times) if state >> bit & 1}
        in_force = ([clause for clause in clauses if holding.issuperset(clause.times)] for clauses in lists)
        outcomes.append(max((_outcome(clauses, doubts) for clauses in in_force), key=_access))
    closed = frozenset(state for state, clause in enumerate(outcomes) if clause.access is Access.CLOSED)
    if len(closed) == len(outcomes):
        return Verdict(Access.CLOSED, _limit(outcomes[0], vehicle) if rule.blames_vehicle else None)
    return Verdict(
        max(clause.access for clause in outcomes if clause.access is not Access.CLOSED),
        None,
        Timetable(times, closed) if closed else None,
        tuple(clause.text for clause in concerning if clause.times and closed),
        tuple(dict.fromkeys(doubts)),
    )


def _concerning(rule: Rule, modes: Sequence[str], vehicle: Vehicle) -> list[Clause]:
    clauses = []
    for clause in rule.clauses:
        if clause.concerns(modes, vehicle):
            clauses.append(clause)
            if not (clause.times or clause.purpose or clause.certainty):
                break
    return clauses


def _outcome(clauses: list[Clause], doubts: list[str]) -> Clause:
    """The deciding clause, for the purpose that gets furthest. Adds to `doubts`."""
    outcomes = []
    for purpose in sorted({Access.OPEN, *(clause.purpose for clause in clauses)}):
        decider = Clause(Access.OPEN)
        for clause in reversed([clause for clause in clauses if clause.purpose <= purpose]):
            if clause.certainty is not Certainty.UNKNOWN:
                decider = clause
            elif clause.access > decider.access:
                doubts.append(clause.text)
                # The hazard is kept, unless that would shut the road to everyone for good.
                if clause.times or clause.comparisons or clause.mode in ("hgv", "goods"):
                    decider = clause
        outcomes.append(decider._replace(access=max(decider.access, purpose)))
    return min(outcomes, key=_access)


def _access(clause: Clause) -> Access:
    return clause.access


def _limit(clause: Clause, vehicle: Vehicle) -> Limit | None:
    for comparison in clause.comparisons:
        if comparison.operator in (">", ">="):
            return comparison.field, None if comparison == HAZMAT else comparison.value
    if clause.mode in ("hgv", "goods") and vehicle.weight_t > LIGHT_VEHICLE_T:
        return "weight_t", LIGHT_VEHICLE_T
    return None
