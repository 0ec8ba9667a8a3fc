"""One importer a map format. Each produces a `RoadMap`."""

from streamroute.network.importers.detect import read_map
from streamroute.network.importers.speeds import top_speeds_kmh
from streamroute.network.importers.urls import download, is_url
