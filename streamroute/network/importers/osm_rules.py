"""Turns the access, one-way, limit and toll tags of a way or a node into rules.

As on OSM's wiki, a narrower mode of transport overrules a wider one, then a direction overrules both
directions, and then a conditional value overrules a plain one.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from streamroute.network.access import Rules
from streamroute.network.importers.osm_conditions import (
    ALWAYS,
    OTHER_USERS,
    PURPOSES,
    UNKNOWN,
    comparison,
    conditional_values,
    times_clause,
)
from streamroute.network.importers.osm_values import size_limit_m, weight_limit_t
from streamroute.network.rules import HAZMAT, Access, Certainty, Clause, Rule

Tags = Mapping[str, str]

DIRECTIONS = ("forward", "backward")
MODES = ("hgv", "goods", "motorcar", "motor_vehicle", "vehicle")
"""The narrowest first."""
MAX_TIMES = 8
"""In one rule, because each doubles the work of judging it."""

UNKNOWN_CONDITIONS = "conditions that cannot be read or known"
UNKNOWN_ACCESS = "unknown access values, taken as `no`"
UNREADABLE_LIMITS = "limits that cannot be read, taken as low"

ACCESS_VALUES = {
    **dict.fromkeys(["yes", "designated", "permissive", "official", "public", "discouraged"], Access.OPEN),
    **PURPOSES,
    **dict.fromkeys(["no", *OTHER_USERS], Access.CLOSED),
}
LIMITS = {
    "maxheight": ("height_m", 3.0),
    "maxwidth": ("width_m", 2.2),
    "maxlength": ("length_m", 7.0),
    "maxweight": ("weight_t", 3.5),
    "maxweightrating": ("weight_t", 3.5),
    "maxgcweight": ("weight_t", 3.5),
    "maxgcweightrating": ("weight_t", 3.5),
    "maxaxleload": ("axle_load_t", 2.0),
}
"""Each key's field, and the limit that stands for a value that cannot be read."""

_VARIANTS = {
    **dict.fromkeys(LIMITS, ("physical", "legal", "lanes")),
    "hazmat": ("a", "b", "c", "d", "e", "water", "explosive"),
    **dict.fromkeys(["access", "oneway", "toll", "restriction", "locked", "maxspeed"], ()),
}
_MODE_OF = {**{mode: mode for mode in MODES}, "n2": "hgv", "n3": "hgv", "hgv_articulated": "hgv"}
_MAX_QUOTED = 200


class _Key(NamedTuple):
    topic: str
    """Such as `access` or `maxheight:physical`."""
    mode: str
    direction: str
    is_conditional: bool
    purpose: Access


class Statement(NamedTuple):
    value: str
    clause: Clause
    """Whom it is for, and when. What the value means is yet to be filled in."""
    is_general: bool
    """Whether its key names no mode."""


@lru_cache(4096)
def _parsed_key(key: str) -> _Key | None:
    topic, *parts = key.lower().split(":")
    if topic in _MODE_OF:
        parts.append(topic)
        topic = "access"
    if topic not in _VARIANTS:
        return None
    found = _Key(topic, "", "", False, Access.OPEN)
    for part in parts:
        if part in _MODE_OF:
            found = found._replace(mode=part)
        elif part in DIRECTIONS:
            found = found._replace(direction=part)
        elif part == "conditional":
            found = found._replace(is_conditional=True)
        elif part in _VARIANTS[topic]:
            found = found._replace(topic=f"{found.topic}:{part}")
        elif part in PURPOSES and topic in LIMITS:
            found = found._replace(purpose=PURPOSES[part])
        elif part != "both_ways":
            return None
    if found.mode not in ("", *MODES):
        # A ban on some lorries stands beside the general rule, since leave for them is none for the rest.
        return found._replace(topic=f"{found.topic}:{found.mode}", mode=_MODE_OF[found.mode])
    return found


def is_rule_key(key: str) -> bool:
    """Whether it is about access, a load or a limit, in any of its forms."""
    parsed = _parsed_key(key)
    return parsed is not None and parsed.topic.startswith(("access", "hazmat", *LIMITS))


def is_for_lorries(key: str) -> bool:
    parsed = _parsed_key(key)
    return parsed is not None and parsed.mode in MODES[:2]


def _precedence(key: _Key) -> tuple[int, bool, bool]:
    return (*MODES, "").index(key.mode), not key.direction, not (key.is_conditional or key.purpose)


class RuleReader:
    """The rules in one object's tags. `notes` gathers what had to be assumed."""

    def __init__(self, tags: Tags) -> None:
        self.tags = tags
        self.notes: set[str] = set()
        self._keys: dict[str, list[tuple[_Key, str]]] = defaultdict(list)
        keys = [(key, name) for name in tags if (key := _parsed_key(name))]
        for key, name in sorted(keys, key=lambda entry: _precedence(entry[0])):
            self._keys[key.topic].append((key, name))

    def statements(self, topic: str, direction: str = "", *, noting: bool = True) -> Iterator[Statement]:
        """In order of precedence."""
        for key, name in self._keys.get(topic, ()):
            if key.direction not in ("", direction):
                continue
            mode = key.mode if key.mode in MODES[:3] else ""
            value = self.tags[name].strip()
            if not key.is_conditional and "@" not in value:
                if topic.endswith(":lanes"):
                    value = self._without_closed_lanes(value, key.direction)
                yield Statement(value, Clause(Access.OPEN, mode, purpose=key.purpose), not key.mode)
                continue
            for part, clause in conditional_values(value):
                if clause.certainty and noting:
                    self.notes.add(UNKNOWN_CONDITIONS)
                quoted = self._quoted(name) if clause.times or clause.certainty else ""
                yield Statement(part, clause._replace(mode=clause.mode or mode, text=quoted), not key.mode)

    def _without_closed_lanes(self, value: str, direction: str) -> str:
        """A bus lane's limit neither bars our vehicles nor makes room for them."""
        lanes = value.split("|")
        suffix = f":lanes:{direction}" if direction else ":lanes"
        is_closed = [False] * len(lanes)
        for mode in reversed((*MODES, "access")):
            words = self.tags.get(mode + suffix, "").split("|")
            for lane, word in enumerate(words if len(words) == len(lanes) else ()):
                access = ACCESS_VALUES.get(word.strip())
                # A ban on one kind of vehicle leaves the lane to the others.
                if access is not None and not (access is Access.CLOSED and mode in MODES[:3]):
                    is_closed[lane] = access is Access.CLOSED
        return "|".join(lane for lane, closed in zip(lanes, is_closed, strict=True) if not closed) or value

    def topics(self, *starts: str) -> list[str]:
        return sorted(topic for topic in self._keys if topic.startswith(starts))

    def access(self, direction: str, *, needs_leave: bool = False, for_walkers: bool = False) -> Rules:
        """With `needs_leave` it is closed unless a tag opens it, and `for_walkers` that must name a mode."""
        clauses = []
        for statement in self.statements("access", direction):
            clause = self._access_clause(statement)
            # `access=private` on a bollard or a foot ferry is about those who can pass it at all.
            opens_nothing = for_walkers or (needs_leave and clause.access is Access.PRIVATE)
            if not (statement.is_general and opens_nothing and clause.access is not Access.CLOSED):
                clauses.append(clause)
        if needs_leave or for_walkers:
            # Where nothing but the kind of way bars lorries, leave for cars will do for them too.
            clauses.append(Clause(Access.CLOSED, "" if for_walkers else "motorcar"))
        rules = self.rule(clauses)
        for topic in self.topics("access:"):
            rules += self.rule(map(self._access_clause, self.statements(topic, direction)))
        return rules

    def _access_clause(self, statement: Statement) -> Clause:
        value, clause, _ = statement
        words = [word.strip() for word in re.split("[;,]", value.lower())]
        if words in (["unknown"], [""]):
            self.notes.add(UNKNOWN_CONDITIONS)
            text = clause.text or "access=unknown"
            return Clause(Access.CLOSED, clause.mode, certainty=Certainty.UNKNOWN, text=text)
        if clause.mode == "hgv" and words in (["discouraged"], ["unsuitable"]):
            return clause._replace(access=Access.DESTINATION)
        known = [ACCESS_VALUES[word] for word in words if word in ACCESS_VALUES]
        if not known:
            self.notes.add(UNKNOWN_ACCESS)
        return clause._replace(access=min(known, default=Access.CLOSED))

    def one_way(self, direction: str) -> Rules:
        clauses = []
        junction = self.tags.get("junction")
        for value, clause, is_general in self.statements("oneway"):
            flow = flow_of(value)
            if flow == (True, True) and is_general and junction == "roundabout" and value != "alternating":
                flow = True, False  # a slip of the mapper's: a ring with two-way traffic is `circular`
            if flow:
                is_open = flow[DIRECTIONS.index(direction)]
                clauses.append(clause._replace(access=Access.OPEN if is_open else Access.CLOSED))
            elif clause.text:
                self.notes.add(UNKNOWN_CONDITIONS)
                clauses.append(clause._replace(access=Access.CLOSED, certainty=Certainty.UNKNOWN))
        is_implied = junction in ("roundabout", "circular") or self.tags.get("highway") == "motorway"
        if is_implied and direction == "backward":
            clauses.append(Clause(Access.CLOSED))
        return self.rule(clauses, blames_vehicle=False)

    def limits(self, direction: str) -> Rules:
        """On size, weight and load."""
        rules: Rules = ()
        for topic in self.topics(*LIMITS):
            statements = self.statements(topic, direction)
            rules += self.rule(clause for entry in statements for clause in self._limit_clauses(topic, entry))
        for topic in self.topics("hazmat"):
            clauses = map(self._access_clause, self.statements(topic, direction))
            rules += self.rule(c._replace(comparisons=(HAZMAT, *c.comparisons)) for c in clauses)
        return rules

    def _limit_clauses(self, topic: str, statement: Statement) -> Iterator[Clause]:
        value, clause, _ = statement
        field, assumed = LIMITS[topic.partition(":")[0]]
        read = weight_limit_t if field.endswith("_t") else size_limit_m
        if topic == "maxwidth:lanes":
            most = max(read(lane, unreadable=math.inf) for lane in value.split("|"))
        elif clause.purpose and value in ("yes", "designated"):
            most = math.inf
        else:
            most = read(value, unreadable=assumed)
            if read(value, unreadable=0) == 0:
                self.notes.add(UNREADABLE_LIMITS)
        if most < math.inf:
            too_big = comparison(field, ">", most)
            # Whatever exceeds a limit for lorries is taken for one, since a query need not give a weight.
            mode = clause.mode if too_big.holds_for_car or clause.mode == "motorcar" else ""
            yield clause._replace(access=Access.CLOSED, mode=mode, comparisons=(too_big, *clause.comparisons))
        yield clause

    def width(self) -> Rules:
        """No vehicle is wider than its road. One that fills a two-way road can still use it."""
        width_m = size_limit_m(self.tags["width"], unreadable=math.inf) if "width" in self.tags else math.inf
        return size_limit("width_m", width_m) if width_m < math.inf else ()

    def tolls(self) -> Rules:
        rules: Rules = ()
        for topic in self.topics("toll"):
            for direction in DIRECTIONS:
                rules += self._closed_unless_no(topic, direction)
        return tuple(dict.fromkeys(rules))

    def lock(self) -> Rules:
        """Of a gate that is locked at some times."""
        return self._closed_unless_no("locked", "") if "locked:conditional" in self.tags else ()

    def _closed_unless_no(self, topic: str, direction: str) -> Rules:
        return self.rule(
            clause._replace(access=Access.OPEN if value == "no" else Access.CLOSED)
            for value, clause, _ in self.statements(topic, direction)
        )

    def opening_hours(self) -> Rules:
        clause = times_clause(self.tags["opening_hours"]) if "opening_hours" in self.tags else ALWAYS
        if clause == ALWAYS:
            return ()
        if clause == UNKNOWN:
            return self.doubt("opening_hours")
        if clause.certainty:
            self.notes.add(UNKNOWN_CONDITIONS)
        return self.rule([clause._replace(text=self._quoted("opening_hours")), Clause(Access.CLOSED)])

    def doubt(self, key: str) -> Rules:
        """For a tag which says that the road is sometimes closed, but not when."""
        self.notes.add(UNKNOWN_CONDITIONS)
        return self.rule([UNKNOWN._replace(access=Access.CLOSED, text=self._quoted(key))])

    def rule(self, clauses: Iterable[Clause], *, blames_vehicle: bool = True) -> Rules:
        """Without the clauses that can decide nothing. Empty if it lets everyone pass."""
        kept: list[Clause] = []
        settled: set[str] = set()
        times: set[str] = set()
        for clause in clauses:
            if "" in settled or clause.mode in settled:
                continue
            if len(times.union(clause.times)) > MAX_TIMES:
                self.notes.add(UNKNOWN_CONDITIONS)
                clause = clause._replace(times=(), certainty=Certainty.UNKNOWN)
            times.update(clause.times)
            kept.append(clause)
            if clause.is_unconditional:
                settled.add(clause.mode)
        while kept and kept[-1].access is Access.OPEN:
            kept.pop()
        return (Rule(tuple(kept), blames_vehicle),) if kept else ()

    def _quoted(self, key: str) -> str:
        return f"{key}={self.tags[key][:_MAX_QUOTED]}"


def size_limit(field: str, most: float) -> Rules:
    return (Rule((Clause(Access.CLOSED, comparisons=(comparison(field, ">", most),)),)),)


def flow_of(oneway: str | None) -> tuple[bool, bool] | None:
    """Whether traffic runs forwards, and backwards. None for a value that does not say."""
    match oneway:
        case "yes" | "true" | "1":
            return True, False
        case "-1" | "reverse":
            return False, True
        case "no" | "false" | "0" | "alternating":
            return True, True
        case "reversible":  # closed, except when a conditional value says which way it runs
            return False, False
    return None
