"""Files with one row of space-separated numbers a line, read at numpy's speed."""

import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from streamroute.arrays import Flags, Floats, Ints
from streamroute.errors import MapError
from streamroute.files import read_text
from streamroute.network.importers.columns import locate

MAX_NUMBER_FILE_BYTES = 2 << 30

ID = r"[0-9]{1,15}"  # exact as a float
NUMBER = r"[-+]?(?:[0-9]{1,30}+\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]{1,3})?"


@dataclass(frozen=True)
class NumberLines:
    path: Path
    rows: Floats
    comments: list[str]
    """The lines that are not rows."""
    text: str
    """The file with everything but its numbers blanked, to find a row's line."""

    def require(self, valid: Flags, cause: str) -> None:
        if not valid.all():
            rows = re.finditer(r"\S.*", self.text)
            row = next(islice(rows, int(valid.argmin()), None))
            raise _error(self.path, self.text, row.start(), f"{cause}: {row[0].strip()[:80]!r}")


def read_number_lines(path: Path, *, fields: dict[str, str], comment: str, prefix: str = "") -> NumberLines:
    """Each row is `prefix` and the `fields`, by name and pattern. `comment` starts any other line."""
    # A leading line feed lets the patterns start with a literal, which the regex engine finds much faster.
    text = "\n" + read_text(path, limit=MAX_NUMBER_FILE_BYTES).content
    comment_line = re.compile(rf"\n[ \t]*(?:{comment}).*")
    comments = [line.strip() for line in comment_line.findall(text)]
    text = comment_line.sub("\n", text)
    row = r"[ \t]++".join(filter(None, [prefix, *fields.values()]))
    if faulty := re.search(rf"\n(?![ \t]*+(?:{row}[ \t]*+)?(?:\n|\Z))(.*)", text):
        expected = " ".join(filter(None, [prefix, *fields]))
        cause = f"expected {expected!r}, found {faulty[1][:80]!r}"
        hint = "; is the file truncated?" if faulty.end() == len(text) else ""
        raise _error(path, text, faulty.start(1), cause + hint)
    if prefix:
        text = text.replace(prefix, " ")
    if text.isspace():
        raise MapError(f"{path}: has no rows, so the map has no roads")
    return NumberLines(path, np.fromstring(text, sep=" ").reshape(-1, len(fields)), comments, text)


def node_positions(nodes: NumberLines, edges: NumberLines, ends: Floats) -> Ints:
    """The rows of `nodes` whose ids, in its first column, are `ends`: a tail and a head for each edge."""
    ids = nodes.rows[:, 0].astype(np.int64)
    sorted_ids, first_rows = np.unique(ids, return_index=True)
    nodes.require(np.isin(np.arange(len(ids)), first_rows), "this node id is already taken")
    positions, found = locate(ends.astype(np.int64).ravel(), sorted_ids)
    edges.require(np.all(found.reshape(-1, 2), axis=1), f"names a node that is not in {nodes.path.name}")
    return first_rows[positions].reshape(-1, 2).astype(np.int32)


def _error(path: Path, text: str, offset: int, cause: str) -> MapError:
    line = text.count("\n", 0, offset)
    return MapError(f"{path}, line {line}: {cause}")
