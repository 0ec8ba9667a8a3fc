"""TLS, logins and outages. These always run on a stand-in, since they need a gate in front of it."""

import asyncio
import logging
import ssl

import pytest

from streamroute import BusError, Client
from streamroute.bus.interface import Interests, Message
from streamroute.bus.opening import open_bus
from streamroute.bus.settings import bus_settings
from streamroute.bus.topics import Topic
from streamroute.engine import ServiceEngine
from streamroute_services.kafka.service import running_roles
from tests.kafka.gate import Gate
from tests.kafka.test_roles import CLOSURE, FREE, ROUTE, vans, vehicles
from tests.services.messages import duration

ZONE = Message(Topic("zones"), b"{}")


async def echo(url, **options):
    async with open_bus(bus_settings(url, **options), Interests(topics=(ZONE.topic,))) as bus:
        await bus.publish(ZONE)
        return await bus.receive()


def server_tls(certificates):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificates / "server.pem", certificates / "server.key")
    return context


@pytest.mark.parametrize("mechanism", ["plain", "scram-sha-256", "scram-sha-512"])
async def test_logins_over_tls(behind, certificates, caplog, mechanism):
    caplog.set_level(logging.DEBUG)
    trust = {"ca_file": certificates / "ca.pem"}
    async with Gate(behind, tls=server_tls(certificates), login=(b"fleet", b"s3cret/@")) as gate:
        place = f"127.0.0.1:{gate.port}?sasl={mechanism}"
        assert await echo(f"kafkas://fleet:s3cret%2F%40@{place}", **trust) == ZONE
        with pytest.raises(BusError, match="login") as refusal:
            await echo(f"kafkas://{place}", username="fleet", password="s3cret-typo", **trust)
    assert gate.mechanisms == {mechanism.upper()}
    assert "s3cret" not in f"{refusal.value} {caplog.text}"


async def test_tls_checks_both_certificates(behind, certificates):
    tls, trust = server_tls(certificates), {"ca_file": certificates / "ca.pem"}
    tls.load_verify_locations(trust["ca_file"])
    tls.verify_mode = ssl.CERT_REQUIRED
    identity = {"cert_file": certificates / "client.pem", "key_file": certificates / "client.key"}
    async with Gate(behind, tls=tls) as gate:
        assert await echo(f"kafkas://127.0.0.1:{gate.port}", **trust, **identity) == ZONE
        for host, options in ("127.0.0.1", identity), ("127.0.0.1", trust), ("localhost", trust | identity):
            with pytest.raises(BusError, match="TLS"):
                await echo(f"kafkas://{host}:{gate.port}", **options)


async def test_the_service_and_a_client_ride_out_an_outage(behind, diamond):
    async with Gate(behind) as gate:
        url = f"kafka://127.0.0.1:{gate.port}"
        async with (
            running_roles(ServiceEngine(diamond), bus_settings(url), role="all"),
            Client(url) as client,
        ):
            assert duration(await client.ask(ROUTE)) == 120
            await gate.__aexit__()
            updates = client.publish("roads", CLOSURE), client.publish("positions", vans("b", tags=["free"]))
            sending = asyncio.gather(*updates)
            await asyncio.sleep(1)
            assert not sending.done()
            await gate.__aenter__()
            await sending
            assert duration(await client.ask(ROUTE)) == 200
            assert len(vehicles(await client.ask(FREE))) == 30
