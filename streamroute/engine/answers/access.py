"""What a driver must be told about the right to take a route."""

import numpy as np

from streamroute.arrays import Records
from streamroute.network import Access
from streamroute.routing import Journey, flagged_steps

_MOST_WARNINGS = 8


def access_warnings(journey: Journey, steps: Records, is_flagged: bool) -> list[str]:
    profile = journey.constraints.profile
    network = journey.network
    if not (is_flagged or journey.has_turned_round):
        return []
    warnings = [
        "the vehicle has no way on in the direction that it is heading, so it must turn round"
    ] * journey.has_turned_round

    def where(index: int) -> str:
        name = network.names[network.road_name[steps["link"][index] >> 1]]
        return f" ({name})" if name else ""

    for index, is_passed_through in flagged_steps(
        network.roads, profile.rules.needs_warning, journey.trip, steps
    ).tolist():
        link = int(steps["link"][index])
        passage = profile.rules.passages[network.roads.kind[link >> 1]][link & 1]
        if passage.access is Access.PRIVATE:
            warnings.append(f"the route takes a private road{where(index)}")
        elif passage.access is Access.DESTINATION and is_passed_through:
            warnings.append(f"the only way is through a road that is for access only{where(index)}")
        if passage.doubt:
            warnings.append(f"the route takes a road{where(index)} under an unchecked rule: {passage.doubt}")
    if profile.doubtful_turns:
        turns = np.column_stack([steps["tail"] % journey.trip.width - 1, steps["link"]]).tolist()
        for index, (vertex, link) in enumerate(turns):
            if doubt := profile.doubtful_turns.get((vertex, link)):
                warnings.append(f"the route makes a turn{where(index)} under an unchecked rule: {doubt}")
    return list(dict.fromkeys(warnings))[:_MOST_WARNINGS]
