"""HTTP and the live map. It is a client of the bus, with no routing of its own."""

from streamroute_services.gateway.access import AccessPolicy, is_loopback
from streamroute_services.gateway.server import GatewaySettings, running_gateway
