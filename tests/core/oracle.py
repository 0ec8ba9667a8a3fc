"""The protocol's rules written out plainly, in exact arithmetic, sharing no code with the product."""

from bisect import bisect_right
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache
from itertools import pairwise

START = 1_768_032_000


@dataclass(frozen=True)
class Edge:
    tail: str
    head: str
    duration: Fraction
    length: float = 0
    keywords: frozenset = frozenset()


@dataclass(eq=False)
class Sky:
    """Forecast messages whose points are given by node, in order of issue.

    Answers are remembered for each step of time, so change no message after the first question.
    """

    messages: list = field(default_factory=list)

    def __post_init__(self):
        self.edges_in_time = cache(self.edges_in_time)
        self.reading = cache(self.reading)
        self.readings = cache(self.readings)
        self.is_barred = cache(self.is_barred)
        self.is_calm = cache(self.is_calm)

    def edges_in_time(self):
        return sorted(
            {
                m["start"] + i * m["step_s"]
                for m in self.messages
                for p in m["points"]
                for i in range(len(p["values"]) + 1)
            }
        )

    def reading(self, source, variable, member, node, time):
        found = None, 0
        for m in self.messages:
            if (m["source"], m["variable"], m.get("member")) == (source, variable, member):
                step = (time - m["start"]) // m["step_s"]
                for point in m["points"]:
                    if point["at"]["node"] == node and 0 <= step < len(point["values"]):
                        value = point["values"][step]
                        confidence = point["confidence"][step] if "confidence" in point else 1
                        found = (None, 0) if value is None else (Fraction(value), Fraction(confidence))
        return found

    def readings(self, variable, u, v, time):
        """For each source, each member's (wu, pu, wv, pv)."""
        members = {}
        for m in self.messages:
            if m["variable"] == variable:
                members.setdefault(m["source"], {})[m.get("member")] = True
        return [
            [self.reading(s, variable, m, u, time) + self.reading(s, variable, m, v, time) for m in names]
            for s, names in members.items()
        ]

    def blocks(self, query, u, v, enter, duration, start=0, end=1):
        """Whether driving from fraction `start` to `end` between nodes u and v meets a hazard."""
        leave = enter + duration
        edges = self.edges_in_time()
        first, last = bisect_right(edges, enter), bisect_right(edges, leave)
        changes = edges[first:last]
        steps = [edges[first - 1] if first else enter, *changes]
        rules = tuple(tuple(rule.items()) for rule in query.get("weather", []))
        avoids_unknown = query.get("unknown") == "avoid"
        if not avoids_unknown and all(self.is_calm(rules, u, v, step) for step in steps):
            return False
        passed = [start + (end - start) * Fraction(time - enter) / duration for time in changes]
        return any(
            self.is_barred(rule, avoids_unknown, u, v, step, low, high)
            for rule in rules
            for step, (low, high) in zip(steps, pairwise([start, *passed, end]), strict=True)
        )

    def is_calm(self, rules, u, v, time):
        """Whether no member breaks a rule at either end."""
        return not any(
            _is_bad(rule, wu) or _is_bad(rule, wv)
            for rule in map(dict, rules)
            for source in self.readings(rule["variable"], u, v, time)
            for wu, _, wv, _ in source
        )

    def is_barred(self, rule_items, avoids_unknown, u, v, time, low, high):
        """Whether a rule bars any place from fraction `low` to `high`, by the readings at `time`."""
        rule = dict(rule_items)
        limit = Fraction(rule.get("above", rule.get("below")))
        sources = self.readings(rule["variable"], u, v, time)
        is_known = any(all(None not in (wu, wv) for wu, _, wv, _ in source) for source in sources)
        if avoids_unknown and not is_known:
            return True
        for source in sources:
            # A member that is within the limit at both ends adds nothing, and fractions are slow.
            risky = [(wu, pu, wv, pv) for wu, pu, wv, pv in source if _is_bad(rule, wu) or _is_bad(rule, wv)]
            crossings = {(limit - wu) / (wv - wu) for wu, pu, wv, pv in risky if pu * pv and wu != wv}
            marks = sorted({low, high} | {x for x in crossings if low < x < high})
            # The chance is constant between marks, and never higher on a mark than beside it.
            for x in [low] + [Fraction(a + b) / 2 for a, b in pairwise(marks)]:
                chance = Fraction(sum(_chance(rule, u == v, x, *member) for member in risky), len(source))
                if chance >= Fraction(rule.get("probability", 0.5)):
                    return True
        return False


def _is_bad(rule, value):
    return value is not None and (value > rule["above"] if "above" in rule else value < rule["below"])


def _chance(rule, same_site, x, wu, pu, wv, pv):
    if same_site:
        return pu * _is_bad(rule, wu)
    both = pu * pv * _is_bad(rule, (1 - x) * wu + x * wv) if pu * pv else 0
    return both + pu * (1 - pv) * _is_bad(rule, wu) + (1 - pu) * pv * _is_bad(rule, wv)


def fastest_nonstop(edges, is_blocked, stops, depart):
    """The earliest arrival over every path that repeats no node within a leg, or None."""
    best = None

    def visit(node, time, leg, seen):
        nonlocal best
        if best is not None and time >= best:
            return
        if node == stops[leg]:
            if leg + 1 == len(stops):
                best = time
            else:
                visit(node, time, leg + 1, {node})
            return
        for edge in edges:
            if edge.tail == node and edge.head not in seen and not is_blocked(edge, time):
                visit(edge.head, time + edge.duration, leg, seen | {edge.head})

    visit(stops[0], depart, 1, {stops[0]})
    return best
