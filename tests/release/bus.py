"""Talks to a service over MQTT, Kafka and HTTP, spelling out the topics as a user would."""

import asyncio
import contextlib
import json
import socket

import aiohttp
import aiomqtt
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewTopic

from streamroute import BusError, Client
from tests.release.library import in_order

PATIENCE_S = 30
# A service's clock runs on, and these move with it.
_MOVING = {"now", "expires", "uptime_s", "lag_s"}
_MOVING_IN_EVENTS = {"at", "depart", "arrive", "time", "cause"}  # a look by the clock may come first


def free_ports(count):
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def without(fields, value):
    if isinstance(value, dict):
        return {name: without(fields, item) for name, item in value.items() if name not in fields}
    return [without(fields, item) for item in value] if isinstance(value, list) else value


async def converse(client, steps, next_event):
    seen = []
    for action, *arguments in steps:
        async with asyncio.timeout(PATIENCE_S):
            if action == "update":
                seen.append(await client.publish(*arguments))
            elif action == "query":
                seen.append(without(_MOVING, await client.ask(*arguments)))
            else:
                events = [await next_event() for _ in arguments]
                seen.append(without(_MOVING | _MOVING_IN_EVENTS, in_order(events)))
    return seen


@contextlib.asynccontextmanager
async def _subscribed(port, topic):
    async with aiomqtt.Client("127.0.0.1", port) as connection:
        await connection.subscribe(topic, qos=1)
        yield connection


async def _next_message(connection):
    message = await asyncio.wait_for(anext(connection.messages), PATIENCE_S)
    return message.topic.value, json.loads(message.payload)


async def over_mqtt(port, steps):
    async def next_event():
        topic, event = await _next_message(listener)
        assert topic == f"streamroute/events/{event['watch']}"
        return event

    async with (
        _subscribed(port, "streamroute/events/#") as listener,
        Client(f"mqtt://127.0.0.1:{port}") as client,
    ):
        return await converse(client, steps, next_event)


async def mqtt_topics(port, exchanges):
    """Publish each message, and return the first that then comes on another topic."""
    seen = {}
    for topic, message, answer_topic in exchanges:
        async with _subscribed(port, answer_topic) as connection:
            if topic:
                await connection.publish(topic, json.dumps(message), qos=1)
            _, answer = await _next_message(connection)
        # The retained status counts what had happened when it was sent.
        seen[answer_topic] = without(_MOVING, answer) if topic else dict.fromkeys(answer, True)
    return seen


async def client_watch(port, query, update):
    client = Client(f"mqtt://127.0.0.1:{port}")
    async with asyncio.timeout(PATIENCE_S), client, client.watch(query, id="mine", ttl_s=600) as watch:
        await client.publish(*update)
        event = await anext(aiter(watch))
        seen = {name: getattr(watch, name) for name in ("id", "answer", "missed", "has_ended")}
    try:
        await client.ask(query)
    except BusError:
        seen["closed"] = "BusError"
    return without(_MOVING | _MOVING_IN_EVENTS, seen | {"event": event})


async def over_http(port, requests):
    seen = []
    timeout = aiohttp.ClientTimeout(PATIENCE_S)
    async with aiohttp.ClientSession(f"http://127.0.0.1:{port}", timeout=timeout) as session:
        for method, path, body in requests:
            async with session.request(method, path, json=body) as response:
                facts = {"request": f"{method} {path}", "status": response.status}
                if response.status != 404:
                    facts |= {"type": response.content_type, "body": await _essence(path, response)}
                seen.append(facts)
    return seen


async def _essence(path, response):
    if path == "/metrics":
        types = [line.split() for line in (await response.text()).splitlines()]
        return {
            words[2]: words[3] for words in types if words[:2] == ["#", "TYPE"] and "streamroute" in words[2]
        }
    if response.content_type != "application/json":
        return None
    body = await response.json()
    if path == "/openapi.json":
        return {route: dict.fromkeys(methods, True) for route, methods in body["paths"].items()}
    if path == "/asyncapi.json":
        return {channel["address"]: True for channel in body["channels"].values()}
    return without(_MOVING, body) if response.method == "POST" else dict.fromkeys(body, True)


def _address(url):
    return {"bootstrap_servers": url.removeprefix("kafka://")}


@contextlib.asynccontextmanager
async def _admin(url):
    admin = AIOKafkaAdminClient(**_address(url))
    try:
        await admin.start()
        yield admin
    finally:
        await admin.close()


async def kafka_topics(url):
    """Each lasting topic, with the number of its partitions."""
    async with _admin(url) as admin:
        names = [name for name in await admin.list_topics() if name.startswith("streamroute.")]
        topics = await admin.describe_topics(sorted(name for name in names if ".replies." not in name))
    return {topic["topic"]: len(topic["partitions"]) for topic in topics}


async def create_topics(url, topics):
    async with _admin(url) as admin:
        await admin.create_topics([NewTopic(name, partitions, 1) for name, partitions in topics.items()])


@contextlib.asynccontextmanager
async def _reading(url, names):
    topics = await kafka_topics(url)
    options = {"auto_offset_reset": "earliest", "fetch_max_wait_ms": 20}
    async with AIOKafkaConsumer(**_address(url), **options) as consumer:
        consumer.assign([TopicPartition(name, number) for name in names for number in range(topics[name])])
        yield consumer


async def read_records(url, names):
    async with _reading(url, [f"streamroute.{name}" for name in names]) as consumer:
        ends = await consumer.end_offsets(list(consumer.assignment()))
        records = [await consumer.getone() for _ in range(sum(ends.values()))]
    return [
        {
            "topic": record.topic,
            "partition": record.partition,
            "key": record.key and record.key.decode(),
            "headers": [[name, value.decode()] for name, value in record.headers],
            "value": record.value and record.value.decode(),
        }
        for record in sorted(records, key=lambda record: (record.topic, record.partition, record.offset))
    ]


async def write_records(url, records):
    async with AIOKafkaProducer(**_address(url)) as producer:
        for record in records:
            await producer.send_and_wait(
                record["topic"],
                record["value"] and record["value"].encode(),
                key=record["key"] and record["key"].encode(),
                partition=record["partition"],
                headers=[(name, value.encode()) for name, value in record["headers"]],
            )


async def over_kafka(url, steps):
    async def next_event():
        record = await listener.getone()
        event = json.loads(record.value)
        assert record.key.decode() == event["watch"]
        return event

    async with _reading(url, ["streamroute.events"]) as listener, Client(url) as client:
        return await converse(client, steps, next_event)
