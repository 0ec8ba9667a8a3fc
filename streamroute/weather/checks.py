"""A *check* is one rule against one layer, in a form that kernels can read.

A kernel cannot take a list of layers without being compiled for its length, so a check holds the
addresses of its layer's arrays. Whoever holds the checks must hold the layers' leases.
"""

import numpy as np

from streamroute.arrays import Records
from streamroute.kernel import inline
from streamroute.pointers import pointer, within
from streamroute.weather.ring import HIGHEST, NEGATED_LEAST_CONFIDENCE, NEGATED_LOWEST

FOREVER = 2**60
CLEAR, MIXED, BLOCKED = 0, 1, 2

CHECK = np.dtype(
    [(address, "i8") for address in ("edges", "value", "confidence", "peaks", "node_site")]
    + [(address, "i8") for address in ("first_stretch", "stretch_bounds", "stretch_sites")]
    + [(size, "i8") for size in ("slots", "head", "capacity", "sites", "members", "entries")]
    + [(size, "i8") for size in ("nodes", "roads", "stretches")]
    # Held values are last known ones. They block, but do not count as a forecast.
    + [("rule", "i8"), ("is_held", "i8")]
    # A value w breaks the rule if sign * w > limit.
    + [("sign", "f8"), ("limit", "f8"), ("probability", "f8")]
)


@inline
def _edge(check: Records, index: int) -> int:
    return pointer(check["edges"], np.int64)[within(index, check["slots"] + 1)]


@inline
def peak(check: Records, entry: int, kind: int, slot: int) -> float:
    row = 3 * within(entry, check["entries"]) + kind
    return pointer(check["peaks"], np.float32)[row * check["capacity"] + within(slot, check["capacity"])]


@inline
def _site_of(check: Records, node: int) -> int:
    return pointer(check["node_site"], np.int32)[within(node, check["nodes"])]


@inline
def stretches_of(check: Records, link: int) -> tuple[int, int]:
    """A range for `stretch`. It is just -1 for a road that is judged by its ends, and for a node."""
    if link < 0 or not check["stretches"]:
        return -1, 0
    first = pointer(check["first_stretch"], np.int32)
    road = within(link >> 1, check["roads"])
    return (first[road], first[road + 1]) if first[road] < first[road + 1] else (-1, 0)


@inline
def stretch(check: Records, index: int, link: int, tail: int, head: int) -> tuple[float, float, int, int]:
    """Between which fractions of a link a stretch lies, and the sites that it takes at the link's ends."""
    if index < 0:
        return -np.inf, np.inf, _site_of(check, tail), _site_of(check, head)
    row = 2 * within(index, check["stretches"])
    bounds = pointer(check["stretch_bounds"], np.float64)
    sites = pointer(check["stretch_sites"], np.int32)
    if link & 1:
        return 1 - bounds[row + 1], 1 - bounds[row], sites[row + 1], sites[row]
    return bounds[row], bounds[row + 1], sites[row], sites[row + 1]


@inline
def reading(check: Records, site: int, member: int, slot: int) -> tuple[float, float]:
    """The value times the rule's sign, and its confidence. Without a value they are NaN and 0."""
    if site < 0 or slot < 0:
        return np.nan, 0.0
    row = within(site, check["sites"]) * check["members"] + member
    cell = row * check["capacity"] + within(slot, check["capacity"])
    value = check["sign"] * pointer(check["value"], np.float32)[cell]
    return value, np.float64(pointer(check["confidence"], np.float32)[cell]) if value == value else 0.0


@inline
def breaks_at(check: Records, node: int, slot: int) -> bool:
    """Whether a node breaks the rule."""
    chance = 0.0
    for member in range(check["members"]):
        value, confidence = reading(check, _site_of(check, node), member, slot)
        chance += confidence if value > check["limit"] else 0.0
    return chance >= check["probability"] * check["members"]


@inline
def step_at(check: Records, time: int) -> int:
    """Which step holds `time`: -1 before the first, and `slots` after the last."""
    low, high = -1, check["slots"]
    while low < high:
        middle = (low + high + 1) >> 1
        low, high = (middle, high) if _edge(check, middle) <= time else (low, middle - 1)
    return low


@inline
def step_span(check: Records, step: int) -> tuple[int, int]:
    """Its first and last millisecond."""
    return _edge(check, step) if step >= 0 else -FOREVER, _edge(check, step + 1) - 1 if step < check[
        "slots"
    ] else FOREVER


@inline
def slot_of(check: Records, step: int) -> int:
    """Where a step lies in the rings, or -1 outside the forecast."""
    if not 0 <= step < check["slots"]:
        return -1
    slot = check["head"] + step
    return slot - check["capacity"] if slot >= check["capacity"] else slot


@inline
def verdict(check: Records, entry: int, slot: int) -> int:
    """What the tree knows of every road beneath an entry during one slot."""
    if slot < 0:
        return CLEAR
    worst, best = (HIGHEST, NEGATED_LOWEST) if check["sign"] > 0 else (NEGATED_LOWEST, HIGHEST)
    if peak(check, entry, worst, slot) <= check["limit"]:
        return CLEAR
    sure = -peak(check, entry, NEGATED_LEAST_CONFIDENCE, slot) >= check["probability"]
    return BLOCKED if sure and -peak(check, entry, best, slot) > check["limit"] else MIXED


@inline
def is_covered(check: Records, entry: int, slot: int) -> bool:
    """Whether every road beneath an entry has values all along it."""
    return slot >= 0 and peak(check, entry, NEGATED_LEAST_CONFIDENCE, slot) <= 0
