"""The shortest-path files of the 9th DIMACS Challenge: coordinates, with distances, times or both."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.earth import distances_m
from streamroute.errors import MapError
from streamroute.network.importers.columns import (
    ASSUMED_SPEED_KMH,
    assumed_duration_ms,
    id_texts,
    on_earth,
    rounded,
)
from streamroute.network.importers.number_lines import (
    ID,
    NUMBER,
    NumberLines,
    node_positions,
    read_number_lines,
)
from streamroute.network.roadmap import CLOSED, MAX_WEIGHT, RoadMap

MS_PER_TIME_UNIT = 4
"""The Challenge's fastest roads cost one unit a decimetre, which this makes 90 km/h."""

_Metric = Literal["distance", "time"]
_METRIC_WORDS: dict[_Metric, str] = {
    "distance": r"-d\.|(?<![a-z])(?:dist|distances?|lengths?)(?![a-z])",
    "time": r"-t\.|(?<![a-z])(?:times?|durations?)(?![a-z])",
}
_DISTANCE_OVER_STRAIGHT = (0.9, 1.2)


class _ArcFile(NamedTuple):
    """One `.gr` file, sorted by tail and head."""

    lines: NumberLines
    tail: Ints
    head: Ints
    weight: Floats
    straight_dm: Floats


def read_dimacs(coordinate_path: Path, arc_paths: Sequence[Path]) -> RoadMap:
    nodes = _read_counted(coordinate_path, "v", {"id": ID, "lon": NUMBER, "lat": NUMBER})
    node_xy = nodes.rows[:, 1:] / 1e6
    nodes.require(on_earth(node_xy), "is not a longitude and a latitude in millionths of a degree")
    files = [_read_arcs(path, nodes, node_xy) for path in arc_paths]
    first, last = files[0], files[-1]
    if not (np.array_equal(first.tail, last.tail) and np.array_equal(first.head, last.head)):
        raise MapError(f"{first.lines.path} and {last.lines.path} do not list the same arcs")

    notes: Counter[str] = Counter()
    weights = dict(zip(_metrics(files, notes), (arcs.weight for arcs in files), strict=True))
    length_dm = weights.get("distance", first.straight_dm)
    duration_ms = weights["time"] * MS_PER_TIME_UNIT if "time" in weights else assumed_duration_ms(length_dm)
    if duration_ms.max() > MAX_WEIGHT:
        raise MapError(f"{first.lines.path}: an arc takes more than the limit of {MAX_WEIGHT // 1000:,} s")
    tail, head, road_ms, road_dm = _paired(first.tail, first.head, rounded(duration_ms), rounded(length_dm))
    if "time" not in weights:
        notes[f"roads timed at {ASSUMED_SPEED_KMH} km/h"] = len(tail)
    if "distance" not in weights:
        notes["roads given their straight length"] = len(tail)
    return RoadMap(
        geographic=True,
        node_id=id_texts(nodes.rows[:, 0].astype(np.int64)),
        node_xy=node_xy,
        tail=tail,
        head=head,
        duration_ms=road_ms,
        length_dm=road_dm,
        notes=notes,
    )


def _read_counted(path: Path, prefix: str, fields: dict[str, str]) -> NumberLines:
    """Read a file and hold it to the count that ends its `p` line."""
    lines = read_number_lines(path, fields=fields, comment="[cp]", prefix=prefix)
    problem = next((line for line in lines.comments if line.startswith("p")), "p")
    if problem.split()[-1] != str(len(lines.rows)):
        raise MapError(
            f"{path}: has {len(lines.rows)} {prefix!r} lines, which is not what {problem[:80]!r} announces; "
            "is the file truncated?"
        )
    return lines


def _read_arcs(path: Path, nodes: NumberLines, node_xy: Floats) -> _ArcFile:
    lines = _read_counted(path, "a", {"from": ID, "to": ID, "weight": NUMBER})
    weight = lines.rows[:, 2]
    limit = MAX_WEIGHT // MS_PER_TIME_UNIT
    lines.require((weight >= 0) & (weight <= limit), f"the weight is outside 0 to {limit:,}")
    ends = node_positions(nodes, lines, lines.rows[:, :2])
    # Sorting by weight too lines up the parallel arcs of two files, however each is ordered.
    order = np.lexsort((weight, ends[:, 0].astype(np.int64) * len(node_xy) + ends[:, 1]))
    tail, head = ends[order].T
    return _ArcFile(lines, tail, head, weight[order], 10 * distances_m(node_xy[tail], node_xy[head], True))


def _metrics(files: list[_ArcFile], notes: Counter[str]) -> list[_Metric]:
    stated = [_stated_metric(arcs.lines) for arcs in files]
    if len(files) == 2 and any(stated):
        if stated[0] == stated[1]:
            raise MapError(
                f"{files[0].lines.path} and {files[1].lines.path} both give {stated[0]}s; keep one"
            )
        distance_first = stated[0] == "distance" or stated[1] == "time"
    elif stated[0]:
        return [stated[0]]
    else:
        ratios = [np.median((arcs.weight + 1) / (arcs.straight_dm + 1)) for arcs in files]
        if len(files) == 2:
            distance_first = bool(abs(np.log(ratios[0])) <= abs(np.log(ratios[1])))
        else:
            distance_first = bool(_DISTANCE_OVER_STRAIGHT[0] <= ratios[0] <= _DISTANCE_OVER_STRAIGHT[1])
        unit = "decimetres" if distance_first else f"times of {MS_PER_TIME_UNIT} ms"
        notes[f"weights of {files[0].lines.path.name} taken for {unit}"] = len(files[0].weight)
    metrics: list[_Metric] = ["distance", "time"] if distance_first else ["time", "distance"]
    return metrics[: len(files)]


def _stated_metric(lines: NumberLines) -> _Metric | None:
    for label in (" ".join(lines.comments), lines.path.name):
        named = [metric for metric, words in _METRIC_WORDS.items() if re.search(words, label.lower())]
        if len(named) == 1:
            return named[0]
    return None


def _paired(tail: Ints, head: Ints, duration_ms: Ints, length_dm: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Turn arcs into roads. Opposite arcs of one length share a road; any other arc is a one-way road."""
    descends = tail > head
    ends = np.minimum(tail, head).astype(np.int64) << 32 | np.maximum(tail, head)
    order = np.lexsort((descends, length_dm, ends))
    ends = ends[order]
    descends = descends[order]
    lengths = length_dm[order]

    # Each run of equal ends and length now holds its ascending arcs, then its descending ones.
    starts_run = np.append(True, (ends[1:] != ends[:-1]) | (lengths[1:] != lengths[:-1]))
    run = np.cumsum(starts_run) - 1
    opposite = np.arange(len(order)) + np.bincount(run, ~descends).astype(np.int64)[run]
    has_opposite = ~descends & (opposite < np.cumsum(np.bincount(run))[run])
    backward_ms = np.full(len(order), CLOSED, np.int32)
    backward_ms[has_opposite] = duration_ms[order[opposite[has_opposite]]]
    is_road = np.ones(len(order), bool)
    is_road[opposite[has_opposite]] = False
    arcs = order[is_road]
    return tail[arcs], head[arcs], np.column_stack([duration_ms[arcs], backward_ms[is_road]]), length_dm[arcs]
