"""Closes the gap between a route that waits and the best one that does not, in rounds of growing effort."""

from streamroute.arrays import Records
from streamroute.network import UNREACHABLE
from streamroute.routing.journey import FIRST_BUDGET, GROWTH, LONGEST_TRIP_MS, Journey, arrival, copy_steps
from streamroute.routing.nonstop import PathLimits, Paths, graft, try_paths
from streamroute.routing.result import BlockedAt, SearchResult, Verdict
from streamroute.routing.safe_intervals import ANYWHERE, EXHAUSTED, FOUND, NOWHERE

_QUICK_STEPS = 1_000
_ROUNDS_WITH_A_ROUTE = 5
_MOST_STEPS = 2_000_000
_FIRST_GAP_MS = 1_000


class NonstopSearch:
    def __init__(self, journey: Journey, relaxed: Records) -> None:
        self._journey = journey
        self._lower_bound = arrival(relaxed)
        self._before_wait = relaxed[
            relaxed["enter"] + relaxed["duration"] == journey.depart + relaxed["duration"].cumsum()
        ]
        self._best: Records | None = None
        self._limit = journey.depart + LONGEST_TRIP_MS

    @property
    def _is_settled(self) -> bool:
        return self._lower_bound > self._limit

    def run(self) -> SearchResult:
        self._try(self._limit, _QUICK_STEPS, has_corridor=False)
        budget = FIRST_BUDGET
        gap = 0
        rounds_left = _ROUNDS_WITH_A_ROUTE
        while not self._is_settled and rounds_left and not self._journey.is_late:
            target = min(self._lower_bound + gap, self._limit)
            self._try_corridor(target, budget)
            if self._lower_bound > target:
                gap = max(_FIRST_GAP_MS, 4 * gap)
            elif not self._is_settled:
                budget = min(budget * GROWTH, _MOST_STEPS)
                if self._best is not None:
                    gap = 0
                    rounds_left = rounds_left - 1
                elif budget > FIRST_BUDGET * GROWTH:
                    if budget == FIRST_BUDGET * GROWTH**4:
                        self._try_greedy()
                    gap = max(_FIRST_GAP_MS, 8 * gap) % LONGEST_TRIP_MS
        if self._best is None:
            return SearchResult(
                Verdict.NO_ROUTE if self._is_settled else Verdict.UNDECIDED,
                None,
                self._lower_bound,
                BlockedAt.UNLESS_WAITING,
            )
        verdict = Verdict.OPTIMAL if self._is_settled else Verdict.UNPROVED
        return SearchResult(
            verdict, self._best, min(self._lower_bound, arrival(self._best)), drives_about=True
        )

    def _keep(self, steps: Records) -> None:
        self._best = steps
        self._limit = arrival(steps) - 1

    def _try(self, target: int, budget: int, *, has_corridor: bool, wanders: bool = False) -> None:
        journey = self._journey
        work = self._journey.workspace
        paths = Paths(work.branches, work.path, work.steps, work.visited, work.stamp())
        limits = PathLimits(
            journey.depart, self._lower_bound, self._limit, has_corridor, wanders, min(budget, _MOST_STEPS)
        )
        count, is_complete = try_paths(journey.space(), work.aside, paths, limits)
        if count:
            self._keep(copy_steps(work.steps[:count]))
        if is_complete:
            self._lower_bound = target + journey.tick

    def _try_corridor(self, target: int, budget: int) -> None:
        journey = self._journey
        corridor = self._journey.workspace.aside
        target -= (target - journey.depart) % journey.tick
        journey.start_backwards(corridor, ANYWHERE, self._lower_bound, target)
        status = journey.run(corridor, 2 * budget, forwards=False)
        if status == FOUND:
            corridor.run["goal"] = -1
            status = journey.run(corridor, budget, forwards=False)
        elif status != EXHAUSTED:
            graft(corridor, self._before_wait)
        self._try(target, 30 * budget, has_corridor=True, wanders=True)
        if status == EXHAUSTED and not self._is_settled:
            self._try(target, 10 * budget, has_corridor=True)

    def _try_greedy(self) -> None:
        journey = self._journey
        search = self._journey.workspace.main
        journey.start_forwards(search, NOWHERE)
        steps = journey.found(search) if journey.run(search, UNREACHABLE) == FOUND else None
        if steps is not None and arrival(steps) <= self._limit and journey.is_loop_free(steps):
            self._keep(steps)
