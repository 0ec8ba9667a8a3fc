"""Trackers and routers that share their work through Kafka."""

from streamroute_services.kafka.service import running_roles
