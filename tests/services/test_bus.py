import asyncio
import contextlib
import json
import logging
import statistics
import time

import pytest

from streamroute import BusError, InputError
from streamroute.bus.interface import Interests, Message
from streamroute.bus.mqtt import overtaking
from streamroute.bus.mqtt.connection import Connection
from streamroute.bus.opening import open_bus
from streamroute.bus.settings import bus_settings
from streamroute.bus.topics import QUERIES, UPDATES, Topic
from streamroute_services.broker import embedded_broker
from tests.brokers import login_settings, program, reserved_port, tls_settings
from tests.services.messages import outsider

POSITION = Message(Topic("positions"), b"{}")
ROUTER = Interests(topics=UPDATES, urgent=(QUERIES,))


async def echo(url, **options):
    async with open_bus(bus_settings(url, **options), ROUTER) as bus:
        await bus.publish(POSITION)
        return await bus.receive()


async def test_only_wanted_topics_under_the_prefix_are_delivered(bus_url):
    async with (
        open_bus(bus_settings(bus_url, prefix="acme/north"), ROUTER) as bus,
        outsider(bus_url) as other,
    ):
        for topic in "streamroute/positions", "acme/north/positionsx", "acme/north/queries/x":
            await other.publish(topic, b"no", 1)
        await other.publish("acme/north/positions/van/7", b"yes", 1)
        assert await bus.receive() == Message(Topic("positions", "van/7"), b"yes")


async def test_urgent_messages_come_once_each_and_in_order(bus_url, monkeypatch):
    monkeypatch.setattr(overtaking, "PATIENCE_S", 60)
    sent = [Message(QUERIES, b"same") if n % 2 else Message(Topic("weather"), b"%d" % n) for n in range(101)]
    settings = bus_settings(bus_url)
    async with open_bus(settings, ROUTER) as bus, open_bus(settings, Interests()) as sender:
        await asyncio.gather(*map(sender.publish, sent))
        assert [await bus.receive() for _ in sent] == sent


async def test_an_express_copy_overtakes_a_late_twin_which_is_then_dropped(monkeypatch):
    monkeypatch.setattr(overtaking, "PATIENCE_S", 0.01)
    delivered, query = [], Message(QUERIES, b"q")
    lanes = overtaking.Overtaking(delivered.append)
    lanes.came_express(query)
    assert delivered == []
    await asyncio.sleep(0.05)
    assert delivered == [query]
    lanes.came_in_order(query)
    assert delivered == [query]


async def test_a_lost_twin_does_not_delay_repeats_of_a_query(monkeypatch):
    monkeypatch.setattr(overtaking, "PATIENCE_S", 0.01)
    delivered, query = [], Message(QUERIES, b"q")
    lanes = overtaking.Overtaking(delivered.append)
    lanes.came_express(query)
    await asyncio.sleep(0.05)
    lanes.came_express(query)
    lanes.came_in_order(query)
    assert len(delivered) == 2


async def test_a_large_message_arrives_whole(bus_url):
    message = Message(Topic("weather"), json.dumps(list(range(500_000))).encode())
    async with open_bus(bus_settings(bus_url), ROUTER) as bus:
        await bus.publish(message)
        assert await bus.receive() == message


async def test_nothing_acknowledged_is_lost_when_the_sender_leaves_at_once(bus_url):
    settings, sent = bus_settings(bus_url), [Message(Topic("positions"), b"%d" % n) for n in range(500)]
    async with open_bus(settings, ROUTER) as bus:
        async with open_bus(settings, Interests()) as sender:
            await asyncio.gather(*map(sender.publish, sent))
        async with asyncio.timeout(20):
            assert [await bus.receive() for _ in sent] == sent


async def test_a_round_trip_waits_for_no_delayed_tcp_acknowledgement(bus_url):
    times = []
    async with open_bus(bus_settings(bus_url), Interests(topics=UPDATES)) as bus:
        for _ in range(40):
            started = time.monotonic()
            await bus.publish(POSITION)
            await bus.receive()
            times.append(time.monotonic() - started)
    assert statistics.median(times) < 0.035


async def test_a_publish_during_an_outage_arrives_after_the_restart(mosquitto):
    async with open_bus(bus_settings(mosquitto.url), Interests(topics=UPDATES)) as bus:
        for _ in range(2):
            mosquitto.kill()
            sending = asyncio.create_task(bus.publish(POSITION))
            await asyncio.sleep(0.2)
            assert not sending.done()
            mosquitto.start()
            assert await sending
            assert await bus.receive() == POSITION


async def test_mqtt_5_is_preferred_and_3_1_1_is_the_fallback(mosquitto, embedded_url):
    message = Message(Topic("positions"), b"{}", correlation=b"only MQTT 5 carries this")
    for url, expected in (mosquitto.url, message), (embedded_url, POSITION):
        async with open_bus(bus_settings(url), ROUTER) as bus:
            await bus.publish(message)
            assert await bus.receive() == expected
    with pytest.raises(BusError, match="unsupported protocol version"):
        await echo(f"{embedded_url}?version=5")


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_password_login(start_mosquitto, tmp_path, caplog, version):
    caplog.set_level(logging.DEBUG)
    port = start_mosquitto(*login_settings(tmp_path, "fleet", "s3cret/@")).port
    place = f"127.0.0.1:{port}?version={version}"
    assert await echo(f"mqtt://fleet:s3cret%2F%40@{place}") == POSITION
    assert await echo(f"mqtt://{place}", username="fleet", password="s3cret/@") == POSITION
    with pytest.raises(BusError, match="not authorized") as refusal:
        await echo(f"mqtt://fleet:s3cret-typo@{place}")
    assert "s3cret" not in f"{refusal.value} {caplog.text} {bus_settings(f'mqtt://fleet:s3cret@{place}')}"


async def test_tls_checks_the_brokers_certificate_and_name(start_mosquitto, certificates):
    port, ca_file = start_mosquitto(*tls_settings(certificates)).port, certificates / "ca.pem"
    assert await echo(f"mqtts://127.0.0.1:{port}", ca_file=ca_file) == POSITION
    with pytest.raises(BusError, match="certificate verify failed"):
        await echo(f"mqtts://127.0.0.1:{port}")
    with pytest.raises(BusError, match="mismatch"):
        await echo(f"mqtts://localhost:{port}", ca_file=ca_file)
    with pytest.raises(BusError, match="need mqtts://"):
        await echo(f"mqtt://127.0.0.1:{port}")


async def test_client_certificates(start_mosquitto, certificates):
    url = f"mqtts://127.0.0.1:{start_mosquitto(*tls_settings(certificates), 'require_certificate true').port}"
    trust = {"ca_file": certificates / "ca.pem"}
    identity = {"cert_file": certificates / "client.pem", "key_file": certificates / "client.key"}
    assert await echo(url, **trust, **identity) == POSITION
    with pytest.raises(BusError, match="certificate"):
        await echo(url, **trust)
    with pytest.raises(InputError, match="matching key"):
        bus_settings(url, **identity | {"key_file": certificates / "server.key"})
    with pytest.raises(InputError, match="PEM"):
        bus_settings(url, ca_file=certificates / "ca.key")


async def test_a_publish_that_the_broker_refuses_is_an_error(start_mosquitto, tmp_path):
    (tmp_path / "acl").write_text("topic read streamroute/#\n")
    with pytest.raises(BusError, match="refused a message to streamroute/positions: not authorized"):
        await echo(start_mosquitto(f"acl_file {tmp_path / 'acl'}").url)


@pytest.mark.parametrize(
    ("version", "cause"), [("5", "packets of 1,000"), ("3.1.1", "closed the connection")]
)
async def test_a_message_too_large_for_the_broker_fails_alone(start_mosquitto, version, cause):
    url = f"{start_mosquitto('max_packet_size 1000').url}?version={version}"
    async with open_bus(bus_settings(url), Interests(topics=UPDATES)) as bus:
        with pytest.raises(BusError, match=cause):
            await bus.publish(Message(Topic("weather"), bytes(2000)))
        await bus.publish(POSITION)
        assert await bus.receive() == POSITION


async def test_a_message_is_acknowledged_only_after_those_before_it(mosquitto):
    settings, lasting = bus_settings(mosquitto.url), Interests(topics=UPDATES, session="ordered")
    sent = [Message(Topic("positions"), b"%d" % n) for n in range(4)]
    async with open_bus(settings, lasting) as bus:
        await asyncio.gather(*map(bus.publish, sent))
        received = [await bus.receive() for _ in sent]
        for n in 3, 2, 0:
            received[n].settle()
        await bus.publish(POSITION)
    async with open_bus(settings, lasting) as bus:
        assert [await bus.receive() for _ in sent] == [*sent[1:], POSITION]


async def test_a_retained_message_reaches_only_its_own_subscribers(bus_url):
    async with outsider(bus_url, "status") as first:
        await first.publish("status", b"kept", 1, retain=True)
        await anext(first.messages)
        async with outsider(bus_url, "events") as second:
            await first.publish("events", b"wanted", 1)
            assert (await anext(second.messages)).payload == b"wanted"


async def test_a_missing_broker_is_named():
    url = f"mqtt://127.0.0.1:{reserved_port()}"
    with pytest.raises(BusError, match=f"cannot connect to {url}.*refused"):
        await echo(url)


async def test_the_embedded_broker_refuses_a_taken_port(mosquitto):
    with pytest.raises(BusError, match=f"port {mosquitto.port} is taken"):
        async with embedded_broker(mosquitto.port):
            pass


@pytest.mark.parametrize(
    ("url", "options", "cause"),
    [
        ("http://me:s3cret@host", {}, "must start with mqtt://"),
        ("me:s3cret@host:1883", {}, "must start with mqtt://"),
        ("mqtt://me:s3cret@", {}, "host or port"),
        ("mqtt://me:s3cret@a..b", {}, "host or port"),
        ("mqtt://me:s3cret@host:99999", {}, "host or port"),
        ("mqtt://me:s3cret/x@host", {}, "host or port"),
        ("mqtt://me:12/s3cret@host", {}, "percent-encode"),
        ("mqtt://host?version=4", {}, "version=5"),
        ("mqtt://host", {"password": "s3cret"}, "needs a username"),
        ("mqtt://host", {"username": "me", "password": "s3cret" * 2000}, "at most"),
        ("mqtt://host", {"prefix": "a/#"}, "prefix"),
        ("mqtt://host", {"prefix": ""}, "prefix"),
        ("mqtt://host", {"ca_file": "ca.pem"}, "need an mqtts://"),
        ("mqtts://host", {"ca_file": "absent.pem"}, "absent.pem: no such"),
    ],
)
def test_bad_settings_are_explained_without_the_password(url, options, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        bus_settings(url, **options)
    assert "s3cret" not in str(refusal.value)


def test_default_ports_and_ipv6():
    assert bus_settings("mqtt://me:pw@host/").address == "mqtt://host:1883"
    assert bus_settings("mqtts://[::1]").address == "mqtts://[::1]:8883"


async def test_the_embedded_broker_passes_on_a_burst_from_mosquitto_pub(embedded_url):
    settings, lines = bus_settings(embedded_url), [b"%d" % n for n in range(500)]
    async with open_bus(settings, Interests(topics=UPDATES)) as bus, asyncio.timeout(20):
        options = f"-h 127.0.0.1 -p {settings.port} -t streamroute/positions -l"
        sender = await asyncio.create_subprocess_exec(
            program("mosquitto_pub"), *options.split(), stdin=asyncio.subprocess.PIPE
        )
        await sender.communicate(b"\n".join(lines) + b"\n")
        assert [(await bus.receive()).payload for _ in lines] == lines


async def test_closing_ends_a_reconnection_that_swallows_its_cancellation(mosquitto, monkeypatch):
    is_shaking_hands, handshake = asyncio.Event(), Connection.open

    async def swallowing(connection, filters):
        await handshake(connection, filters)
        is_shaking_hands.set()
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.Event().wait()

    async with asyncio.timeout(15), open_bus(bus_settings(mosquitto.url), Interests()) as bus:
        monkeypatch.setattr(Connection, "open", swallowing)
        mosquitto.kill()
        mosquitto.start()
        await is_shaking_hands.wait()
    assert not bus.is_connected
