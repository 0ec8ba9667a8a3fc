"""Routes as GPX 1.1: a track for each, and a waypoint for each wait."""

from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from streamroute_services.cli.route_text import printable


def as_gpx(reply: dict[str, Any]) -> bytes:
    root = Element("gpx", version="1.1", creator="streamroute", xmlns="http://www.topografix.com/GPX/1/1")
    for wait in reply["routes"][0]["waits"]:
        point = _point(root, "wpt", wait["place"]["lon"], wait["place"]["lat"])
        SubElement(point, "time").text = wait["start"]
        SubElement(point, "name").text = f"Wait {wait['duration_s']:.0f} s"
    for number, route in enumerate(reply["routes"], 1):
        track = SubElement(root, "trk")
        SubElement(track, "name").text = f"Route {number}"
        SubElement(track, "desc").text = printable(", ".join(route["streets"]))
        segment = SubElement(track, "trkseg")
        points = [_point(segment, "trkpt", lon, lat) for lon, lat in route["geometry"]["coordinates"]]
        SubElement(points[0], "time").text = route["depart"]
        SubElement(points[-1], "time").text = route["arrive"]
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True)


def _point(parent: Element, tag: str, lon: float, lat: float) -> Element:
    return SubElement(parent, tag, lat=f"{lat:.7f}", lon=f"{lon:.7f}")
