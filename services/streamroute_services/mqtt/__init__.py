"""The service on MQTT: one process, which bounds its own queues and keeps its state in SQLite."""

from streamroute_services.mqtt.service import running_router
