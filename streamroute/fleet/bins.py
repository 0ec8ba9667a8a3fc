"""The bin of a label. Each bin is a run of labels, and all have about as many roads.

A label's leading bits would not do: many cuts only part an island or a suburb from all the rest.
"""

import numpy as np

from streamroute.arrays import Ints
from streamroute.index import ALL_BINS, BIN_WORDS, as_set
from streamroute.labels import NO_LABEL

_BINS = 64 * BIN_WORDS


class Bins:
    def __init__(self, road_labels: Ints) -> None:
        self._last_labels = np.sort(road_labels)[np.arange(1, _BINS) * len(road_labels) // _BINS]
        self.road_bin = self._last_labels.searchsorted(road_labels).astype(np.int32)

    def of_roads(self, roads: Ints) -> Ints:
        return as_set(self.road_bin[roads])

    def of_labels(self, labels: Ints) -> Ints:
        """What has no label could matter anywhere."""
        return ALL_BINS if NO_LABEL in labels else as_set(self._last_labels.searchsorted(labels))
