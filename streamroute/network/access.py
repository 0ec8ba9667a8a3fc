"""What a kind of road, or a turn restriction, means for one vehicle."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from streamroute.network.rules import HAZMAT, Access, Clause, Comparison, Limit, Rule, judge
from streamroute.network.schedules import Schedule
from streamroute.network.vehicles import Vehicle

KEYWORD_OF_ACCESS = {Access.DESTINATION: "destination", Access.PRIVATE: "private"}

Rules = tuple[Rule, ...]

_BLAME_ORDER = ("height_m", "weight_t", "width_m", "length_m", "axle_load_t", "hazmat")


class Passage(NamedTuple):
    """One direction of a road for one vehicle."""

    access: Access = Access.OPEN
    """If that depends on the time, the strictest of the times when it is not closed."""
    limit: Limit | None = None
    """The query's field that the vehicle is always barred for, with the most that is allowed."""
    keywords: frozenset[str] = frozenset()
    schedule: Schedule | None = None
    """For `closed_times`, if it is closed at some times only."""
    doubt: str = ""
    """What a route that takes it must warn of, such as a condition that could not be read."""


class RoadKind(NamedTuple):
    """All that decides who may take a road."""

    keywords: frozenset[str] = frozenset()
    """Those that it has for any vehicle."""
    rules: tuple[Rules, Rules] = ((), ())
    """Forwards and backwards. A vehicle must satisfy them all."""
    tolls: Rules = ()
    """Those whom one of these would stop have to pay."""
    varying: frozenset[str] = frozenset()
    """The keywords that it has only for the vehicles that `rules` and `tolls` give them to."""

    @property
    def is_plain(self) -> bool:
        """Whether every vehicle of any size gets `Access.OPEN` and no limit, wherever its link is open."""
        return not any(self.rules)

    def passage(self, direction: int, vehicle: Vehicle) -> Passage:
        keywords = self._keywords_for(vehicle) if self.varying else self.keywords
        if not self.rules[direction]:
            return Passage(keywords=keywords)
        verdicts = [judge(rule, vehicle) for rule in self.rules[direction]]
        access = max((verdict.access for verdict in verdicts if not verdict.limit), default=Access.OPEN)
        limit = min((verdict.limit for verdict in verdicts if verdict.limit), key=_blame_order, default=None)
        if limit or access is Access.CLOSED:
            return Passage(access, limit, keywords)
        timetables = tuple(dict.fromkeys(verdict.timetable for verdict in verdicts if verdict.timetable))
        timed_by = _listed(verdict.timed_by for verdict in verdicts)
        schedule = Schedule(timetables, timed_by) if timetables else None
        return Passage(access, None, keywords, schedule, _listed(verdict.doubts for verdict in verdicts))

    def _keywords_for(self, vehicle: Vehicle) -> frozenset[str]:
        earned = {
            KEYWORD_OF_ACCESS.get(judge(rule, vehicle).access) for rules in self.rules for rule in rules
        }
        for verdict in (judge(rule, vehicle) for rule in self.tolls):
            if verdict.access or verdict.timetable or verdict.doubts:
                earned.add("toll")
        return self.keywords - (self.varying - earned)

    def stored(self) -> list[Any]:
        if self == RoadKind(self.keywords):
            return [sorted(self.keywords)]
        forward, backward, tolls = ([rule.stored() for rule in rules] for rules in (*self.rules, self.tolls))
        both_ways = [forward] if forward == backward else [forward, backward]
        return [sorted(self.keywords), {"rules": both_ways, "tolls": tolls, "varying": sorted(self.varying)}]

    @classmethod
    def restored(cls, row: list[Any]) -> "RoadKind":
        keywords = frozenset(row[0])
        if len(row) == 1:
            return cls(keywords)
        if len(row) == 4:
            limits = _format_1_limits(*row[1:])
            return cls(keywords, (limits, limits))
        rules = [tuple(map(Rule.restored, rows)) for rows in row[1]["rules"]]
        tolls = tuple(map(Rule.restored, row[1]["tolls"]))
        return cls(keywords, (rules[0], rules[-1]), tolls, frozenset(row[1]["varying"]))


BANNED_TURN = RoadKind(rules=((Rule((Clause(Access.CLOSED),), blames_vehicle=False),), ()))
"""The kind of a turn restriction that holds for every vehicle, always."""


def _format_1_limits(height_m: float | None, weight_t: float | None, allows_hazmat: bool) -> Rules:
    """JSON has no infinity, so "no limit" was stored as null."""
    sizes = {"height_m": height_m, "weight_t": weight_t}
    barred = [
        Comparison(field, ">", most) for field, most in sizes.items() if most is not None and most < math.inf
    ]
    if not allows_hazmat:
        barred.append(HAZMAT)
    return tuple(Rule((Clause(Access.CLOSED, comparisons=(comparison,)),)) for comparison in barred)


def _blame_order(limit: Limit) -> tuple[int, float]:
    return _BLAME_ORDER.index(limit[0]), limit[1] or 0


def _listed(groups: Iterable[tuple[str, ...]]) -> str:
    return ", ".join(dict.fromkeys(text for texts in groups for text in texts))
