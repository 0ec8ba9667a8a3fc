"""The service that joins an engine to a bus."""

from streamroute_services.mqtt.service import running_router
