"""Reads closures as authorities publish them: WZDx, DATEX II, Open511 and plain tables."""

from streamroute_services.feeds.closures import datex, open511, table, wzdx
from streamroute_services.feeds.closures.events import ID_PREFIX, event_of
from streamroute_services.feeds.closures.table import says_more_than_speeds
from streamroute_services.feeds.format import Format

FORMATS = [
    Format("WZDx", "roads", wzdx.recognises, wzdx.read),
    Format("DATEX II", "roads", datex.recognises, datex.read),
    Format("Open511", "roads", open511.recognises, open511.read),
]
TABLE = Format("a table of closures", "roads", table.recognises, table.read)
