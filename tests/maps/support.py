"""Writes small maps, and asks a `RoadMap` questions in terms of node ids."""

from collections import defaultdict
from xml.sax.saxutils import quoteattr

from streamroute.network import VEHICLE_TYPES, Access
from streamroute.network.importers.detect import read_map
from streamroute.network.roadmap import CLOSED

CAR, VAN, TRUCK = (VEHICLE_TYPES[name].vehicle for name in ("car", "van", "truck"))


def read(*paths, **options):
    return read_map(paths, **options, progress=lambda step: None)


def write(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return [folder / name for name in files]


def _tags(text):
    """Tags are written `key=value key=value`, with `~` for a space."""
    pairs = (tag.replace("~", " ").split("=", 1) for tag in text.split())
    return "".join(f"<tag k={quoteattr(key)} v={quoteattr(value)}/>" for key, value in pairs)


def node(id, east, north, tags=""):
    """`east` and `north` are in thousandths of a degree from (0, 0): about 111 m each."""
    return f'<node id="{id}" lon="{east / 1000:.7f}" lat="{north / 1000:.7f}">{_tags(tags)}</node>'


def way(id, nodes, tags="highway=residential", version=1):
    refs = "".join(f'<nd ref="{ref}"/>' for ref in nodes)
    return f'<way id="{id}" version="{version}">{refs}{_tags(tags)}</way>'


def restriction(id, members, tags):
    """Members are written `from:w1 via:n2 to:w3`."""
    parts = (member.split(":") for member in members.split())
    listed = "".join(
        f'<member type="{"node" if ref[0] == "n" else "way"}" ref="{ref[1:]}" role="{role}"/>'
        for role, ref in parts
    )
    kind = "" if "type=" in tags else "type=restriction "
    return f'<relation id="{id}">{listed}{_tags(kind + tags)}</relation>'


def osm_xml(*objects):
    return '<?xml version="1.0"?>\n<osm version="0.6">\n' + "\n".join(objects) + "\n</osm>\n"


def read_osm(folder, *objects, **options):
    return read(*write(folder, {"map.osm": osm_xml(*objects)}), **options)


def ids(roads):
    return [id.decode() for id in roads.node_id]


def ends(roads, link):
    pair = [roads.node_id[end[link // 2]].decode() for end in (roads.tail, roads.head)]
    return tuple(pair[::-1] if link % 2 else pair)


def arcs(roads):
    """Sorted (from, to, milliseconds, decimetres) of every open link."""
    id = ids(roads)
    columns = (column.tolist() for column in (roads.tail, roads.head, roads.duration_ms, roads.length_dm))
    return sorted(
        (id[start], id[end], ms, dm)
        for tail, head, (forward_ms, backward_ms), dm in zip(*columns, strict=True)
        for start, end, ms in ((tail, head, forward_ms), (head, tail, backward_ms))
        if ms != CLOSED
    )


def directions(roads):
    return {" ".join(arc[:2]) for arc in arcs(roads)}


def stops(passage):
    return passage.access is Access.CLOSED or passage.limit is not None


def turns(roads, vehicle=CAR):
    """The passage of each restricted sequence, by the nodes that it visits."""
    return {
        " ".join([ends(roads, path[0])[0], *(ends(roads, link)[1] for link in path)]): (
            roads.turn_kinds[kind].passage(0, vehicle)
        )
        for path, kind in roads.turn_restrictions
    }


def forbidden(roads, vehicle=CAR):
    return {nodes for nodes, passage in turns(roads, vehicle).items() if stops(passage)}


def kinds(roads):
    return [roads.kinds[kind] for kind in roads.road_kind]


def reachable(roads, start):
    onward = defaultdict(set)
    for tail, head, *_ in arcs(roads):
        onward[tail].add(head)
    seen, frontier = {start}, [start]
    while frontier:
        new = onward[frontier.pop()] - seen
        seen |= new
        frontier += new
    return seen
