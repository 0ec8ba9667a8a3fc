"""A town that both OSRM and streamroute can read, the requests put to both, and the shape of a reply."""

import json
import urllib.error
import urllib.request

SIDE = 8
STEP = 0.002
WEST, SOUTH = 7.0, 45.0


def at(x, y):
    """Streets run along whole x and avenues along whole y."""
    return [round(WEST + STEP * x, 7), round(SOUTH + STEP * y, 7)]


def path(*places):
    return ";".join("{},{}".format(*at(*place)) for place in places)


def node(x, y):
    return 1000 + round(2 * x) * 100 + round(2 * y)


def write_town(file):
    """A grid with a node halfway along each block. Avenue 3 is fast, tolled and barred to trucks."""
    halves = [half / 2 for half in range(2 * SIDE - 1)]
    lines = ['<osm version="0.6">']
    for x in halves:
        for y in halves:
            lon, lat = at(x, y)
            lines.append(f'<node id="{node(x, y)}" version="1" lon="{lon}" lat="{lat}"/>')
    for way in range(2 * SIDE):
        is_street, line = divmod(way, SIDE)
        tags = {"highway": "residential", "name": f"{'Street' if is_street else 'Avenue'} {line}"}
        if way == 3:
            tags |= {"highway": "primary", "toll": "yes", "maxweight": "7.5"}
        lines.append(f'<way id="{way + 1}" version="1">')
        lines += [f'<nd ref="{node(line, half) if is_street else node(half, line)}"/>' for half in halves]
        lines += [f'<tag k="{key}" v="{value}"/>' for key, value in tags.items()]
        lines.append("</way>")
    file.write_text("\n".join([*lines, "</osm>"]))
    return file


TRIP = path((0.3, 1.05), (4.05, 5.6), (6.7, 2.05))
TRACE = path((0.3, 1.01), (0.8, 1.01), (1.4, 0.99), (2.01, 1.4), (2.01, 1.9), (1.99, 2.6))
REQUESTS = [
    f"route/v1/driving/{TRIP}",
    f"route/v1/driving/{TRIP}?steps=true&annotations=true&geometries=geojson&overview=full",
    f"route/v1/driving/{TRIP}?overview=false&annotations=speed,nodes&generate_hints=false",
    f"route/v1/driving/{TRIP}?overview=by_legs&skip_waypoints=true&geometries=polyline6",
    f"route/v1/driving/{TRIP}?waypoints=0;2&steps=true",
    f"table/v1/driving/{TRIP}",
    f"table/v1/driving/{TRIP}?annotations=distance&sources=0&destinations=1;2",
    f"nearest/v1/driving/{path((0.3, 1.05))}?number=3",
    f"match/v1/driving/{TRACE}?timestamps=0;15;30;45;60;75&steps=true&annotations=true",
    f"match/v1/driving/{path((90, 90), (91, 91))}",
    f"route/v1/driving/{TRIP}?radiuses=1;1;1",
    f"route/v1/driving/{TRIP}?radiuses=1",
    f"route/v1/driving/{TRIP}?bearings=400,10;;",
    f"route/v1/driving/{TRIP}?exclude=lava",
    f"route/v1/driving/{TRIP}?colour=red",
    f"route/v1/driving/{TRIP}?steps=perhaps",
    f"route/v1/driving/{path((1, 1))}",
    "route/v1/driving/7,45;7,99",
    "route/v1/driving/7,45;north",
    "route/v1",
    f"route/v2/driving/{TRIP}",
    f"fly/v1/driving/{TRIP}",
    f"table/v1/driving/{TRIP}?sources=7",
    f"table/v1/driving/{TRIP}?scale_factor=0",
    f"nearest/v1/driving/{TRIP}",
]


def get(url, method="GET", **headers):
    """The status, the JSON and the headers."""
    try:
        response = urllib.request.urlopen(urllib.request.Request(url, headers=headers, method=method))
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, json.loads(response.read() or "null"), response.headers


def shape(value, where=""):
    """Every path to a value, with its JSON type."""
    if isinstance(value, dict):
        return {one for name, inner in value.items() for one in shape(inner, f"{where}.{name}")}
    if isinstance(value, list):
        return {f"{where}[]"} | {one for inner in value for one in shape(inner, f"{where}[]")}
    return {f"{where} {'number' if type(value) in (int, float) else type(value).__name__}"}
