"""Stretches of road as lines of coordinates, and back, so that a closure can move to another map.

A line is sampled, and each sample takes the nearest road that runs its way. Of roads that are about
equally near it takes all, since to close one too many is the safer mistake.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, Records, ranges
from streamroute.earth import metres_per_degree
from streamroute.index import Network
from streamroute.spatial import roads_in_box

Line = list[list[float]]
Stretch = tuple[int, float, float]
"""A link, and two fractions of its road."""

_BESIDE_M = 10.0
_AS_NEAR_M = 1.0
_SAMPLE_M = 4.0
_MOST_SAMPLES = 20_000
_LEAST_COSINE = 0.8


class Fit(NamedTuple):
    stretches: list[Stretch]
    """Their links run as the line does."""
    gap: list[float] | None
    """A point of the line that no road runs along."""


def to_lines(network: Network, stretches: Records) -> list[Line]:
    """Each in the direction of its link."""
    shapes = network.shapes
    lines = []
    for link, start, end in stretches[["link", "start", "end"]].tolist():
        own = slice(shapes.first_point[link >> 1], shapes.first_point[(link >> 1) + 1])
        points = shapes.points[own]
        if start > 0 or end < 1:
            fraction = shapes.fraction[own]
            wanted = [start, *fraction[(start < fraction) & (fraction < end)], end]
            points = np.column_stack([np.interp(wanted, fraction, axis) for axis in points.T])
        lines.append((points[::-1] if link & 1 else points).tolist())
    return lines


class _Samples(NamedTuple):
    """Of a line, in metres."""

    points: Floats
    step_m: float
    is_astray: Flags
    """Where no road runs along it."""
    links: Ints
    fractions: Floats
    road_m: Floats
    """With the two before, where the others lie."""


def fit(network: Network, line: Line) -> Fit:
    scale = _scale(network, line)
    path = np.array(line) * scale
    box = (*(path.min(axis=0) - _BESIDE_M) / scale, *(path.max(axis=0) + _BESIDE_M) / scale)
    samples = _laid_on(network, roads_in_box(network.tree, box), path, scale)
    stretches = _joined(samples.links, samples.fractions, samples.road_m, samples.step_m)
    lost = samples.points[samples.is_astray]
    has_gap = not stretches or len(lost) * samples.step_m > _BESIDE_M
    return Fit(stretches, (lost[len(lost) // 2] / scale).tolist() if has_gap else None)


def parts_across_country(network: Network, roads: Ints, line: Floats) -> list[Floats]:
    """Those that follow none of these roads. If that is most of the line, all of it."""
    scale = _scale(network, line)
    samples = _laid_on(network, roads, line * scale, scale)
    if samples.is_astray.mean() > 0.5:
        return [line]
    points = np.concatenate([line[:1], samples.points / scale, line[-1:]])
    runs = np.flatnonzero(np.diff(samples.is_astray, prepend=False, append=False)).reshape(-1, 2)
    return [points[first : end + 2] for first, end in runs.tolist()]


def _scale(network: Network, line: Line | Floats) -> Floats:
    return np.array(metres_per_degree(line[0][1]) if network.geographic else (1, 1))


def _laid_on(network: Network, roads: Ints, path: Floats, scale: Floats) -> _Samples:
    import shapely

    shapes = network.shapes
    samples, headings, step_m = _sampled(path)
    counts = shapes.first_point[roads + 1] - shapes.first_point[roads] - 1
    point = ranges(shapes.first_point[roads], counts)
    ends = np.stack([shapes.points[point], shapes.points[point + 1]], axis=1) * scale
    tree = shapely.STRtree(shapely.linestrings(ends))
    sample, segment = tree.query(shapely.points(samples), "dwithin", _BESIDE_M)

    along = ends[segment, 1] - ends[segment, 0]
    length = np.maximum(np.hypot(*along.T), 1e-9)
    offset = samples[sample] - ends[segment, 0]
    cosine = (along * headings[sample]).sum(axis=1) / length
    share = np.clip((offset * along).sum(axis=1) / length**2, 0, 1)
    distance = np.hypot(*(offset - share[:, None] * along).T)
    distance[np.abs(cosine) < _LEAST_COSINE] = np.inf
    nearest = np.full(len(samples), np.inf)
    np.minimum.at(nearest, sample, distance)
    taken = distance < nearest[sample] + _AS_NEAR_M

    before = shapes.fraction[point[segment]]
    span = shapes.fraction[point[segment] + 1] - before
    links = 2 * np.repeat(roads, counts)[segment] + (cosine < 0)
    road_m = length / np.maximum(span, 1e-12)
    return _Samples(
        samples, step_m, np.isinf(nearest), links[taken], (before + share * span)[taken], road_m[taken]
    )


def _sampled(path: Floats) -> tuple[Floats, Floats, float]:
    """Evenly spaced points, the unit heading at each, and their spacing."""
    steps = np.diff(path, axis=0)
    lengths = np.maximum(np.hypot(*steps.T), 1e-9)
    reached = np.cumsum(lengths)
    count = min(int(reached[-1] / _SAMPLE_M) + 1, _MOST_SAMPLES)
    at = (np.arange(count) + 0.5) * reached[-1] / count
    index = reached.searchsorted(at)
    headings = steps[index] / lengths[index, None]
    return path[index + 1] - (reached[index] - at)[:, None] * headings, headings, reached[-1] / count


def _joined(links: Ints, fractions: Floats, road_m: Floats, step_m: float) -> list[Stretch]:
    found = []
    overhangs = []
    for link in np.unique(links).tolist():
        own = links == link
        metres = float(np.median(road_m[own]))
        start = max(0.0, float(fractions[own].min()) - step_m / 2 / metres)
        end = min(1.0, float(fractions[own].max()) + step_m / 2 / metres)
        # Where a junction has moved a little, the line reaches onto the next road.
        if (end - start) * metres <= _BESIDE_M and end - start < 0.5:
            overhangs.append((link, start, end))
        else:
            slack = _SAMPLE_M / metres
            found.append((link, 0.0 if start < slack else start, 1.0 if end > 1 - slack else end))
    return found or overhangs
