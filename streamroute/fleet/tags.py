"""Vehicles' tags. Equal sets share one number, so that a query tests each set once.

Tags keep their spelling, and match in any letter case.
"""

import unicodedata
from collections.abc import Iterable

import numpy as np

from streamroute.arrays import Flags

NO_TAGS = 0


def _folded(tags: Iterable[str]) -> set[str]:
    return {unicodedata.normalize("NFC", tag.casefold()) for tag in tags}


class TagSets:
    def __init__(self) -> None:
        self._numbers: dict[frozenset[str], int] = {frozenset(): NO_TAGS}
        self._sets: list[frozenset[str]] = [frozenset()]
        self._holders = [1]  # the extra holder keeps the empty set's number
        self._unused: list[int] = []
        self._sets_with: dict[str, set[int]] = {}

    def __getitem__(self, number: int) -> list[str]:
        return sorted(self._sets[number])

    def acquire(self, tags: list[str]) -> int:
        wanted = frozenset(tags)
        number = self._numbers.get(wanted)
        if number is None:
            if not self._unused:
                self._unused.append(len(self._sets))
                self._sets.append(wanted)
                self._holders.append(0)
            number = self._numbers[wanted] = self._unused.pop()
            self._sets[number] = wanted
            for tag in _folded(wanted):
                self._sets_with.setdefault(tag, set()).add(number)
        self._holders[number] += 1
        return number

    def release(self, number: int) -> None:
        self._holders[number] -= 1
        if not self._holders[number]:
            del self._numbers[self._sets[number]]
            self._unused.append(number)
            for tag in _folded(self._sets[number]):
                self._sets_with[tag].remove(number)
                if not self._sets_with[tag]:
                    del self._sets_with[tag]

    def having(self, tags: list[str], vehicles: int) -> tuple[Flags, int]:
        """Which sets hold all of `tags`, and how many of the fleet's `vehicles` that makes."""
        if not tags:
            return np.ones(len(self._sets), bool), vehicles
        numbers = set.intersection(*(self._sets_with.get(tag, set()) for tag in _folded(tags)))
        qualifies = np.zeros(len(self._sets), bool)
        qualifies[list(numbers)] = True
        return qualifies, sum(self._holders[number] for number in numbers)
