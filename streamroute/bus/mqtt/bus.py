"""The bus on MQTT 3.1.1 or 5, at QoS 1."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager

import aiomqtt
from paho.mqtt.client import MQTTMessage

from streamroute.bus.interface import Interests, Message
from streamroute.bus.mqtt.link import Link
from streamroute.bus.mqtt.overtaking import Overtaking
from streamroute.bus.settings import BusSettings, are_plain_levels
from streamroute.bus.topics import Topic, replies


@asynccontextmanager
async def open_mqtt(settings: BusSettings, interests: Interests) -> AsyncIterator["MqttBus"]:
    bus = MqttBus(settings, interests)
    async with AsyncExitStack() as stack:
        versions = settings.versions
        for link in bus.links:
            # All speak one version, or the two copies of a query would not look alike.
            versions = (await link.open(versions),)
            stack.push_async_callback(link.close)
        yield bus


class MqttBus:
    def __init__(self, settings: BusSettings, interests: Interests) -> None:
        self._root = f"{settings.prefix}/"
        self._interests = interests
        self._inbox: asyncio.Queue[Message] = asyncio.Queue()
        self._overtaking = Overtaking(self._inbox.put_nowait)

        urgent = [self._spell(topic) for topic in interests.urgent]
        everything = [f"{self._spell(topic)}/#" for topic in interests.topics] + urgent
        last = interests.last_will
        will = aiomqtt.Will(self._spell(last.topic), last.payload, 1, last.retained) if last else None
        # The last link publishes: on an express one, no acknowledgement waits behind a backlog.
        self.links = [
            Link(settings, everything, self._came_in_order, None if urgent else will, interests.session)
        ]
        if urgent:
            self.links.append(Link(settings, urgent, self._came_express, will))

    @property
    def is_connected(self) -> bool:
        return all(link.is_connected for link in self.links)

    @property
    def has_resumed(self) -> bool:
        """Whether the broker still had the session."""
        return self.links[0].has_resumed

    async def publish(self, message: Message) -> bool:
        return await self.links[-1].send(
            self._spell(message.topic),
            message.payload,
            retain=message.retained,
            correlation=message.correlation,
        )

    async def receive(self) -> Message:
        return await self._inbox.get()

    def _came_in_order(self, packet: MQTTMessage, acknowledge: Callable[[], None] | None) -> None:
        message = self._read(packet, acknowledge)
        if message and message.topic in self._interests.urgent:
            self._overtaking.came_in_order(message)
        # amqtt also sends retained messages that only others have subscribed to.
        elif message and any(_covers(wanted, message.topic) for wanted in self._interests.topics):
            self._inbox.put_nowait(message)
        elif acknowledge:
            acknowledge()

    def _came_express(self, packet: MQTTMessage, acknowledge: Callable[[], None] | None) -> None:
        if (message := self._read(packet, acknowledge)) and message.topic in self._interests.urgent:
            self._overtaking.came_express(message)

    def _spell(self, topic: Topic) -> str:
        return self._root + (f"{topic.name}/{topic.subtopic}" if topic.subtopic else topic.name)

    def _read(self, packet: MQTTMessage, acknowledge: Callable[[], None] | None) -> Message | None:
        if not packet.topic.startswith(self._root):
            return None
        name, _, subtopic = packet.topic.removeprefix(self._root).partition("/")
        wanted: str | None = getattr(packet.properties, "ResponseTopic", None)
        response_topic = self._under_replies(wanted) if wanted else None
        return Message(
            Topic(name, subtopic),
            bytes(packet.payload),
            retained=bool(packet.retain),
            correlation=getattr(packet.properties, "CorrelationData", None),
            response_topic=response_topic,
            refused_response_topic=None if response_topic else wanted,
            acknowledge=acknowledge,
        )

    def _under_replies(self, spelt: str) -> Topic | None:
        before, found, name = spelt.partition(f"{self._root}replies/")
        return replies(name) if found and not before and are_plain_levels(name) else None


def _covers(wanted: Topic, topic: Topic) -> bool:
    return wanted.name == topic.name and wanted.subtopic in ("", topic.subtopic.partition("/")[0])
