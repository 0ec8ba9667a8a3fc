"""What the readers of zones and closures keep from one file or poll to the next."""

from dataclasses import dataclass, field
from typing import Any

_KEPT = 20_000


@dataclass
class Memory:
    origin: str | None = None
    """Stands for a URL in ids, where a file's name would."""
    shapes: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Of alerts, by their zone's id."""
    files: dict[tuple[str, str], str] = field(default_factory=dict)
    """Which file gave a set's id first."""
    seen: set[tuple[str, str, str]] = field(default_factory=set)
    """The files, sets and ids of this reading."""
    listed: dict[str, list[dict[str, Any]] | None] | None = None
    """From a format that lists all that is in force: what withdraws each entry; None if it is faulty."""
    is_cut_short: bool = False
    """The server says that its list is not all."""

    def listing(self) -> dict[str, list[dict[str, Any]] | None]:
        if self.listed is None:
            self.listed = {}
        return self.listed

    def begin(self) -> None:
        """Before each reading."""
        self.listed = None
        self.is_cut_short = False
        self.seen = set()
        self.shapes = dict(list(self.shapes.items())[-_KEPT:])
        self.files = dict(list(self.files.items())[-_KEPT:])
