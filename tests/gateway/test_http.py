import json
import re
import socket
import time
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, Request, build_opener

import jsonschema
import pytest

from streamroute.engine.answers.handlers import TYPES
from streamroute.errors import InputError
from streamroute.messages import limits
from streamroute_services.gateway.access import AccessPolicy
from streamroute_services.gateway.server import MAX_CONNECTIONS
from streamroute_services.gateway.streams import LISTENER_BYTES, Listener, StreamEvent
from tests.services.processes import error_of, run

ROUTE = {"id": "q", "type": "route", "from": {"node": "0-0"}, "to": {"node": "0-1"}}
CLOSURE = {"id": "works", "closed": True, "edges": [["0-0", "0-1"]]}
TOKEN = "a-token-for-this-test"


def open_url(service, path, body=None, **headers):
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    try:
        return build_opener(ProxyHandler({})).open(Request(service.url + path, data, headers), timeout=20)
    except HTTPError as refusal:
        return refusal


def call(service, path, body=None, **headers):
    with open_url(service, path, body, **headers) as response:
        return response.status, json.load(response)


def next_event(stream):
    return json.loads(next(line for line in stream if line.startswith(b"data: "))[6:])


def test_queries_updates_and_events_are_the_buses_own_json(service):
    status, reply = call(service, "/queries", ROUTE)
    assert (status, reply["id"], reply["status"]) == (200, "q", "ok")
    assert call(service, "/queries", {"id": "w", "type": "watch", "query": ROUTE})[1]["sequence"] == 0
    status, outcome = call(service, "/roads", [CLOSURE, {"id": "bad"}])
    assert (status, outcome["accepted"], outcome["rejected"][0]["index"]) == (202, 1, 1)
    assert call(service, "/queries", ROUTE)[1]["routes"][0]["duration_s"] > reply["routes"][0]["duration_s"]
    with open_url(service, "/events/w") as stream:
        assert next_event(stream)["event"] == "blocked"
        call(service, "/queries", {"id": "u", "type": "unwatch", "watch": "w"})
        assert next_event(stream)["event"] == "ended"
    with open_url(service, "/events/w", **{"Last-Event-ID": "1"}) as stream:
        assert next_event(stream)["sequence"] == 2


def test_bad_requests_get_their_cause_and_others_sites_get_nothing(service):
    too_long = {"Content-Length": str(limits.MESSAGE_BYTES + 1)}
    for path, body, headers, status, words in [
        ("/queries", b"{", {}, 400, "broken JSON"),
        ("/queries", [], {}, 400, "JSON object"),
        ("/queries", ROUTE | {"avod": []}, {}, 400, "did you mean 'avoid'"),
        ("/positions", {"id": 1}, {}, 400, "lat and lon"),
        ("/positions", b"{}", too_long, 413, "limit"),
        ("/nothing", None, {}, 404, "openapi.json"),
        ("/page/%2e%2e/_server.py", None, {}, None, "openapi.json"),
        ("/roads", CLOSURE, {"Origin": "https://elsewhere.example"}, 403, "another site"),
        ("/roads", CLOSURE, {"Origin": "null"}, 403, "another site"),
        ("/roads", CLOSURE, {"Host": "rebound.example", "Origin": "http://rebound.example"}, 403, "loopback"),
    ]:
        got, reply = call(service, path, body, **headers)
        assert (
            got == status or (status is None and got in (403, 404)),
            words in reply["error"]["message"],
        ) == (True, True), reply
    assert call(service, "/queries", {"id": 1, "type": "status"}, Origin=service.url)[1]["road_changes"] == 0


def test_the_documents_describe_every_query_and_fit_real_messages(service):
    documents = [call(service, f"/{name}.json")[1] for name in ("openapi", "asyncapi")]
    for document in documents:
        assert (
            set(re.findall(r'"#/components/schemas/(\w+)"', json.dumps(document)))
            <= document["components"]["schemas"].keys()
        )
    post = documents[0]["paths"]["/queries"]["post"]
    asked, answered = (
        part["content"]["application/json"]["schema"] | {"components": documents[0]["components"]}
        for part in (post["requestBody"], post["responses"]["200"])
    )
    assert len(asked["oneOf"]) == len(TYPES)
    jsonschema.validate(ROUTE, asked)
    jsonschema.validate(call(service, "/queries", ROUTE)[1], answered)
    assert not jsonschema.Draft202012Validator(asked).is_valid(ROUTE | {"avod": []})


def test_a_gateway_of_its_own_needs_no_network_and_can_demand_a_token(start, service):
    gateway = start(
        "serve", "--role", "gateway", "--bus", service.bus, "--http", "127.0.0.1:0", "--http-token", TOKEN
    )
    assert [
        call(gateway, "/queries", ROUTE, Authorization=f"Bearer {token}")[0] for token in ("", "wrong", TOKEN)
    ] == [401, 401, 200]
    assert (open_url(gateway, "/").status, call(gateway, "/vehicles")[0], call(gateway, "/readyz")[0]) == (
        200,
        401,
        200,
    )
    assert TOKEN not in gateway.log.read_text()


def test_an_address_that_others_can_reach_needs_a_token_or_plain_words(town):
    assert "--http-token" in error_of(run("serve", town, "--http", "0.0.0.0:0"))
    for access in AccessPolicy(TOKEN), AccessPolicy(is_open_to_anyone=True):
        access.check_address("0.0.0.0")
    with pytest.raises(InputError, match="16"):
        AccessPolicy("short").check_address("127.0.0.1")


def test_connections_are_limited_and_the_service_goes_on(service):
    address = urlsplit(service.url)
    idle = [socket.create_connection((address.hostname, address.port), 10) for _ in range(MAX_CONNECTIONS)]
    time.sleep(0.5)
    with socket.create_connection((address.hostname, address.port), 10) as one_more:
        assert one_more.recv(1) == b""
    for connection in idle:
        connection.close()
    time.sleep(0.5)
    assert call(service, "/queries", ROUTE)[0] == 200


def test_a_listener_that_does_not_read_is_cut_off_rather_than_queued_for():
    listener = Listener(None)
    for sequence in range(100):
        listener.offer(StreamEvent("w", sequence, bytes(2**20)))
    assert listener.has_fallen_behind
    assert len(listener.take()) <= LISTENER_BYTES + 2**20
