"""A matrix whose every cell is routed in full, which alone tells a fastest route's length and waits."""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Records
from streamroute.engine.answers.clear_cost import Caveats, clear_cost
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.stops import DirectedJourney, Directions
from streamroute.engine.answers.trips import out_of_time
from streamroute.engine.answers.vehicles import keep_deadline
from streamroute.network import Spot
from streamroute.routing import Constraints

Ends = tuple[Records, list[Directions]]


class Followed(NamedTuple):
    tables: dict[str, Floats]
    """By the reply's field. NaN where there is no route."""
    is_optimal: bool
    warnings: list[str]


def follow_pairs(
    request: Request, constraints: Constraints, depart: int, may_wait: bool, sources: Ends, targets: Ends
) -> Followed:
    durations, distances, waits = np.full((3, len(sources[0]), len(targets[0])), np.nan)
    caveats = Caveats()
    is_optimal = True
    with request.world.workspace() as workspace:
        for cell in np.ndindex(durations.shape):
            keep_deadline(request)
            row, column = cell
            stops = [Spot(*sources[0].item(row)), Spot(*targets[0].item(column))]
            journey = DirectedJourney(workspace, stops, constraints, depart, request.deadline)
            journey.keep_to([sources[1][row], targets[1][column]])
            cost, steps, is_proved = clear_cost(journey, "duration", may_wait)
            if steps is None and not is_proved:
                raise out_of_time()
            is_optimal &= is_proved
            caveats.note(journey, steps)
            if steps is not None:
                lengths = request.network.roads.length[steps["link"] >> 1]
                durations[cell] = cost / 1000
                distances[cell] = lengths @ (steps["end"] - steps["start"]) / 10
                waits[cell] = (cost - steps["duration"].sum()) / 1000
    tables = {"durations_s": durations, "distances_m": distances.round(1), "waits_s": waits}
    return Followed(tables, is_optimal, caveats.warnings())
