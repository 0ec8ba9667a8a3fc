"""The R*-tree over the roads."""

from streamroute.spatial.ranges import crossings, points_at, roads_in_box
from streamroute.spatial.rtree import CANDIDATE, RoadFilter, Tree, nearest_roads, passes, summarise
from streamroute.spatial.rtree_insert import grow, new_growth
