from streamroute import Client
from streamroute.bus import bus_settings
from streamroute_services.kafka import running_roles
from tests.services.messages import ROUTE, duration
from tests.services.test_lag import CLOSURE, Sticking


async def test_a_reply_made_while_the_replica_is_stuck_gives_the_lag(diamond, noida_url, prefix):
    engine = Sticking(diamond)
    async with (
        running_roles(engine, bus_settings(noida_url, prefix=prefix), role="router"),
        Client(noida_url, prefix=prefix) as client,
    ):
        try:
            await client.publish("zones", {"set": "fires", "id": 1, "delete": True})
            reply = await client.ask(ROUTE)
        finally:
            engine.is_free.set()
        assert reply["lag_s"] >= 2 and "behind its updates" in reply["warnings"][0]
        await client.publish("roads", CLOSURE)
        while "warnings" in (reply := await client.ask(ROUTE)):
            pass
        assert duration(reply) == 200
