"""The places that a source forecasts for."""

from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from streamroute.arrays import Flags, Floats, Ints, Records

_NODE = 1e18


class Form(IntEnum):
    """How a site was last sent, which says how much of its surroundings the sender spoke for."""

    ALONE = 0
    IN_A_LIST = 1
    IN_A_GRID = 2


def node_keys(nodes: Ints) -> Records:
    return _NODE + 1j * nodes


def point_keys(x: Floats, y: Floats, geographic: bool) -> Records:
    """A site is named by a complex number, since numpy sorts and searches those as pairs."""
    return np.round((x + 180) % 360 - 180 if geographic else x, 6) + 1j * np.round(y, 6)


def has_place(keys: Records) -> Flags:
    """False for a site that names a node."""
    return keys.real != _NODE


def distinct(items: Records) -> Records:
    """In order. `np.unique` hashes, which for a large grid is much slower."""
    items = np.sort(items)
    is_first = np.ones(len(items), bool)
    is_first[1:] = items[1:] != items[:-1]
    return items[is_first]


@dataclass
class Sites:
    """Columns in the order of `keys`. Sites are numbered as they arrive, so a new one moves no value."""

    keys: Records = field(default_factory=lambda: np.empty(0, complex))
    number: Ints = field(default_factory=lambda: np.empty(0, np.int32))
    radius_m: Floats = field(default_factory=lambda: np.empty(0, float))
    form: Ints = field(default_factory=lambda: np.empty(0, np.int8))
    first_issue: Floats = field(default_factory=lambda: np.empty(0, float))
    last_issue: Floats = field(default_factory=lambda: np.empty(0, float))
    """Epoch milliseconds. A fraction ranks the forecasts of one millisecond by their arrival."""

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def xy(self) -> Floats:
        return np.column_stack([self.keys.real, self.keys.imag])

    def rows(self, keys: Records) -> Ints:
        """Of known sites."""
        return np.asarray(np.searchsorted(self.keys, keys))

    def unseen(self, keys: Records) -> Records:
        if not len(self):
            return distinct(keys)
        return distinct(keys[self.keys[self.rows(keys) % len(self)] != keys])

    def add(self, unseen: Records) -> None:
        at = self.rows(unseen)
        number = np.arange(len(unseen)) + len(self)
        values: list[ArrayLike] = [unseen, number, 0, Form.ALONE, np.inf, -np.inf]
        for column, value in zip(fields(self), values, strict=True):
            setattr(self, column.name, np.insert(getattr(self, column.name), at, value))

    def after_equals(self, issued: float) -> float:
        """A little later than every forecast that was issued in the same millisecond."""
        equals = self.last_issue[np.floor(self.last_issue) == issued]
        return float(np.nextafter(equals.max(), np.inf)) if len(equals) else issued

    def renew(self, rows: Ints, radius_m: Floats, form: Ints | Form, issued: Floats | float) -> Flags:
        """Note that these sites were sent. Return for which of them that changed the radius."""
        is_newer = issued >= np.floor(self.last_issue[rows])
        has_changed = is_newer & (self.radius_m[rows] != radius_m)
        self.radius_m[rows] = np.where(is_newer, radius_m, self.radius_m[rows])
        self.form[rows] = np.where(is_newer, form, self.form[rows])
        self.first_issue[rows] = np.minimum(self.first_issue[rows], issued)
        self.last_issue[rows] = np.maximum(self.last_issue[rows], issued)
        return has_changed

    def only(self, is_kept: Flags) -> tuple[Self, Ints]:
        """Some rows, numbered anew in their order, and the numbers that they had."""
        others = type(self)(*(getattr(self, column.name)[is_kept] for column in fields(self)))
        numbers = others.number
        others.number = np.arange(len(numbers), dtype=np.int32)
        return others, numbers
