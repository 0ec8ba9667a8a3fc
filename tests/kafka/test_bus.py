import asyncio
import json

import pytest

from streamroute import BusError, Client, InputError
from streamroute.bus.interface import Interests, Message
from streamroute.bus.kafka.topics import open_topics
from streamroute.bus.opening import open_bus
from streamroute.bus.settings import bus_settings
from streamroute.bus.topics import QUERIES, UPDATES, Topic
from streamroute_services.kafka.cluster import open_cluster
from streamroute_services.kafka.sweeper import Sweeper
from tests.brokers import reserved_port

POSITION = Message(Topic("positions"), b"{}")


async def test_only_wanted_topics_under_the_prefix_are_delivered(kafka_url, prefix):
    settings = bus_settings(kafka_url, prefix=f"{prefix}/north")
    wanted = [
        Message(Topic("positions", "van/7"), b"yes"),
        Message(Topic("events", "trip"), b"yes"),
        Message(QUERIES, b"yes", correlation=b"7"),
    ]
    interests = Interests(topics=(Topic("positions"), Topic("events", "trip")), urgent=(QUERIES,))
    async with open_bus(settings, Interests()) as early:
        await early.publish(POSITION)
    async with (
        open_bus(settings, interests) as bus,
        open_bus(bus_settings(kafka_url, prefix=prefix), Interests()) as other,
    ):
        await other.publish(POSITION)
        await bus.publish(Message(Topic("events", "other"), b"no"))
        for message in wanted:
            await bus.publish(message)
            assert await bus.receive() == message


async def test_nothing_acknowledged_is_lost_or_reordered_when_the_sender_leaves(kafka_url, prefix):
    settings = bus_settings(kafka_url, prefix=prefix)
    sent = [Message(Topic("positions"), b"%900d" % n) for n in range(500)]
    async with open_bus(settings, Interests(topics=UPDATES)) as bus:
        async with open_bus(settings, Interests()) as sender:
            await asyncio.gather(*map(sender.publish, sent))
        assert [await bus.receive() for _ in sent] == sent


async def test_a_long_list_is_split_and_an_oversized_item_fails_alone(kafka_url, prefix):
    items, received = list(range(300_000)), []
    async with open_bus(bus_settings(kafka_url, prefix=prefix), Interests(topics=UPDATES)) as bus:
        with pytest.raises(BusError, match="takes records of 1,000,000"):
            await bus.publish(Message(Topic("weather"), json.dumps([1, "x" * 2**20]).encode()))
        await bus.publish(Message(Topic("weather"), json.dumps(items).encode()))
        while len(received) < len(items):
            received += json.loads((await bus.receive()).payload)
    assert received == items


async def test_reply_topics_go_with_their_clients_or_are_swept(noida_url, prefix):
    settings = bus_settings(noida_url, prefix=prefix)
    dead, living = (Topic("replies", f"client-{digit * 16}") for digit in "01")
    async with open_topics(settings) as topics:
        async with Client(noida_url, prefix=prefix):
            assert len(await topics.private()) == 1
        assert await topics.private() == []
        for topic in dead, living:
            await topics.partitions(topic)
        async with open_cluster(settings, 3600) as log:
            sweeper = Sweeper(log)
            await sweeper.sweep()
            await log.writer.write(living, b"")
            await sweeper.sweep()
        assert await topics.private() == [living]


async def test_a_missing_broker_is_named_and_a_second_one_is_tried(kafka_url, prefix):
    missing = f"kafka://127.0.0.1:{reserved_port()}"
    with pytest.raises(BusError, match=f"cannot connect to {missing}"):
        async with open_bus(bus_settings(missing), Interests()):
            pass
    place, mark, options = kafka_url.partition("?")
    both = f"{place},{missing.removeprefix('kafka://')}{mark}{options}"
    async with open_bus(bus_settings(both, prefix=prefix), Interests(topics=UPDATES)) as bus:
        await bus.publish(POSITION)
        assert await bus.receive() == POSITION


def test_urls():
    settings = bus_settings("kafkas://me:s3cret@one,two:19093?sasl=scram-sha-512")
    assert (settings.address, settings.sasl_mechanism) == ("kafkas://one:9093,two:19093", "SCRAM-SHA-512")
    assert settings.tls and "s3cret" not in repr(settings)


@pytest.mark.parametrize(
    ("url", "options", "cause"),
    [
        ("kafka://me:s3cret@one,", {}, "host or port"),
        ("kafka://me:s3cret@one,two:x", {}, "host or port"),
        ("kafka://me:s3cret@one?version=5", {}, "sasl=plain"),
        ("kafka://me@one", {}, "username and a password"),
        ("kafka://" + ",".join(["one"] * 33), {}, "at most 32"),
        ("kafka://one", {"prefix": f"{'a' * 80}/{'b' * 80}"}, "at most 140"),
        ("kafka://one", {"ca_file": "ca.pem"}, "kafkas://"),
    ],
)
def test_bad_settings_are_explained_without_the_password(url, options, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        bus_settings(url, **options)
    assert "s3cret" not in str(refusal.value)
