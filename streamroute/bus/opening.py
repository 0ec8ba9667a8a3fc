"""The one place that chooses a kind of broker."""

from contextlib import AbstractAsyncContextManager

from streamroute.bus.interface import Bus, Interests
from streamroute.bus.mqtt import open_mqtt
from streamroute.bus.settings import BusSettings


def open_bus(settings: BusSettings, interests: Interests) -> AbstractAsyncContextManager[Bus]:
    """Entering connects and subscribes, or raises `BusError`. Later outages are ridden out."""
    if settings.is_kafka:
        from streamroute.bus.kafka import open_kafka

        return open_kafka(settings, interests)
    return open_mqtt(settings, interests)
