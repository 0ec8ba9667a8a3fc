"""Which zones end before a route has left them."""

from collections import defaultdict

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.zones import Contents, Zone


def lapsed(zones: Contents[Zone], ending: Ints, steps: Records) -> list[int]:
    """Those of the zones numbered in `ending` that the vehicle is in at some time after their end."""
    if not len(ending):
        return []
    passes = defaultdict(list)
    for link, *rest in steps[["link", "start", "end", "enter", "duration"]].tolist():
        passes[link >> 1].append((link & 1, *rest))
    driven = np.unique(steps["link"][steps["link"] >= 0] >> 1)
    covers = [zones[number].cover_among(driven) for number in ending]
    owners = np.repeat(ending, [len(cover.road) for cover in covers])
    roads, starts, ends = map(np.concatenate, zip(*covers, strict=True))
    found = set()
    for i in np.flatnonzero(np.isin(roads, steps["link"] >> 1)):
        for is_against, start, end, enter, duration in passes[roads[i]]:
            low, high = (1 - ends[i], 1 - starts[i]) if is_against else (starts[i], ends[i])
            if max(low, start) < min(high, end):
                leaves = enter + duration * (min(high, end) - start) / (end - start)
                if leaves > zones[owners[i]].times[1] + 1:
                    found.add(int(owners[i]))
    return sorted(found)
