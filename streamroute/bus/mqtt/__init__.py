"""The bus on MQTT."""

from streamroute.bus.mqtt.bus import open_mqtt
from streamroute.bus.mqtt.link import Link
