"""What an operator sees of a service: its health and its metrics."""

from streamroute_services.monitoring.listener import answering, answering_from_a_thread, listen
from streamroute_services.monitoring.monitor import Monitor
from streamroute_services.monitoring.routes import operation_routes
