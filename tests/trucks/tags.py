"""What OpenStreetMap's tags allow a 40 t truck, after the wiki. Shares nothing with the importer.

A `moment` is a local time. Where it is None, no condition on time holds.
"""

import math
import operator
import re

OPEN, ENDS_ONLY, CLOSED = range(3)
SIZE = {"height": 4, "width": 2.55, "length": 16.5, "weight": 40, "axleload": 11.5}
TOP_SPEED_KMH = 80

MAIN_ROADS = {"motorway", "trunk", "primary", "secondary", "tertiary"}
STREETS = MAIN_ROADS | {f"{road}_link" for road in MAIN_ROADS}
STREETS |= {"unclassified", "residential", "living_street", "service", "road"}
MODES = [":hgv", ":motor_vehicle", ":vehicle", ""]
GRADES = dict.fromkeys(["yes", "designated", "official", "permissive", "public", "unknown"], OPEN)
GRADES |= dict.fromkeys(["destination", "delivery", "customers", "private", "permit"], ENDS_ONLY)
GRADES |= dict.fromkeys(["residents", "residential"], ENDS_ONLY)
PASSABLE = {"gate", "lift_gate", "swing_gate", "sliding_gate", "bump_gate", "sally_port", "entrance", "no"}
PASSABLE |= {"toll_booth", "border_control", "checkpoint", "cattle_grid", "kerb", "height_restrictor"}
LIMITS = {f"max{name}": size for name, size in SIZE.items()}
LIMITS |= {"maxheight:physical": SIZE["height"], "maxwidth:physical": SIZE["width"], "width": SIZE["width"]}
LIMITS |= {"maxweightrating": SIZE["weight"], "maxgcweight": SIZE["weight"]}
UNITS = {"": 1, "m": 1, "t": 1, "km/h": 1, "kg": 0.001, "st": 0.907, "lbs": 0.000454, "mph": 1.609344}
COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
DAYS = ["Mo", "Tu", "We", "Th", "Fr", "Sa", "Su"]
DAY_RANGE = "({0})(?:-({0}))?".format("|".join(DAYS))
HOUR_RANGE = r"(\d\d?):(\d\d) ?- ?(\d\d?):(\d\d)"
WAY_KEY = re.compile("highway|junction|service|access|vehicle|motor|goods|hgv|max|width|oneway")
"""`on_way` reads no other."""
CLAUSE = re.compile(r"([^@;]+)@ *(\([^)]*\)|[^;]*)")


def number(text):
    """In metres, tonnes or km/h. Words such as `none` and `default` set no limit."""
    if feet := re.fullmatch(r"(\d+)' ?(?:(\d+)\")?", text):
        return 0.3048 * int(feet[1]) + 0.0254 * int(feet[2] or 0)
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?(\S*)", text)
    return float(found[1]) * UNITS[found[2]] if found and found[2] in UNITS else math.inf


def is_during(hours, moment):
    """Weekdays and hours, as in `Mo-Fr 22:00-06:00; Su`. Anything else never holds."""
    if moment is None or re.sub(f"{DAY_RANGE}|{HOUR_RANGE}|[ ,;]", "", hours):
        return False
    minute = 60 * moment.hour + moment.minute
    for rule in hours.split(";"):
        ranges = [(DAYS.index(a), DAYS.index(b or a)) for a, b in re.findall(DAY_RANGE, rule)] or [(0, 6)]
        days = {(first + n) % 7 for first, last in ranges for n in range((last - first) % 7 + 1)}
        for span in re.findall(HOUR_RANGE, rule) or [(0, 0, 24, 0)]:
            start = 60 * int(span[0]) + int(span[1])
            end = 60 * int(span[2]) + int(span[3])
            end += 1440 * (end <= start)
            if any((moment.weekday() - n) % 7 in days and start <= minute + 1440 * n < end for n in (0, 1)):
                return True
    return False


def holds(condition, moment, has_business):
    if size := re.fullmatch(rf"(?:max)?({'|'.join(SIZE)}) ?([<>]=?) ?(.+)", condition):
        return COMPARISONS[size[2]](SIZE[size[1]], number(size[3]))
    return has_business if condition in ("destination", "delivery") else is_during(condition, moment)


def value(tags, keys, side, moment, has_business=False):
    """The narrowest mode wins, then a direction, then a condition, and of those the last."""
    for key in (key + suffix for key in keys for suffix in (side, "")):
        plain = tags.get(key, "")
        # Mappers sometimes put a condition under the plain key.
        conditional = plain.removeprefix("conditional=") if "@" in plain else tags.get(f"{key}:conditional")
        for result, conditions in reversed(CLAUSE.findall(conditional)) if conditional else ():
            if all(holds(one, moment, has_business) for one in conditions.strip("() ").split(" AND ")):
                return result.strip()
        if plain and "@" not in plain:
            return plain
    return None


def by_mode(key):
    return [key + mode for mode in MODES]


def access(tags, side, moment, default):
    def grade(keys, default):
        words = value(tags, keys, side, moment)
        return min(GRADES.get(word.strip(), CLOSED) for word in words.split(";")) if words else default

    # Signs that ban cars or vans ban trucks too, but those that admit them lift no other sign.
    wider = grade(["motor_vehicle", "vehicle", "access"], default)
    return grade(["hgv"], max(wider, grade(["motorcar"], OPEN), grade(["goods"], OPEN)))


def limits(tags, side, moment):
    named = {tag.partition(":")[0] for tag in tags}
    for key, size in LIMITS.items():
        if key.partition(":")[0] in named:
            passing, calling = (value(tags, by_mode(key), side, moment, flag) or "" for flag in (False, True))
            if number(passing) < size:
                yield CLOSED if number(calling) < size else ENDS_ONLY, key


def is_road(tags):
    """Other ways, such as tracks and pedestrian streets, count only with a tag about vehicles."""
    keys = ["hgv", "motorcar", "motor_vehicle", "vehicle"] + ["access"] * (tags.get("highway") == "track")
    if "highway" not in tags or tags.get("area") == "yes":
        return False
    return tags["highway"] in STREETS or any(GRADES.get(tags.get(key), CLOSED) != CLOSED for key in keys)


def on_way(tags, is_forward, moment):
    """The worst grade for driving a way in one direction, and the rule that gives it."""
    side = ":forward" if is_forward else ":backward"
    is_street = tags["highway"] in STREETS and tags.get("service") != "emergency_access"
    default = OPEN if is_street else GRADES.get(tags.get("motorcar"), CLOSED)
    found = [(access(tags, side, moment, default), "access")]
    found += limits(tags, side, moment)
    is_implied = tags.get("highway") == "motorway" or tags.get("junction") in ("roundabout", "circular")
    oneway = value(tags, by_mode("oneway"), "", moment) or ("yes" if is_implied else "no")
    if oneway in (("-1", "reversible") if is_forward else ("yes", "true", "1", "reversible")):
        found.append((CLOSED, "oneway"))
    return max(found)


def at_node(tags, moment):
    is_passable = tags.get("barrier", "no") in PASSABLE and tags.get("locked") != "yes"
    if tags.get("highway") == "crossing" and "barrier" not in tags:
        return OPEN, "barrier"  # A crossing's access tags are about the path that crosses.
    grade = access(tags, "", moment, OPEN if is_passable else CLOSED)
    return max([(grade, "barrier"), *limits(tags, "", moment)])


def turn_rule(tags, moment):
    """`no`, `only`, or nothing where the relation does not bind the truck."""
    if {"hgv", "motor_vehicle", "vehicle"} & {mode.strip() for mode in tags.get("except", "").split(";")}:
        return ""
    kind = (value(tags, by_mode("restriction"), "", moment) or "").partition("_")[0]
    return kind if kind in ("no", "only") else ""


def speed_limit(tags, is_forward):
    """In m/s. Limits for certain hours are left out, as the manual says of the product."""
    side = ":forward" if is_forward else ":backward"
    signed = (number(value(tags, [key], side, None) or "") for key in ("maxspeed", "maxspeed:hgv"))
    return min(TOP_SPEED_KMH, *signed) / 3.6
