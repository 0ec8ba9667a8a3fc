"""Reads closures as authorities publish them: WZDx, DATEX II, Open511 and plain tables."""

from streamroute_services.feeds.closures import datex, open511, table, wzdx
from streamroute_services.feeds.closures.events import ID_PREFIX, event_of, reader
from streamroute_services.feeds.closures.table import says_more_than_speeds
from streamroute_services.feeds.format import Format

FORMATS = [
    Format("WZDx", "roads", wzdx.recognises, reader(wzdx.entries)),
    Format("DATEX II", "roads", datex.recognises, reader(datex.entries)),
    Format("Open511", "roads", open511.recognises, reader(open511.entries)),
]
TABLE = Format("a table of closures", "roads", table.recognises, reader(table.entries))
