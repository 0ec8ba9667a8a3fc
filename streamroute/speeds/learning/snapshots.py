"""The evidence as bytes. Links are stored with their places, so that another map can find them."""

import io
import zipfile
import zlib
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints, Records
from streamroute.errors import InputError
from streamroute.heap import new_heap
from streamroute.index import Network
from streamroute.kernel import kernel
from streamroute.network import Roads, Shapes
from streamroute.spatial import CANDIDATE, Tree, nearest_roads, points_at
from streamroute.speeds.learning.evidence import MAPPED, ROW, TAKEN, TOTALS, weights
from streamroute.speeds.learning.groups import CLASSES

_VERSION = 1
_ALONG = 0.25, 0.75  # two places, so that both halves of a road that is split find it
_SAME_ROAD_M = 15.0
_SAME_WAY = 0.8  # the least cosine between the old direction and the new
_ROADS_NEAR = 4

MARK = np.dtype([("key", "<u8"), ("time", "<i8")])
"""How far a vehicle's fixes have been learned."""
_ABOUT = np.dtype([("version", "<i8"), ("time", "<i8"), ("geographic", "?"), ("network", "S128")])
_SITE = np.dtype(
    [
        ("xy", "<f4", (len(_ALONG), 2)),
        ("heading", "<f4", len(_ALONG)),
        ("length", "<i4"),
        ("duration", "<i4"),
        ("class", "u1"),
    ]
)
_ARRAYS = {"about": _ABOUT, "totals": TOTALS, "rows": ROW, "sites": _SITE, "marks": MARK}


class Snapshot(NamedTuple):
    time_ms: int
    totals: Records
    rows: Records
    marks: Records


def encode_snapshot(snapshot: Snapshot, network: Network, link_class: Ints) -> bytes:
    about = np.array([(_VERSION, snapshot.time_ms, network.geographic, network.fingerprint)], _ABOUT)
    sites = _sites(network, snapshot.rows["link"], link_class)
    arrays = about, snapshot.totals, snapshot.rows, sites, snapshot.marks
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in zip(_ARRAYS, arrays, strict=True):
            with archive.open(name, "w") as member:
                member.write(array.tobytes())
    return file.getvalue()


def decode_snapshot(payload: bytes, network: Network, link_class: Ints) -> Snapshot:
    """For this network, whichever it was made on."""
    try:
        with zipfile.ZipFile(io.BytesIO(payload)) as archive:
            version = int.from_bytes(archive.read("about")[:8], "little")
            if version != _VERSION:
                raise InputError(
                    f"the learned speeds have format version {version}, and this streamroute reads {_VERSION}"
                )
            about, totals, rows, sites, marks = (
                np.frombuffer(bytearray(archive.read(name)), dtype) for name, dtype in _ARRAYS.items()
            )
        if not len(about) == len(totals) == 1 or len(rows) != len(sites):
            raise ValueError("its tables differ in length")
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError) as error:
        raise InputError(f"the learned speeds are damaged: {error}") from None
    if about["network"][0] != network.fingerprint.encode():
        count = len(rows) if about["geographic"][0] == network.geographic else 0
        rows = _moved(totals[0], rows[:count], sites[:count], network, link_class)
    elif not ((rows["link"] >= 0) & (rows["link"] < len(link_class))).all():
        raise InputError("the learned speeds are damaged: they name a link that the network lacks")
    return Snapshot(int(about["time"][0]), totals, rows, marks)


def _points(network: Network, links: Ints, along: float) -> Floats:
    points = np.empty((len(links), 2))
    points_at(network.shapes, (links >> 1).astype(np.int64), np.where(links & 1, 1 - along, along), points)
    return points


def _sites(network: Network, links: Ints, link_class: Ints) -> Records:
    sites = np.empty(len(links), _SITE)
    sites["class"] = link_class[links]
    sites["length"] = network.roads.length[links >> 1]
    sites["duration"] = network.roads.link_duration[links]
    for index, along in enumerate(_ALONG):
        here = _points(network, links, along)
        east, north = (_points(network, links, along + 1e-3) - here).T
        sites["xy"][:, index] = here
        sites["heading"][:, index] = np.arctan2(
            east * np.cos(np.radians(here[:, 1])) if network.geographic else east, north
        )
    return sites


@kernel
def _find_links(
    tree: Tree, shapes: Shapes, roads: Roads, places: Floats, heap: Ints, near: Records, links: Ints
) -> None:
    """For each row of (x, y, heading), the nearest open link that runs that way, or -1."""
    for index, place in enumerate(places):
        links[index] = -1
        for road in near[: nearest_roads(tree, shapes, place[0], place[1], _SAME_ROAD_M, heap, near, None)]:
            agreement = np.sin(place[2]) * road["east"] + np.cos(place[2]) * road["north"]
            link = 2 * road["road"] + (agreement < 0)
            is_aligned = abs(agreement) >= _SAME_WAY * np.hypot(road["east"], road["north"])
            if is_aligned and roads.link_duration[link] > 0:
                links[index] = link
                break


def _moved(totals: Records, rows: Records, sites: Records, network: Network, link_class: Ints) -> Records:
    """The rows of this network's links. The speeds that were seen stay, even if the map's have changed."""
    places = np.column_stack([sites["xy"].reshape(-1, 2), sites["heading"].ravel()]).astype(np.float64)
    links = np.empty(len(places), np.int64)
    work = new_heap(network.entry_count + network.road_count), np.empty(_ROADS_NEAR + 1, CANDIDATE)
    _find_links(network.tree, network.shapes, network.roads, places, *work, links)
    source = np.arange(len(links)) // len(_ALONG)
    found = np.flatnonzero(links >= 0)
    found = found[np.argsort(-weights(rows)[source[found]], kind="stable")]
    links, first = np.unique(links[found], return_index=True)
    sites = sites[source[found[first]]]
    rows = rows[source[found[first]]]
    rows["link"] = links

    longer = network.roads.length[links >> 1].clip(1) / sites["length"].clip(1)
    slower = network.roads.link_duration[links] / sites["duration"].clip(1) / longer
    # A class's sums go where its links have gone, since a class may be told by the map's speed.
    moved = np.full((2, CLASSES, CLASSES), 1e-6 * np.eye(CLASSES))
    for sum_index, weight in (TAKEN, weights(rows)), (MAPPED, weights(rows) * slower):
        np.add.at(moved[sum_index], (sites["class"] % CLASSES, link_class[links]), weight)
    moved /= moved[TAKEN].sum(axis=1)[:, None]
    totals["hours"] = np.einsum("son,ohs->nhs", moved, totals["hours"])
    totals["classes"] = totals["hours"].sum(axis=1)
    totals["network"] = totals["classes"].sum(axis=0)
    totals["recent"] = 0
    for field in "typical", "recent", "latest":
        sums = rows[field].T
        sums[TAKEN] *= longer
        sums[MAPPED] *= longer * slower
    return rows
