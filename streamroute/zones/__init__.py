"""Areas and closures, and the stretches of road that they cover."""

from streamroute.zones.barriers import ALWAYS, BEING_THERE, Barrier, Barriers, in_force, join, to_rows
from streamroute.zones.covers import Cover, cover, joined, whole
from streamroute.zones.ledger import Contents, Withdrawals, issue_of
from streamroute.zones.outlines import fit, to_lines
from streamroute.zones.overlay import Overlay, still_laying, union
from streamroute.zones.road_changes import RoadChange, RoadChanges, barriers_among
from streamroute.zones.schedules import closed_links, days_around, scheduled
from streamroute.zones.selection import CarriedUpdate, Selection, Selector
from streamroute.zones.shapes import Disc, Polygonal, to_area, to_shapes
from streamroute.zones.zone import Zone
from streamroute.zones.zones import Zones
