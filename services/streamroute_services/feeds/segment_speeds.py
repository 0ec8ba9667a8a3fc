"""OSRM's segment speeds: rows of `from_osm_id,to_osm_id,km/h`, whose further cells are ignored.

Each row becomes an update of its own, so that one which matches no road loses no other.
"""

import re
from collections.abc import Iterator

from streamroute.errors import InputError
from streamroute.files import preview
from streamroute.messages import brief, limits
from streamroute_services.feeds.closures import says_more_than_speeds
from streamroute_services.feeds.payloads import gather
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source

ID_PREFIX = "osrm:"

_BAD_ROWS_SHOWN = 10
_LINES_LOOKED_AT = 20
_CELL = r"""[ \xa0"']*({})[ \xa0"']*"""
_NODE = _CELL.format(r"-?[0-9]{1,18}(?:[.]0)?")  # pandas may write ids as floats
_NUMBER = r"[-+]?(?:[0-9]+(?:{0}[0-9]*)?|{0}[0-9]+)(?:[eE][-+]?[0-9]+)?"
# A comma is a decimal mark only where it cannot part cells.
_ROWS = [
    re.compile(rf"{_NODE}{mark}{_NODE}{mark}{_CELL.format(speed)}(?:{mark}|\s*$)")
    for mark, speed in (
        (",", r'(?<=")[0-9]+,[0-9]+(?=")|' + _NUMBER.format("[.]")),
        ("[;\t|]", _NUMBER.format("[.,]")),
    )
]
_EMPTY = re.compile(r"""[\s,;|"']*(#.*)?|sep=.\s*""")
_HEADING = re.compile(
    r"\W*(from|source|start|u)[^,;\t|]*[,;\t|]\W*(to|target|end|v)[^,;\t|]*[,;\t|]([^,;\t|]*)", re.I
)
_SPEED_HEADING = re.compile(r"speed|km.?h|kph", re.I)
_OTHER_UNIT = re.compile(r"mph|mile|mps|m/s|knot", re.I)


def recognises(start: bytes) -> bool:
    lines = [line for line in preview(start).splitlines() if not _EMPTY.fullmatch(line)]
    for line in lines[:_LINES_LOOKED_AT]:
        if _cells(line):
            return True
        if heading := _HEADING.match(line):
            is_speed = _SPEED_HEADING.search(heading[3]) or _OTHER_UNIT.search(heading[3])
            return bool(is_speed) and not says_more_than_speeds(start)
        # JSON, or some other table's heading, may be followed by three numbers too.
        is_heading = len(re.findall(r"(?:^|[,;\t|])\W*[^\W\d]", line)) > 2
        if is_heading or line.lstrip().startswith(("{", "[")):
            return False
    return False


def read(source: Source, request: ReadRequest) -> Iterator[list[Update]]:
    reader = _Reader(source.name, request)
    for lines in source.line_bursts(request.warn):
        yield from gather(reader.updates_of(lines))
    if reader.bad:
        request.report(f"{source.name}: {reader.bad:,} of {reader.rows:,} rows were bad, and left out")


class _Reader:
    def __init__(self, name: str, request: ReadRequest) -> None:
        self._name = name
        self._request = request
        self._line = self.rows = self.bad = 0

    def updates_of(self, lines: list[str]) -> Iterator[Update]:
        for line in lines:
            self._line += 1
            cells = _cells(line)
            if cells is None and (_EMPTY.fullmatch(line) or self._is_heading(line)):
                continue
            self.rows += 1
            if cells is None:
                self._refuse(f"expected two OSM node ids and a speed in km/h, not {brief(line)}")
                continue
            tail, head, text = cells.groups()
            kmh = float(text.replace(",", "."))
            if not 0 <= kmh <= limits.SPEED_KMH:
                self._refuse(f"a speed must be from 0 to {limits.SPEED_KMH} km/h, not {brief(text)}")
            elif (nodes := [str(int(node.removesuffix(".0"))) for node in (tail, head)])[0] == nodes[1]:
                self._refuse(f"both ends are the node {tail}")
            else:
                update = {"id": ID_PREFIX + ":".join(nodes), "edges": [nodes], "oneway": True, "direct": True}
                yield update | ({"speed_kmh": kmh} if kmh else {"closed": True})

    def _is_heading(self, line: str) -> bool:
        heading = _HEADING.match(line)
        if heading and _OTHER_UNIT.search(heading[3]):
            raise InputError(
                f"{self._name}, line {self._line}: speeds must be in km/h, not {brief(heading[3])}"
            )
        return heading is not None

    def _refuse(self, cause: str) -> None:
        self.bad += 1
        if self.bad <= _BAD_ROWS_SHOWN:
            self._request.report(f"{self._name}, line {self._line}: {cause}")


def _cells(line: str) -> re.Match[str] | None:
    return _ROWS[0].match(line) or _ROWS[1].match(line)
