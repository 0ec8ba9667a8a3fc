"""Seeded trips, most of them set across something that may stop a truck."""

import re
from collections import defaultdict
from itertools import count

from tests.times import seconds
from tests.trucks.checker import SCALE
from tests.trucks.tags import STREETS

NOW = seconds("2026-03-23T00:00:00Z")
"""The clocks go forward in Europe within the fortnight of the departures."""
RULES = re.compile("access|vehicle|motor_vehicle|motorcar|goods|hgv|max|width|oneway|barrier")


def trips(checker, random):
    """Endless fields of route queries. Each key of a tag is aimed at equally often, however rare."""
    streets = []
    aims = defaultdict(list)
    keys = {way: list(filter(RULES.match, tags)) for way, tags in checker.way_tags.items()}
    for segments in checker.leaving.values():
        for segment in segments:
            if checker.way_tags[segment.way].get("highway") in STREETS:
                streets.append(segment)
                for key in keys[segment.way]:
                    aims["way", key].append(segment)
                for key in filter(RULES.match, checker.node_tags.get(segment.head, ())):
                    aims["node", key].append(segment)
    groups = list(aims.values())
    turns = [segment for segment in streets if (segment.way, segment.head) in checker.restrictions]

    def beyond(segment):
        for _ in range(random.choice([0, 2, 5, 10, 30])):
            onward = [one for one in checker.leaving[segment.head] if one != segment.reverse()]
            segment = random.choice(onward or [segment])
        return segment

    def place(segment):
        share = random.uniform(0.1, 0.9)
        ends = zip(checker.place[segment.tail], checker.place[segment.head], strict=True)
        lon, lat = ((a + share * (b - a)) / SCALE for a, b in ends)
        return {"lon": lon, "lat": lat}

    for number in count():
        if number % 8 == 0:
            first, last = random.sample(streets, 2)
        else:
            aim = random.choice(turns if turns and number % 4 == 1 else random.choice(groups))
            first = beyond(aim.reverse())
            last = beyond(aim)
        yield {"from": place(first), "to": place(last), "depart": NOW + random.randrange(14 * 86400)}
