"""The weather paper's comparison on its own map, and what the tree's verdicts save."""

from dataclasses import replace

import numpy as np

from benchmarks.common import GALE, NOW, open_engine, random_trips, report, storms, timed
from benchmarks.dijkstra import Dijkstra
from streamroute.kernel import kernel
from streamroute.network.graph import Spot
from streamroute.routing.conflicts import ON_TIME, way_conflict
from streamroute.routing.journey import Journey
from streamroute.routing.planner import plan
from streamroute.routing.trip import Way
from streamroute.routing.workspace import Workspace
from streamroute.weather.hazard import NONE, Window

TRIPS = 300
PAPER_EDGES = 10


@kernel
def _filter(obstacles, depart, is_blocked):
    for road in range(len(is_blocked)):
        is_blocked[road] = (
            way_conflict(
                obstacles, -1, Way(2 * road, 0.0, 1.0, 0, 0), 0, ON_TIME, Window(depart, depart, True)
            )
            != NONE
        )


def short_trips(engine, network):
    """Cut long routes down to the paper's default length."""
    for trip in random_trips(network, 2 * TRIPS, seed=2):
        nodes = engine.query(trip | {"nodes": True})["routes"][0]["nodes"]
        if len(nodes) > PAPER_EDGES:
            yield trip | {"to": {"node": nodes[PAPER_EDGES]}}


def main() -> None:
    engine, network = open_engine("california", timeout_s=0.2)
    engine.update("weather", storms(network, side=200))
    workspace = Workspace(network)
    a_star = Dijkstra(engine, by_straight_line=True)

    def ours(prepared, algorithm="auto", uses_tree=True):
        constraints, *ends, depart = prepared
        stops = [Spot(int(network.copies.vertex_node[end])) for end in ends]
        journey = Journey(workspace, stops, replace(constraints, uses_tree=uses_tree), depart, np.inf)
        return plan(journey, True, algorithm)

    def without_tree(prepared):
        return a_star((replace(prepared[0], uses_tree=False), *prepared[1:]))

    def filter_first(prepared):
        """Removes what is blocked at the departure, so it knows nothing of later storms."""
        constraints, source, target, depart = prepared
        is_blocked = np.empty((network.road_count, 2), bool)
        _filter(replace(constraints, uses_tree=False).obstacles(workspace), depart, is_blocked)
        left = constraints.obstacles(workspace)
        left = left._replace(
            checks=left.checks[:0], banned=is_blocked, roads=left.roads._replace(kind=each_its_own)
        )
        return a_star.search(left, source, target, depart)

    each_its_own = np.arange(network.road_count, dtype=np.int32)
    methods = {
        "hierarchy": ours,
        "hierarchy, tree off": lambda prepared: ours(prepared, uses_tree=False),
        "pivots": lambda prepared: ours(prepared, "pivots"),
        "pivots, tree off": lambda prepared: ours(prepared, "pivots", uses_tree=False),
        "A*": without_tree,
        "filter first": filter_first,
    }
    for name, trips in (
        ("10 edges", short_trips(engine, network)),
        ("random pairs", random_trips(network, TRIPS)),
    ):
        prepared = [a_star.prepare(trip | {"weather": GALE, "depart": NOW}) for trip in trips]
        medians = {method: np.median(timed(work, prepared)[0]) for method, work in methods.items()}
        report(f"{name}, median ms", "; ".join(f"{method} {ms:.3f}" for method, ms in medians.items()))


if __name__ == "__main__":
    main()
