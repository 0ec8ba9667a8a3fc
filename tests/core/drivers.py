"""A small town, and vehicles that drive through it at a known pace."""

from itertools import pairwise

import numpy as np

from streamroute import build_network

MONDAY = 1_767_571_200
HOUR = 3600
DAY = 24 * HOUR
SIDE = 12
BLOCK_M = 300
BLOCK_S = 30
NOISE_M = 4


def build_town(folder, *, block_s=BLOCK_S, is_rebuilt=False):
    """A grid. Rebuilt, it has other ids in another order, and a new junction halfway along each road."""
    step = 0.5 if is_rebuilt else 1
    axis = np.arange(0, SIDE - 1 + step, step).tolist()
    cells = [(x, y) for x in axis for y in axis if x % 1 == 0 or y % 1 == 0][:: -1 if is_rebuilt else 1]
    name = {cell: f"n{index}" for index, cell in enumerate(cells)}
    edges = [
        f"{name[x, y]},{name[other]},{block_s * step},{BLOCK_M * step},no"
        for x, y in cells
        for other in ((x + step, y), (x, y + step))
        if other in name
    ]
    folder.mkdir()
    nodes = [f"{name[x, y]},{BLOCK_M * x},{BLOCK_M * y}" for x, y in cells]
    (folder / "nodes.csv").write_text("\n".join(["id,x,y", *nodes]))
    (folder / "edges.csv").write_text("\n".join(["from,to,duration_s,length_m,oneway", *edges]))
    build_network(folder, folder / "town.net")
    return folder / "town.net"


def street(y, first=0, last=SIDE - 1):
    return [(x, y) for x in range(first, last + 1)]


def drive(name, start, corners, pace=1.0, *, stands=None, every_s=10):
    """`pace` is one number or one for each block. `stands` gives the seconds stood at points on the way."""
    points = [corners[0]]
    seconds = [0.0]
    for (here, there), block_pace in zip(
        pairwise(corners), np.broadcast_to(pace, len(corners) - 1), strict=True
    ):
        for point in map(tuple, np.linspace(here, there, 11)[1:].round(1).tolist()):
            points += [point, point]
            seconds += [BLOCK_S * block_pace / 10, (stands or {}).get(point, 0)]
    clock = np.cumsum(seconds)
    moments = np.arange(0, clock[-1], every_s)
    xy = np.column_stack([np.interp(moments, clock, axis) for axis in np.transpose(points)]) * BLOCK_M
    xy += np.random.default_rng([int(start), *name.encode()]).normal(0, NOISE_M, xy.shape)
    return [
        {"id": name, "time": start + moment, "x": x, "y": y}
        for moment, (x, y) in zip(moments.tolist(), xy.tolist(), strict=True)
    ]


def traffic(start, corners, pace=1.0, *, count=12, apart_s=60, name="car", **options):
    fixes = [
        fix
        for number in range(count)
        for fix in drive(f"{name}-{number}", start + apart_s * number, corners, pace, **options)
    ]
    return in_order(fixes)


def in_order(*lists):
    return sorted((fix for fixes in lists for fix in fixes), key=lambda fix: fix["time"])


def trip(start, end, **fields):
    places = [{"x": BLOCK_M * x, "y": BLOCK_M * y} for x, y in (start, end)]
    return {"id": "trip", "type": "route", "from": places[0], "to": places[1], **fields}
