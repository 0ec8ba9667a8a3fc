"""The customizable contraction hierarchy: order, contraction, customisation and queries."""

from streamroute.cch.balancing import move_twigs
from streamroute.cch.contraction import Hierarchy, contract, dissect, hierarchy_of, with_arcs
from streamroute.cch.customisation import IN, OUT, Metric, customise
from streamroute.cch.query import PathQuery, new_path_query, shortest_path, start_at
from streamroute.cch.sweep import sweep_up
