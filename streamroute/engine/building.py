"""From map files to a stored network."""

import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from streamroute.errors import MapError
from streamroute.index import Network, assemble
from streamroute.index.containers import check_line_count
from streamroute.network import RoadMap, Spool, write_arrays
from streamroute.network.importers import download, is_url, read_map

_Path = str | os.PathLike[str]


def build_network(
    maps: _Path | Sequence[_Path],
    output: _Path,
    *,
    keywords: Sequence[str] = (),
    speeds: _Path | Mapping[str, Any] | None = None,
    time_zone: str | None = None,
    driving_side: str | None = None,
    border_lines: int | None = None,
    progress: Callable[[str], None] | None = None,
) -> dict[str, Any]:
    """Build the network file `output` from map files or their URLs, and return a summary of it.

    `keywords` names more OpenStreetMap tags that queries can avoid. `progress` is told each step.
    `speeds` is a TOML or JSON file, or a mapping, that changes how fast each type of vehicle drives.
    `time_zone` and `driving_side` (`left` or `right`) are by default those of the map's place.
    `border_lines` adds the containers that `"algorithm": "containers"` needs; 0 gives plain boxes.
    Raises `MapError` if a map cannot be read; an existing `output` is then left as it was.
    """
    if border_lines is not None:
        check_line_count(border_lines)
    sources = [maps] if isinstance(maps, str | os.PathLike) else maps
    target = Path(output)
    report = progress or (lambda _: None)
    if target.is_dir():
        raise MapError(f"{target} is a folder; the network is one file, so name a file to write")
    if target.resolve() in [Path(source).resolve() for source in sources if not is_url(source)]:
        raise MapError(f"{target} is the map itself; name another file to write")
    notes: dict[str, int] = {}

    def read() -> RoadMap:
        with tempfile.TemporaryDirectory(prefix="streamroute-") as folder:
            paths = [
                download(str(source), Path(folder, str(i)), report) if is_url(source) else Path(source)
                for i, source in enumerate(sources)
            ]
            road_map = read_map(
                paths,
                keywords=keywords,
                speeds=speeds,
                time_zone=time_zone,
                driving_side=driving_side,
                progress=report,
            )
        notes.update(road_map.notes)
        return road_map

    with Spool(target) as spool:
        # With no name for the map here, `assemble` can free it before its own peak.
        meta, arrays, *_ = assemble(read(), report, border_lines, spool)
        report(f"writing {target}")
        write_arrays(target, meta, arrays)
    return Network(target).summary() | {"notes": notes}
