"""Closes the gap between a route that waits and the best one that does not, in rounds of growing effort.

Between any two steps:
- no clear, loop-free route that never stops arrives before `_lower_bound`;
- `_best` is such a route, and `_limit` is the millisecond before it arrives.

So the search is settled once the bound passes the limit. Only a complete depth-first search raises
the bound. Each round builds the corridor for the arrivals in a window just above the bound: a narrow
window has few paths and can be searched completely, and a wide one is likelier to hold a route.

Where speeds change, a corridor's edges are off by some milliseconds. It then only leads to routes, and
`_proved` keeps the bound that holds without it.
"""

import numpy as np

from streamroute.arrays import Records
from streamroute.routing.journey import LONGEST_TRIP_MS
from streamroute.routing.nonstop import DFS_STATE, DepthFirst, Strategy, graft, try_paths
from streamroute.routing.result import EXHAUSTED, FOUND, BlockedAt, SearchResult, Verdict
from streamroute.routing.safe_intervals import ANYWHERE, NOWHERE
from streamroute.routing.search import FIRST_BUDGET, GROWTH, SearchSpaces, from_destination, from_origin
from streamroute.routing.trip import arrival, copy_steps

_QUICK_STEPS = 1_000
_PROVING_STEPS = 100_000
_ROUNDS_WITH_A_ROUTE = 5
_MOST_STEPS = 2_000_000
_FIRST_WINDOW_MS = 1_000
_WIDENING_BUDGET = FIRST_BUDGET * GROWTH**2
_GREEDY_BUDGET = FIRST_BUDGET * GROWTH**4


class NonstopSearch:
    def __init__(self, spaces: SearchSpaces, waiting_route: Records) -> None:
        self._spaces = spaces
        self._journey = journey = spaces.journey
        ends = waiting_route["enter"] + waiting_route["duration"]
        self._before_wait = waiting_route[ends == journey.depart + waiting_route["duration"].cumsum()]
        self._best: Records | None = None
        self._lower_bound = self._proved = arrival(waiting_route)
        self._limit = journey.depart + LONGEST_TRIP_MS

    @property
    def _is_settled(self) -> bool:
        return self._lower_bound > self._limit

    def run(self) -> SearchResult:
        self._try_paths(self._limit, _QUICK_STEPS, has_corridor=False)
        budget = FIRST_BUDGET
        window = 0
        rounds_left = _ROUNDS_WITH_A_ROUTE
        while not self._is_settled and rounds_left and not self._journey.is_late:
            latest = min(self._lower_bound + window, self._limit)
            self._try_corridor(latest, budget)
            if self._lower_bound > latest:
                window = max(_FIRST_WINDOW_MS, 4 * window)
                continue
            budget = min(budget * GROWTH, _MOST_STEPS)
            if self._best is not None:
                # With a route in hand, only the proof is left to try for.
                window = 0
                rounds_left -= 1
            elif budget >= _WIDENING_BUDGET:
                if budget == _GREEDY_BUDGET:
                    self._try_greedy()
                window = max(_FIRST_WINDOW_MS, 8 * window) % LONGEST_TRIP_MS
        if self._proved < self._lower_bound:
            self._lower_bound = self._proved
            self._try_paths(self._limit, _PROVING_STEPS, has_corridor=False)
        return self._result()

    def _result(self) -> SearchResult:
        if self._best is None:
            verdict = Verdict.NO_ROUTE if self._is_settled else Verdict.UNDECIDED
            return SearchResult(verdict, None, self._lower_bound, BlockedAt.UNLESS_WAITING)
        verdict = Verdict.OPTIMAL if self._is_settled else Verdict.UNPROVED
        return SearchResult(
            verdict, self._best, min(self._lower_bound, arrival(self._best)), drives_about=True
        )

    def _keep(self, steps: Records) -> None:
        self._best = steps
        self._limit = arrival(steps) - 1

    def _try_paths(self, latest: int, budget: int, *, has_corridor: bool, wanders: bool = False) -> None:
        """If the search is complete, nothing better than `_best` arrives by `latest`."""
        work = self._journey.workspace
        state = np.zeros(1, DFS_STATE)
        state["limit"] = self._limit
        state["budget"] = min(budget, _MOST_STEPS)
        strategy = Strategy(self._journey.depart, self._lower_bound, has_corridor, wanders)
        dfs = DepthFirst(strategy, state, work.branches, work.path, work.steps, work.visited, work.stamp())
        is_complete = try_paths(self._spaces.forward, work.aside, dfs)
        if count := state["best_depth"][0]:
            self._keep(copy_steps(work.steps[:count]))
        if is_complete:
            self._lower_bound = latest + self._spaces.tick
            if not (has_corridor and self._journey.constraints.times.vary):
                self._proved = self._lower_bound

    def _try_corridor(self, latest: int, budget: int) -> None:
        latest -= (latest - self._journey.depart) % self._spaces.tick
        queue = self._journey.workspace.aside
        corridor = from_destination(self._spaces, queue, ANYWHERE, self._lower_bound, latest)
        status = corridor.run(2 * budget)
        if status == FOUND:
            # Going on past the origin makes the corridor whole, which a proof needs.
            queue.run["goal"] = -1
            status = corridor.run(budget)
        elif status != EXHAUSTED:
            graft(queue, self._before_wait)
        self._try_paths(latest, 30 * budget, has_corridor=True, wanders=True)
        if status == EXHAUSTED and not self._is_settled:
            self._try_paths(latest, 10 * budget, has_corridor=True)

    def _try_greedy(self) -> None:
        """Keeping only the first arrival at each state proves nothing, but often gives some route."""
        search = from_origin(self._spaces, self._journey.workspace.main, NOWHERE)
        steps = search.route(search.run())
        if steps is not None and arrival(steps) <= self._limit and self._journey.is_loop_free(steps):
            self._keep(steps)
