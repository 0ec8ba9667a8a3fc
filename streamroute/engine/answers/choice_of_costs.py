"""Picks the cheapest way to cost many trips that heeds all that the query sees."""

from streamroute.engine.answers.changing_costs import ChangingCosts
from streamroute.engine.answers.closures import Closures
from streamroute.engine.answers.pair_costs import PairCosts
from streamroute.engine.answers.request import Request
from streamroute.routing import Constraints


def pair_costs(
    request: Request, constraints: Constraints, depart: int, metric: str, may_wait: bool
) -> PairCosts | None:
    """None if the map's own costs hold."""
    heeds_speeds = constraints.times.vary and (metric == "duration" or constraints.is_timed)
    if heeds_speeds or constraints.weather.rules:
        return ChangingCosts(request, constraints, depart, metric, may_wait)
    if constraints.banned.any() or (constraints.barriers.spans.rows["last"] >= depart).any():
        return Closures(request, constraints, depart, metric, may_wait)
    return None
