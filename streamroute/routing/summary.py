"""All that every reply says of a route, worked out in one kernel call."""

from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Flags, Floats, Ints, Records
from streamroute.kernel import kernel
from streamroute.network import BYTES_A_POINT, Copies, Shapes, write_line
from streamroute.routing.conflicts import Obstacles
from streamroute.routing.leeway import MOST_EARLY, MOST_LATE, arrival_at, first_exposed, widest_margin
from streamroute.routing.measures import WORST, draw, find_worst, forecast_coverage, most_points, place_on
from streamroute.routing.trip import Trip

_FIGURES = np.dtype(
    [(field, "i8") for field in ("arrival", "soonest", "latest", "driving")]
    + [(field, "f8") for field in ("length_m", "forecast_coverage", "slack_early", "slack_late")]
    + [("is_flagged", "?")]
    + [(size, "i8") for size in ("streets", "points", "text")],
    align=True,
)


class Summary(NamedTuple):
    arrival: int
    soonest: int
    latest: int
    """With `soonest`, the arrivals at the paces of the spread."""
    driving: int
    length_m: float
    forecast_coverage: float
    slack_early: float
    slack_late: float
    is_flagged: bool
    """Whether it takes a link that may need a warning."""
    streets: list[int]
    line: Floats | bytes
    """The points, or their JSON."""
    worst: list[tuple[Any, ...]]
    """A `WORST` for each check."""


class Terms(NamedTuple):
    """What a summary needs of the map and of the query, beside the obstacles."""

    shapes: Shapes
    road_name: Ints
    needs_warning: Flags
    rules: int
    is_timed: bool
    paces: tuple[float, float]


class Sheet(NamedTuple):
    """Where the kernel writes a summary."""

    figures: Records
    worst: Records
    streets: Ints
    line: Floats
    text: Ints

    def read(self, checks: int) -> Summary:
        *figures, streets, points, text = self.figures.item(0)
        line = self.text.data[:text].tobytes() if text > 0 else self.line[:points].copy()
        return Summary._make((*figures, self.streets[:streets].tolist(), line, self.worst[:checks].tolist()))


def new_sheet(points: int, checks: int) -> Sheet:
    return Sheet(
        np.empty(1, _FIGURES),
        np.empty(checks, WORST),
        np.empty(points, np.int32),
        np.empty((points, 2)),
        np.empty(BYTES_A_POINT * (points + 1), np.uint8),
    )


@kernel
def summarise(
    obstacles: Obstacles, copies: Copies, trip: Trip, steps: Records, depart: int, terms: Terms, sheet: Sheet
) -> bool:
    """Of a clear route. False if the sheet is too small."""
    if most_points(terms.shapes, steps) > len(sheet.line) or len(obstacles.checks) > len(sheet.worst):
        return False
    figures = sheet.figures[0]
    figures["arrival"] = steps[-1]["enter"] + steps[-1]["duration"]
    figures["soonest"], figures["latest"] = arrival_at(steps, depart, terms.paces)
    points = draw(terms.shapes, steps, sheet.line)
    if points < 2:
        x, y = place_on(terms.shapes, copies, trip, steps[0], steps[0]["start"])
        for point in range(2):
            sheet.line[point, 0], sheet.line[point, 1] = x, y
    figures["points"] = max(points, 2)
    figures["text"] = write_line(sheet.line[: figures["points"]], sheet.text)

    roads = obstacles.roads
    length = 0.0
    driving = streets = 0
    is_flagged = False
    for step in steps:
        road = step["link"] >> 1
        if road >= 0:
            length = length + roads.length[road] * (step["end"] - step["start"])
            driving = driving + step["duration"]
            is_flagged |= terms.needs_warning[step["link"]]
            name = terms.road_name[road]
            if name and not (streets and sheet.streets[streets - 1] == name):
                sheet.streets[streets] = name
                streets += 1
    figures["length_m"] = length / 10
    figures["driving"] = driving
    figures["is_flagged"] = is_flagged
    figures["streets"] = streets

    figures["forecast_coverage"] = forecast_coverage(obstacles, copies, trip, steps, depart, terms.rules)
    find_worst(obstacles, copies, trip, steps, depart, terms.shapes, sheet.worst)
    figures["slack_early"] = MOST_EARLY
    figures["slack_late"] = MOST_LATE
    if (
        terms.is_timed
        and first_exposed(obstacles, copies, trip, steps, depart, (MOST_EARLY, MOST_LATE))[0] >= 0
    ):
        figures["slack_early"] = widest_margin(obstacles, copies, trip, steps, depart, False)
        figures["slack_late"] = widest_margin(obstacles, copies, trip, steps, depart, True)
    return True
