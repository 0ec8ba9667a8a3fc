"""Containers: for each arc, a region around the places that a fastest route reaches through it."""

from streamroute.index.containers.build import build_containers, check_line_count, check_size
from streamroute.index.containers.regions import Containers, contains
