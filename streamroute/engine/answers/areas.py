"""The ground that some stretches of road stand for: all that is near them, and nearer than to other roads."""

import numpy as np

from streamroute.arrays import Flags, Floats
from streamroute.earth import metres_per_degree
from streamroute.index import Network
from streamroute.kernel import kernel
from streamroute.network import Shapes
from streamroute.spatial import roads_in_box
from streamroute.zones import Cover, Polygonal, whole

_CELLS_ACROSS = 400
_BESIDE_M = 200.0
_BESIDE_CELLS = 2


@kernel
def _draw(shapes: Shapes, cover: Cover, corner: Floats, cell: Floats, picture: Flags) -> None:
    for index, road in enumerate(cover.road):
        for point in range(shapes.first_point[road], shapes.first_point[road + 1] - 1):
            before, after = shapes.fraction[point], shapes.fraction[point + 1]
            start, end = max(before, cover.start[index]), min(after, cover.end[index])
            x = (shapes.points[point, 0] - corner[0]) / cell[0]
            y = (shapes.points[point, 1] - corner[1]) / cell[1]
            east = (shapes.points[point + 1, 0] - shapes.points[point, 0]) / cell[0]
            north = (shapes.points[point + 1, 1] - shapes.points[point, 1]) / cell[1]
            span = max(after - before, 1e-12)
            samples = int(2 * max(abs(east), abs(north)) * (end - start) / span) + 1 if start <= end else -1
            for sample in range(samples + 1):
                share = (start - before + (end - start) * sample / samples) / span
                column, row = x + share * east, y + share * north
                if 0 <= row < picture.shape[0] and 0 <= column < picture.shape[1]:
                    picture[int(row), int(column)] = True


def area_of(network: Network, cover: Cover) -> Polygonal:
    import shapely
    from scipy.ndimage import distance_transform_edt

    if not len(cover.road):
        return shapely.MultiPolygon()
    boxes = network.tree.box[network.entry_count + cover.road]
    low, high = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
    metres = metres_per_degree((low[1] + high[1]) / 2) if network.geographic else np.ones(2)
    cell_m = (((high - low) * metres).max() + 2 * _BESIDE_M) / _CELLS_ACROSS
    beside = max(_BESIDE_M / cell_m, _BESIDE_CELLS)
    cell = cell_m / metres
    corner = low - (beside + 1) * cell
    columns, rows = ((high - low) / cell + 2 * beside + 3).astype(int)

    is_reached, is_road = np.zeros((2, rows, columns), bool)
    _draw(network.shapes, cover, corner, cell, is_reached)
    roads = roads_in_box(network.tree, (*corner, *(corner + cell * (columns, rows))))
    is_open = network.roads.link_duration.reshape(-1, 2)[roads].max(axis=1) >= 0
    _draw(network.shapes, whole(roads[is_open]), corner, cell, is_road)
    distance, nearest = distance_transform_edt(~(is_road | is_reached), return_indices=True)
    is_inside = is_reached[nearest[0], nearest[1]] & (distance <= beside)

    row, column = np.nonzero(np.diff(is_inside, axis=1, prepend=False, append=False))
    runs = shapely.box(column[::2], row[::2], column[1::2], row[::2] + 1)
    outline = shapely.union_all(runs).simplify(0.75)
    return shapely.transform(outline, lambda points: corner + points * cell)
