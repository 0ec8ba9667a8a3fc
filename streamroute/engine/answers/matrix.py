"""`matrix`. Each cell is what `route` gives for its pair, so a place is moved only where a cell needs it."""

from typing import TypeVar

import numpy as np

from streamroute.arrays import Flags, Floats, Ints
from streamroute.engine.answers.choice_of_costs import pair_costs
from streamroute.engine.answers.followed_pairs import follow_pairs
from streamroute.engine.answers.pair_costs import costs_without, free_oracle
from streamroute.engine.answers.places import as_snapped, snap_warnings
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.stops import BOTH, Directions, locate_stop
from streamroute.engine.answers.trips import with_warnings
from streamroute.engine.answers.vehicles import keep_deadline
from streamroute.fleet import UNITS, Closed
from streamroute.index import Mainland, Role, Snapped
from streamroute.messages import MatrixQuery, Reply, Stop
from streamroute.network import SPOT, UNREACHABLE

_Table = TypeVar("_Table", Ints, Flags, Floats)


class _Side:
    """The sources or the targets. `spots` has each place's first choice, and then the second choices."""

    def __init__(
        self, request: Request, query: MatrixQuery, field: str, places: list[Stop], role: Role
    ) -> None:
        self._network = request.network
        self._places = places
        self._fields = [f"{field}[{index}]" for index in range(len(places))]
        self._choices: list[Snapped] = []
        self.directions: list[Directions] = []
        for named in zip(self._fields, places, strict=True):
            keep_deadline(request)
            approach = locate_stop(request, *named, query)
            self._choices.append(approach.snapped)
            self.directions.append(approach.directions)
        self.second = np.arange(len(places))
        """Where each place's second choice is in `spots`. One that has none keeps its first."""
        firsts = np.array([one.spot for one in self._choices], SPOT)
        for index in np.flatnonzero(self._network.shared(Mainland).are_cut_off(firsts, role)).tolist():
            keep_deadline(request)
            first = self._choices[index]
            second = first if places[index].is_directed else request.connect(places[index], first, role)
            if second is not first:
                self.directions.append(BOTH)
                self.second[index] = len(self._choices)
                self._choices.append(second)
        seconds = np.array([one.spot for one in self._choices[len(places) :]], SPOT)
        self.spots = np.concatenate([firsts, seconds], dtype=SPOT)

    def report(self, moved: Ints) -> tuple[list[dict[str, float]], list[tuple[str, Snapped]]]:
        """`snapped`, and each field with its choice, given the places that some cell took the second of."""
        taken = np.arange(len(self._places))
        taken[moved] = self.second[moved]
        named = list(zip(self._fields, map(self._choices.__getitem__, taken.tolist()), strict=True))
        return as_snapped(self._network, self._places, self.spots[taken]), named


def matrix(request: Request, query: MatrixQuery) -> Reply:
    depart = request.time_ms(query.depart)
    constraints = request.world.take_constraints(query, (depart, depart))
    request = request.under(constraints)
    sources = _Side(request, query, "sources", query.sources, Role.ORIGIN)
    targets = _Side(request, query, "targets", query.targets, Role.DESTINATION)
    shape = len(query.sources), len(query.targets)
    clear = pair_costs(request, constraints, depart, query.metric, query.wait)

    # Whether a place is cut off is a matter of the map alone: a closure moves none.
    rows = columns = np.empty(0, int)
    has_second_choices = (len(sources.spots), len(targets.spots)) != shape
    if has_second_choices or clear is None:
        costs = costs_without(
            request, free_oracle(request, query.metric), Closed(), sources.spots, targets.spots
        )
    if has_second_choices:
        rows, columns = np.divmod(np.flatnonzero(costs[: shape[0], : shape[1]] >= UNREACHABLE), shape[1])
        helps = costs[sources.second[rows], targets.second[columns]] < UNREACHABLE
        rows = rows[helps]
        columns = columns[helps]

    def by_place(table: _Table) -> _Table:
        table[rows, columns] = table[sources.second[rows], targets.second[columns]]
        return table[: shape[0], : shape[1]]

    snapped_sources, named_sources = sources.report(rows)
    snapped_targets, named_targets = targets.report(columns)
    snapped = {"sources": snapped_sources, "targets": snapped_targets}
    warnings = snap_warnings(named_sources + named_targets)
    reply: Reply = {"status": "ok"}
    if query.follow:
        ends = (sources.spots, sources.directions), (targets.spots, targets.directions)
        followed = follow_pairs(request, constraints, depart, query.wait, *ends)
        reply |= {field: by_place(table).copy() for field, table in followed.tables.items()}
        reply |= {"optimal": followed.is_optimal, "snapped": snapped}
        return with_warnings(reply, warnings + followed.warnings)

    doubt = None
    if clear is not None:
        costs, unproved = clear.costs(sources.spots, targets.spots)
        doubtful = np.count_nonzero(by_place(unproved))
        reply["optimal"] = not doubtful
        if doubtful:
            doubt = (
                f"obstacles begin or end during these trips, and {doubtful:,} of the cells were not settled "
                "in time; they keep off those roads, so they may be too high, or null though there is a way"
            )
    costs = by_place(costs)
    values = costs / UNITS[query.metric][1]
    values[costs >= UNREACHABLE] = np.nan
    reply["durations_s" if query.metric == "duration" else "distances_m"] = values
    reply["snapped"] = snapped
    return clear.remarked(reply, warnings, doubt) if clear else with_warnings(reply, warnings)
