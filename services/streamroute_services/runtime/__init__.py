"""What a service does on either bus: queries, freshness, replies, the watch loop and health.

A bus supplies one subclass each of `Service`, `Responder` and `WatchLoop`.
"""

from streamroute_services.runtime.lag import LostHazards
from streamroute_services.runtime.queries import IncomingQuery, Responder
from streamroute_services.runtime.service import Service, UpdateCounts, cancel_all
from streamroute_services.runtime.storing import refused_places, to_json
from streamroute_services.runtime.threads import Pool, Threads, open_threads
from streamroute_services.runtime.watches import WatchLoop
