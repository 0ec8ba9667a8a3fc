"""Makes the searches' tables from the evidence, from the broadest group down to the single link.

Each group's factor is the time taken over the time that the broader groups predict, with a prior of so
many seconds added to both. So a group with little evidence stays near its parent.
"""

import numpy as np
from scipy.ndimage import convolve1d

from streamroute.arrays import Floats, Ints, Records
from streamroute.index import Network
from streamroute.speeds.learning.evidence import (
    AT_ENDS,
    BINS_PER_LOG,
    CLASS_PRIOR_S,
    DRIVING,
    ERROR_BINS,
    FORETOLD,
    LINK_PRIOR_PASSES,
    MAPPED,
    NETWORK_PRIOR_S,
    RECENT_HALF_LIFE_MS,
    TAKEN,
)
from streamroute.speeds.learning.groups import CLASSES, FERRY, PERIOD, PERIODS, Groups, hours_of_week
from streamroute.speeds.tables import FADE_STEP_MS, HOURS_A_WEEK, LearnedPace, Spread

_GROUP_PRIOR_S = 300.0
_HOUR_PRIOR_S = 600.0
_LATEST_PRIOR_PASSES = 2.0
_MOST_LINK_S = 30.0  # a longer link says no more about its neighbours
_NEIGHBOURS = [0.05, 0.3, 1, 0.3, 0.05]
_KIND_OF_DAY = np.arange(HOURS_A_WEEK) % 24 + 24 * (np.arange(HOURS_A_WEEK) >= 5 * 24)

_CLASS_BOUNDS = 0.5, 8.0
_LINK_BOUNDS = 0.6, 8.0
_PRESENT_BOUNDS = 0.5, 10.0
_FADE_STEPS = 10
_RECENT_MS = 8 * RECENT_HALF_LIFE_MS

_PRIOR_TRIPS = 20.0
_TRIPS_PRIOR_S = 3600.0
_MOST_DOOR_TO_DOOR = 1.25
_TAIL = 0.08  # under a tenth: these errors are of the way driven, which may not be the one planned
_LEAST_SPREAD = Spread(0.05, 0.1)
_MOST_SPREAD = Spread(0.6, 2.0)


def fit_pace(totals: Records, rows: Records, network: Network, groups: Groups, now_ms: int) -> LearnedPace:
    of_class = _of_class(totals["hours"])
    of_link = _of_link(rows, network, groups)
    is_recent = (rows["time"] > now_ms - _RECENT_MS) & (rows["recent"][:, MAPPED] > 0)
    rows = rows[is_recent]
    hours = hours_of_week(rows["time"], network.time_zone)
    typical = of_link[rows["link"], PERIOD[hours]] * of_class[groups.link_class[rows["link"]], hours]
    present = _present(rows, typical, network, groups, now_ms)
    of_class *= _door_to_door(totals["trips"])
    is_ferry = groups.link_class == FERRY
    of_class[FERRY] = of_link[is_ferry] = present[is_ferry] = 1
    fade_start = now_ms - now_ms % FADE_STEP_MS
    ahead_ms = fade_start - now_ms + FADE_STEP_MS * np.arange(_FADE_STEPS if len(rows) else 0)
    fade = np.exp2(-ahead_ms.clip(0) / RECENT_HALF_LIFE_MS).astype(np.float32)
    return LearnedPace(of_link, PERIOD, of_class, groups.link_class, present, fade, fade_start)


def fit_spread(totals: Records) -> Spread:
    """Each trip was foretold before it was learned, by a cruder rule whose average error is taken out."""
    trips = float(totals["errors"].sum())
    if not trips:
        return Spread()
    sums = totals["trips"]
    edges = np.exp((np.arange(ERROR_BINS + 1) - ERROR_BINS // 2) / BINS_PER_LOG)
    shares = np.append(0, np.cumsum(totals["errors"])) / trips
    planned = sums[DRIVING] / sums[FORETOLD] * _door_to_door(sums)
    low, high = np.interp([_TAIL, 1 - _TAIL], shares, edges) / planned
    mixed = (trips * np.array([1 - low, high - 1]) + _PRIOR_TRIPS * np.array(Spread())) / (
        trips + _PRIOR_TRIPS
    )
    return Spread(*mixed.clip(_LEAST_SPREAD, _MOST_SPREAD).round(2).tolist())


def _door_to_door(trips: Floats) -> float:
    """Pulling away and pulling up belong to a trip but to no road, so all roads share that time."""
    return min(1 + float(trips[AT_ENDS] / (trips[DRIVING] + _TRIPS_PRIOR_S)), _MOST_DOOR_TO_DOOR)


def _shrunk(taken: Floats, expected: Floats, prior: Floats | float) -> Floats:
    return (taken + prior) / (expected + prior)


def _factors(group: Ints, count: int, taken: Floats, expected: Floats, prior_s: float) -> Floats:
    return (np.bincount(group, taken, count) + prior_s) / (np.bincount(group, expected, count) + prior_s)


def _of_class(hours: Floats) -> Floats:
    taken, mapped = hours[..., TAKEN], hours[..., MAPPED]
    # That other roads are faster than the map says is no reason to think so of a class that nobody drives.
    prior = max(1.0, float(_shrunk(taken.sum(), mapped.sum(), NETWORK_PRIOR_S)))
    by_class = (taken.sum(axis=1) + prior * CLASS_PRIOR_S) / (mapped.sum(axis=1) + CLASS_PRIOR_S)
    pace = np.repeat(by_class[:, None], HOURS_A_WEEK, axis=1)

    def around(sums: Floats) -> Floats:
        return convolve1d(sums.sum(axis=0), _NEIGHBOURS, mode="wrap")

    for group in _KIND_OF_DAY, np.arange(HOURS_A_WEEK):
        pace *= _factors(group, HOURS_A_WEEK, around(taken), around(mapped * pace), _HOUR_PRIOR_S)[group]
    pace *= _shrunk(taken.sum(axis=0), (mapped * pace).sum(axis=0), _HOUR_PRIOR_S)
    pace *= _shrunk(taken, mapped * pace, _HOUR_PRIOR_S)
    return pace.clip(*_CLASS_BOUNDS).astype(np.float32)


def _as_a_neighbour(mapped: Floats, link_s: Floats) -> Floats:
    """A weight that keeps one busy or long link from speaking for all around it."""
    return np.minimum(1, _MOST_LINK_S / link_s) / (1 + mapped / link_s / LINK_PRIOR_PASSES)


def _of_blocks(groups: Groups, links: Ints, taken: Floats, expected: Floats) -> Floats:
    """The network's factor, times the district's, times the block's own."""
    blocks = groups.link_block[links]
    count = len(groups.block_district)
    factors = np.ones(count)
    for group in np.zeros(count, np.int64), groups.block_district, np.arange(count):
        factors *= _factors(group[blocks], count, taken, expected * factors[blocks], _GROUP_PRIOR_S)[group]
    return factors


def _of_link(rows: Records, network: Network, groups: Groups) -> Floats:
    links = rows["link"]
    link_s = network.roads.link_duration[links].clip(1) / 1000
    taken, mapped = rows["typical"][..., TAKEN], rows["typical"][..., MAPPED]
    # Links are compared with their class on the same clipped evidence, so the clipping cancels out.
    cell = groups.link_class[links, None].astype(np.int64) * PERIODS + np.arange(PERIODS)
    expected = mapped * _factors(cell.ravel(), CLASSES * PERIODS, taken.ravel(), mapped.ravel(), 1.0)[cell]

    all_taken, all_expected, all_mapped = taken.sum(axis=1), expected.sum(axis=1), mapped.sum(axis=1)
    weight = _as_a_neighbour(all_mapped, link_s)
    of_block = _of_blocks(groups, links, weight * all_taken, weight * all_expected)
    prior_s = LINK_PRIOR_PASSES * link_s * _shrunk(all_expected, all_mapped, 1e-3)
    own = (all_taken + prior_s * of_block[groups.link_block[links]]) / (all_expected + prior_s)
    by_period = (taken + (prior_s * own)[:, None]) / (expected + prior_s[:, None])

    # Drivers pick the quick streets, so one that nobody has picked is no quicker than its class.
    undriven = of_block.clip(1, _LINK_BOUNDS[1]).astype(np.float32)
    of_link = np.repeat(undriven[:, None], PERIODS, axis=1).take(groups.link_block, axis=0)
    is_driven = all_mapped > 0
    of_link[links[is_driven]] = by_period[is_driven].clip(*_LINK_BOUNDS)
    return of_link


def _present(rows: Records, typical: Floats, network: Network, groups: Groups, now_ms: int) -> Floats:
    links = rows["link"]
    link_s = network.roads.link_duration[links].clip(1) / 1000
    freshness = np.exp2(np.minimum(rows["time"] - now_ms, 0) / RECENT_HALF_LIFE_MS)
    taken, mapped = rows["recent"].T * freshness
    weight = _as_a_neighbour(mapped, link_s)
    of_block = _of_blocks(groups, links, weight * taken, weight * mapped * typical)
    present = of_block.clip(*_PRESENT_BOUNDS).astype(np.float32)[groups.link_block]

    taken, mapped = rows["latest"].T * freshness**3
    own = _shrunk(taken / (typical * present[links]), mapped, _LATEST_PRIOR_PASSES * link_s)
    # A single link may be jammed, but is hardly freer than those around it.
    present[links] = (present[links] * own.clip(1 / 1.25)).clip(*_PRESENT_BOUNDS)
    return present
