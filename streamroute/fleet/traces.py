"""Map matching with hindsight: the Viterbi path through the hypotheses of the stream matcher's model."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints, Records
from streamroute.errors import InputError
from streamroute.fleet.matching import HYPOTHESIS, NOISE_M, Effort, Matcher, match, new_matcher
from streamroute.fleet.snapshot import Spares
from streamroute.index import Network
from streamroute.kernel import kernel, working_time

TRACE_FIX = np.dtype(
    [("time", "i8")] + [(field, "f8") for field in ("x", "y", "heading", "speed", "accuracy")]
)
_EFFORT = Effort(roads=12, most_settled=20_000, beam=10.0, jump=30.0, longest_gap_s=np.inf)
_HYPOTHESES = 16
_STRAY_FIXES = 3

Piece = tuple[int, float, float]
"""A link, and the fractions of it between which it was driven."""


class MatchedPart(NamedTuple):
    """Two or more fixes that one drive joins."""

    fixes: list[int]
    links: list[int]
    alongs: list[float]
    legs: list[list[Piece]]
    """From each fix to the next. Empty where the vehicle stood."""
    confidence: float


@kernel
def _advance(matcher: Matcher, fixes: Records, index: int, before: int, hypotheses: Records) -> None:
    match(matcher, fixes[index], fixes[before], hypotheses)


def _new_matchers(network: Network) -> Spares[Matcher]:
    return Spares(partial(new_matcher, network, _EFFORT))


def match_trace(network: Network, fixes: Records, reach_m: float, deadline: float) -> list[MatchedPart]:
    """A fix in no part has no road within reach, or joins neither of its neighbours."""
    with network.shared(_new_matchers).borrow() as matcher:
        decoder = _Decoder(matcher, fixes, deadline)
        runs = decoder.runs(list(range(len(fixes))), reach_m)
        # Without a few stray fixes, those on either side of them may join.
        strays = {index for run in runs[1:-1] if len(run) <= _STRAY_FIXES for index in run}
        if strays:
            whole = _Decoder(matcher, fixes, deadline)
            joined = whole.runs([index for run in runs for index in run if index not in strays], reach_m)
            if len(joined) < sum(run[0] not in strays for run in runs):
                decoder, runs = whole, joined
        return [decoder.part(run) for run in runs if len(run) > 1]


class _Decoder:
    def __init__(self, matcher: Matcher, fixes: Records, deadline: float) -> None:
        self._matcher = matcher
        self._fixes = fixes
        self._deadline = deadline
        self._lattice = np.zeros((len(fixes), _HYPOTHESES), HYPOTHESIS)
        self._chosen = np.zeros(len(fixes), HYPOTHESIS)

    def _advance(self, index: int, before: int, hypotheses: Records) -> None:
        if working_time() > self._deadline:
            raise InputError("time ran out before the trace was matched; send fewer fixes", "timeout")
        _advance(self._matcher, self._fixes, index, before, hypotheses)

    def runs(self, indices: list[int], reach_m: float) -> list[list[int]]:
        """Choose a hypothesis for each of these fixes, and split them where the path jumps."""
        lattice = self._lattice
        matched: list[int] = []
        for index in indices:
            if matched:
                lattice[index] = lattice[matched[-1]]
            else:
                lattice["link"][index] = -1
            self._advance(index, matched[-1] if matched else index, lattice[index])
            if lattice["link"][index, 0] >= 0 and self._matcher.near["distance"][0] <= reach_m:
                matched.append(index)
        runs: list[list[int]] = []
        rank = -1
        for index in reversed(matched):
            if rank < 0:
                runs.append([])
            runs[-1].append(index)
            self._chosen[index] = lattice[index, max(rank, 0)]
            rank = self._chosen["parent"][index]
        return [run[::-1] for run in reversed(runs)]

    def part(self, run: list[int]) -> MatchedPart:
        chosen = self._chosen[run]
        links = chosen["link"].tolist()
        alongs = _never_backwards(chosen).tolist()
        legs = []
        for i, (before, index) in enumerate(pairwise(run)):
            pieces = _pieces(links[i], alongs[i], self._links_to(index, before), links[i + 1], alongs[i + 1])
            legs.append([piece for piece in pieces if piece[1] < piece[2]])
        driven = np.array([*links, *(piece[0] for leg in legs for piece in leg)])
        return MatchedPart(run, links, alongs, legs, self._confidence(run, driven))

    def _links_to(self, index: int, before: int) -> list[int]:
        """Those whose ends were reached between two fixes. The search is made again, as none is kept."""
        vertex = self._chosen["entry"][index]
        if vertex >= 0:
            self._advance(index, before, self._lattice[before].copy())
        links = []
        while vertex >= 0:
            way = self._matcher.ways[vertex]
            links.append(int(way["link"]))
            vertex = way["previous"]
        return links[::-1]

    def _confidence(self, run: list[int], driven: Ints) -> float:
        """The mean share of a fix's likelihood that is on the path, less where the fix is far from it."""
        rivals = self._lattice[run]
        weights = np.where(rivals["link"] >= 0, np.exp(-rivals["cost"].clip(0, 50)), 0)
        support = (weights * np.isin(rivals["link"], driven)).sum(axis=1) / weights.sum(axis=1)
        accuracy = self._fixes["accuracy"][run]
        chosen = self._chosen[run]
        errors = np.hypot(chosen["east"], chosen["north"]) / np.where(accuracy > 0, accuracy, NOISE_M)
        return float(np.mean(support * np.exp(-((errors - 2).clip(0) ** 2) / 2)))


def _never_backwards(chosen: Records) -> Floats:
    """Fractions of links, without the slips of a standing vehicle."""
    arrivals = np.flatnonzero((chosen["entry"][1:] >= 0) | (np.diff(chosen["link"]) != 0)) + 1
    return np.concatenate(
        [
            (np.maximum.accumulate(alongs) + np.minimum.accumulate(alongs[::-1])[::-1]) / 2
            for alongs in np.split(chosen["along"], arrivals)
        ]
    )


def _pieces(link: int, start: float, passed: list[int], last: int, end: float) -> Iterator[Piece]:
    if passed:
        yield passed[0], start if passed[0] == link else 1 - start, 1.0
        yield from ((whole, 0.0, 1.0) for whole in passed[1:])
        yield last, 0.0, end
    elif link == last:
        yield link, start, end
    else:
        # It turned round at whichever of the two points lies further on.
        yield link, start, 1 - end
        yield last, 1 - start, end
