"""Reads positions: tables, GPX, GTFS-Realtime and trackers' messages."""

from streamroute_services.feeds.format import Format, gathered, singly
from streamroute_services.feeds.positions import gpx, gtfs_realtime, tables, tracker_files
from streamroute_services.feeds.positions.columns import is_date, names_a_time
from streamroute_services.feeds.positions.fixes import number
from streamroute_services.feeds.positions.trackers import owntracks_fix, traccar_fix

FORMATS = [
    Format("GTFS-Realtime", "positions", gtfs_realtime.recognises, gathered(gtfs_realtime.read)),
    Format("GPX", "positions", gpx.recognises, gpx.read),
    Format("OwnTracks", "positions", tracker_files.is_owntracks, singly(tracker_files.read_owntracks)),
    Format("Traccar JSON", "positions", tracker_files.is_traccar, singly(tracker_files.read_traccar)),
    Format("a table of taxi trips", "positions", tables.holds_trips, gathered(tables.read_trips)),
    Format("a table with lat and lon", "positions", tables.holds_fixes, gathered(tables.read_fixes)),
]
