"""A quick check of held routes, which spares most of those that an update wakes a whole look."""

from streamroute.engine.answers import Request
from streamroute.messages import RouteQuery
from streamroute.routing import CourseCheck, Workspace

_CHECKS_KEPT = 16


class Screen:
    """For one round."""

    def __init__(self, request: Request, workspace: Workspace) -> None:
        self.request = request
        self._workspace = workspace
        self._checks: dict[int, CourseCheck] = {}
        """By the id of their constraints, which they keep alive."""

    def check_for(self, query: RouteQuery, depart: int) -> CourseCheck:
        constraints = self.request.world.take_constraints(query, (depart, depart))
        if id(constraints) not in self._checks:
            if len(self._checks) == _CHECKS_KEPT:
                self._checks.clear()
            self._checks[id(constraints)] = CourseCheck(self._workspace, constraints)
        return self._checks[id(constraints)]
