"""Things that are put in force, replaced and withdrawn by id, in any order of arrival."""

from collections import OrderedDict
from typing import Generic, TypeVar

from streamroute.errors import InputError
from streamroute.messages import Temporary, check_issued, to_ms
from streamroute.weather import FOREVER

_Item = TypeVar("_Item")
_WITHDRAWALS_KEPT = 100_000
_CHANGES_LISTED = 1_000


def issue_of(update: Temporary, held: int, now_ms: int) -> int | None:
    """When it counts as issued, or None if that was before `held`. One with no `issued` is the newest."""
    if update.issued is None:
        return max(held, 0)
    issued = check_issued(update.issued, now_ms)
    return None if issued < held else issued


def no_room() -> InputError:
    return InputError("the limit on how many are held at once has been reached", "too_large")


class Withdrawals(OrderedDict[str, int]):
    """When the last ids to go were issued, so that a late copy cannot bring one back."""

    def note(self, name: str, issued: int) -> None:
        if issued:
            self[name] = issued
            self.move_to_end(name)
            if len(self) > _WITHDRAWALS_KEPT:
                self.popitem(last=False)


class Ledger(Generic[_Item]):
    def __init__(self) -> None:
        self._items: dict[str, _Item] = {}
        self._times: dict[str, tuple[int, int]] = {}
        """When each was issued, and when it ends. Apart from the items, the garbage collector skips them."""
        self._withdrawn = Withdrawals()
        self.next_end = FOREVER
        self._changed: list[_Item] | None = []
        self._contents: Contents[_Item] | None = None

    def __len__(self) -> int:
        return len(self._items)

    def __contains__(self, name: str) -> bool:
        return name in self._items

    @property
    def contents(self) -> "Contents[_Item]":
        if self._contents is None:
            self._contents = Contents([self._items[name] for name in sorted(self._items)])
        return self._contents

    def issued(self, name: str) -> int:
        """-1 for an id that is not known."""
        times = self._times.get(name)
        return times[0] if times else self._withdrawn.get(name, -1)

    def put(self, update: Temporary, item: _Item | None, now_ms: int, room: int) -> None:
        issued = issue_of(update, self.issued(update.id), now_ms)
        if issued is None:
            return
        if item is not None and room <= 0 and update.id not in self._items:
            raise no_room()
        self.enter(update, item, issued)

    def enter(self, update: Temporary, item: _Item | None, issued: int) -> None:
        """Whatever was there before. No item withdraws the id."""
        if item is None:
            self._withdraw(update.id, issued)
            return
        end = FOREVER if update.end is None else to_ms(update.end)
        self._withdrawn.pop(update.id, None)
        self._note(update.id, item)
        self._items[update.id] = item
        self._times[update.id] = (issued, end)
        self._contents = None
        self.next_end = min(self.next_end, end)

    def forget_before(self, time_ms: int) -> None:
        if self.next_end <= time_ms:
            for name, (issued, end) in self._times.copy().items():
                if end <= time_ms:
                    self._withdraw(name, issued)
            self.next_end = min((end for _, end in self._times.values()), default=FOREVER)

    def take_changed(self) -> list[_Item] | None:
        """What has been put, replaced or withdrawn since the last call; None if too much to list."""
        changed = self._changed
        self._changed = []
        return changed

    def _note(self, name: str, *new: _Item) -> None:
        if self._changed is not None:
            self._changed += [*new, self._items[name]] if name in self._items else new
            self._changed = self._changed if len(self._changed) <= _CHANGES_LISTED else None

    def _withdraw(self, name: str, issued: int) -> None:
        self._note(name)
        self._withdrawn.note(name, issued)
        if self._times.pop(name, None):
            del self._items[name]
            self._contents = None


class Contents(tuple[_Item, ...]):
    """A ledger at one moment. It equals only itself, so it is a cheap key for what is derived from it."""

    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other
