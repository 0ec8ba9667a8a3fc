"""`alternatives` and `k_shortest`."""

from streamroute.engine.answers.description import describe, route_warnings
from streamroute.engine.answers.request import Request
from streamroute.engine.answers.route import proof, route_reply
from streamroute.engine.answers.trips import open_journey, snapped_stops, with_warnings
from streamroute.messages import AlternativesQuery, KShortestQuery, Reply
from streamroute.routing import arrival, is_steady, plan_or_turn_round
from streamroute.routing.alternatives import choices, diversity

_CUT_SHORT = "time ran out, so there may be more routes"
_BY_ESTIMATE = "speeds change during these trips, so a faster route may be missing after the first"


def alternatives(request: Request, query: AlternativesQuery) -> Reply:
    with open_journey(request, query, request.time_ms(query.depart)) as (journey, warnings):
        found = plan_or_turn_round(journey, query.wait, query.algorithm)
        if found.steps is None:
            return route_reply(journey, found, query, warnings)
        criteria = choices.AlternativeCriteria(
            query.k, query.max_stretch, query.min_chain_fraction, query.rank_by
        )
        chosen = choices.alternatives(journey, found.steps, criteria)
        fastest = arrival(found.steps) - journey.depart
        routes = [
            describe(journey, steps, query, explains=not index)
            | snapped_stops(journey, query)
            | {"stretch": round((arrival(steps) - journey.depart) / fastest, 6) if fastest else 1}
            | {
                "via_node_fraction": by_nodes and round(by_nodes, 6),
                "chain_cost_fraction": by_cost and round(by_cost, 6),
            }
            for index, (steps, by_nodes, by_cost) in enumerate(chosen)
        ]
        vertices = [choice.steps["head"] % journey.trip.width - 1 for choice in chosen]
        spread = diversity([journey.network.copies.vertex_node[own[own >= 0]] for own in vertices])
        warnings += [_CUT_SHORT] * (len(routes) < query.k and journey.is_late) + route_warnings(routes)
    return with_warnings(
        {"status": "ok", **proof(journey, found), "routes": routes, "diversity": round(spread, 6)}, warnings
    )


def k_shortest(request: Request, query: KShortestQuery) -> Reply:
    with open_journey(request, query, request.time_ms(query.depart)) as (journey, warnings):
        found = plan_or_turn_round(journey, keeps_margin=False)
        if found.steps is None:
            return route_reply(journey, found, query, warnings)
        paths, is_complete = choices.shortest_paths(journey, found.steps, query.k)
        paths.sort(key=arrival)
        routes = [describe(journey, steps, query) | snapped_stops(journey, query) for steps in paths]
        if not is_steady(journey, arrival(paths[-1])):
            warnings.append(_BY_ESTIMATE)
    warnings += [_CUT_SHORT] * (not is_complete) + route_warnings(routes)
    return with_warnings({"status": "ok", **proof(journey, found), "routes": routes}, warnings)
