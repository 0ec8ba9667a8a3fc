"""Street graphs as OSMnx saves them."""

import ast
import io
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from streamroute.errors import MapError
from streamroute.files import read_text
from streamroute.network.importers.osm import WayReader
from streamroute.network.importers.osm_rules import ACCESS_VALUES, is_rule_key
from streamroute.network.importers.speeds import default_speeds
from streamroute.network.importers.tagged_lines import MAX_TEXT_BYTES, Line, as_way_id, read_lines
from streamroute.network.roadmap import Progress, RoadMap
from streamroute.network.rules import Access

_Data = dict[str, str]
_LONGEST_LIST = 100_000
_ONE_WAY_KEYS = ("oneway:motorcar", "oneway:motor_vehicle")


class _GraphmlReader(NamedTuple):
    about: _Data
    nodes: dict[str, _Data]
    edges: list[tuple[str, str, _Data]]


def read_graphml(path: Path, reader: WayReader, progress: Progress) -> RoadMap:
    progress(f"reading {path.name}")
    graph = _parse(path)
    if not re.search("4326|longlat", graph.about.get("crs", "4326")):
        raise MapError(
            f"{path}: is projected ({graph.about['crs'][:60]}); save the graph before projecting it"
        )
    are_numbers = all(re.fullmatch(r"-?\d{1,18}", name) for name in graph.nodes)
    number = {name: int(name) if are_numbers else index + 1 for index, name in enumerate(graph.nodes)}
    tagged = {
        number[name]: {"highway": data["highway"]} for name, data in graph.nodes.items() if "highway" in data
    }
    return read_lines(path, _lines(path, graph, number), tagged, reader, progress)


def _parse(path: Path) -> _GraphmlReader:
    graph = _GraphmlReader({}, {}, [])
    names = dict[str | None, str]()
    try:
        for _, element in iterparse(io.StringIO(read_text(path, limit=MAX_TEXT_BYTES).content.lstrip())):
            kind = element.tag.rpartition("}")[2]
            if kind == "key":
                names[element.get("id")] = element.get("attr.name", "")
            elif kind in ("node", "edge", "graph"):
                data = {
                    names.get(child.get("key"), ""): child.text.strip()
                    for child in element
                    if child.text and child.get("key")
                }
                if kind == "node":
                    graph.nodes[element.get("id", "")] = data
                elif kind == "edge":
                    graph.edges.append((element.get("source", ""), element.get("target", ""), data))
                else:
                    graph.about.update(data, edgedefault=element.get("edgedefault", "directed"))
                element.clear()
    except ParseError as error:
        raise MapError(f"{path}: is truncated or not valid XML: {error}") from None
    except DefusedXmlException:
        raise MapError(f"{path}: declares XML entities, which are not read") from None
    return graph


def _lines(path: Path, graph: _GraphmlReader, number: dict[str, int]) -> Iterator[Line]:
    """A two-way street is two edges, which become one line."""
    is_directed = graph.about.get("edgedefault") != "undirected"
    lines = []
    unpaired = Counter[tuple[str, str, bytes]]()
    for tail, head, data in graph.edges:
        tail, head = (tail, head) if is_directed else (data.get("from", tail), data.get("to", head))
        try:
            ends = np.array([[graph.nodes[end]["x"], graph.nodes[end]["y"]] for end in (tail, head)], float)
            points = ends
            if "geometry" in data:
                numbers = re.split(r"[\s,]+", data["geometry"].partition("(")[2].strip(" )"))
                points = np.array(numbers, float).reshape(-1, 2)
        except (KeyError, ValueError):
            raise MapError(
                f"{path}: the edge from {tail[:40]!r} to {head[:40]!r} lacks a node or has bad coordinates"
            ) from None
        if np.abs(points[0] - ends[1]).sum() < np.abs(points[0] - ends[0]).sum():
            points = points[::-1]
        lines.append((tail, head, data, np.vstack([ends[0], points[1:-1], ends[1]])))
        unpaired[tail, head, lines[-1][3].tobytes()] += 1
    for tail, head, data, points in lines:
        own = (tail, head, points.tobytes())
        back = (head, tail, points[::-1].tobytes())
        if unpaired[own]:
            unpaired[own] -= 1
            has_twin = unpaired[back] > 0 and data.get("oneway") != "True"
            unpaired[back] -= has_twin
            is_two_way = has_twin or (not is_directed and data.get("oneway") != "True")
            yield Line(
                as_way_id(data.get("osmid")),
                _tags(data) | dict.fromkeys(_ONE_WAY_KEYS, "no" if is_two_way else "yes"),
                points,
                (number[tail], number[head]),
            )


def _tags(data: _Data) -> _Data:
    """An edge that was merged from several ways has a list of their values."""
    tags = {"highway": "road"}
    car = default_speeds()["car"]
    for key, text in data.items():
        values = _values(text) if key != "geometry" else []
        if key == "highway":
            values = sorted(values, key=lambda value: car["highway"].get(value, 0))[:1]
        if not values:
            continue
        if key.startswith(("max", "width")):
            tags[key] = ";".join(values)
        elif is_rule_key(key):
            tags[key] = max(values, key=lambda value: ACCESS_VALUES.get(value, Access.CLOSED))
        else:
            tags[key] = min(values, key=lambda value: value == "no")
    if re.fullmatch(r"\d{1,3}(\.\d+)?", tags.get("speed_kph", "")):
        tags["maxspeed"] = f"{float(tags['speed_kph']) / car['share_of_limit']:.1f}"
    return tags


def _values(text: str) -> list[str]:
    if text.startswith("[") and len(text) < _LONGEST_LIST:
        try:
            return list(map(str, ast.literal_eval(text)))
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            pass
    return [text]
