"""Hypercube labels, which give road distances without a search."""

from streamroute.labels.cuts import CELL, Cuts, find_cuts
from streamroute.labels.roads import NO_LABEL, RoadLabels, format_label, label_roads
from streamroute.labels.separator import Labels, distance, new_labels
