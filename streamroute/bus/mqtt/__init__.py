"""The bus on MQTT."""

from streamroute.bus.mqtt.bus import MqttBus, open_mqtt
from streamroute.bus.mqtt.link import Link
from streamroute.bus.mqtt.redelivery import wait_for_redelivery
