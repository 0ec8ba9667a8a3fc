"""Via-paths: alternatives, and the k shortest paths (Smock and Wilson, 2021)."""

from streamroute.routing.alternatives import choices
from streamroute.routing.alternatives.any_graph import ViaPath, via_paths
from streamroute.routing.alternatives.chains import diversity
