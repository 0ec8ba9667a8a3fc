"""Things that are put in force, replaced and withdrawn by id, in any order of arrival."""

from collections import OrderedDict
from typing import Generic, TypeVar

from streamroute.errors import InputError
from streamroute.messages import Temporary, check_issued, to_ms
from streamroute.weather import FOREVER

_Item = TypeVar("_Item")
_WITHDRAWALS_KEPT = 100_000
_CHANGES_LISTED = 1_000


class Ledger(Generic[_Item]):
    def __init__(self) -> None:
        self._items: dict[str, tuple[_Item, int, int]] = {}
        """With when each was issued, and when it ends."""
        self._withdrawn: OrderedDict[str, int] = OrderedDict()
        self._next_end = FOREVER
        self._changed: list[_Item] | None = []
        self._contents: Contents[_Item] | None = None

    def __len__(self) -> int:
        return len(self._items)

    @property
    def contents(self) -> "Contents[_Item]":
        if self._contents is None:
            self._contents = Contents(entry[0] for _, entry in sorted(self._items.items()))
        return self._contents

    def put(self, update: Temporary, item: _Item | None, now_ms: int, room: int) -> None:
        """No item withdraws the id. An update with no `issued` is the newest."""
        held = self._items[update.id][1] if update.id in self._items else self._withdrawn.get(update.id, -1)
        issued = max(held, 0) if update.issued is None else check_issued(update.issued, now_ms)
        if issued < held:
            return
        if item is None:
            self._withdraw(update.id, issued)
            return
        if room <= 0 and update.id not in self._items:
            raise InputError("the limit on how many are held at once has been reached", "too_large")
        end = FOREVER if update.end is None else to_ms(update.end)
        self._withdrawn.pop(update.id, None)
        self._note(update.id, item)
        self._items[update.id] = (item, issued, end)
        self._contents = None
        self._next_end = min(self._next_end, end)

    def forget_before(self, time_ms: int) -> None:
        if self._next_end <= time_ms:
            for name, (_, issued, end) in list(self._items.items()):
                if end <= time_ms:
                    self._withdraw(name, issued)
            self._next_end = min((end for *_, end in self._items.values()), default=FOREVER)

    def take_changed(self) -> list[_Item] | None:
        """What has been put, replaced or withdrawn since the last call; None if too much to list."""
        changed = self._changed
        self._changed = []
        return changed

    def _note(self, name: str, *new: _Item) -> None:
        if self._changed is not None:
            self._changed += [*new, *self._items.get(name, ())[:1]]
            self._changed = self._changed if len(self._changed) <= _CHANGES_LISTED else None

    def _withdraw(self, name: str, issued: int) -> None:
        self._note(name)
        if self._items.pop(name, None):
            self._contents = None
        if issued:
            self._withdrawn[name] = issued
            if len(self._withdrawn) > _WITHDRAWALS_KEPT:
                self._withdrawn.popitem(last=False)


class Contents(tuple[_Item, ...]):
    """A ledger at one moment. It equals only itself, so it is a cheap key for what is derived from it."""

    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other
