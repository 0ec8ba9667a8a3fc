"""One MQTT connection, from its handshake to its end.

Every use of aiomqtt's private parts is in this file. They give what its public ones do not: messages
as they arrive, the broker's verdict on each publish, and prompt word of a connection that has died.
"""

import asyncio
import functools
import io
import logging
import secrets
import socket
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.client import MQTTMessage
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from streamroute.bus.interface import Refused, TooLarge, is_set_within
from streamroute.bus.settings import BusSettings
from streamroute.errors import BusError

Deliver = Callable[[MQTTMessage, Callable[[], None] | None], None]
"""Takes a message and, in a session, what acknowledges it."""

_HANDSHAKE_S = 5
_RESUMING_S = 120  # in a session, the answer to a subscription comes behind the messages in flight
_GOODBYE_S = 1
_KEEPALIVE_S = 30
_SESSION_EXPIRY_S = 7 * 86_400
_UNACKNOWLEDGED = 2_000
_READ_BYTES = 2**14
_HEADER_BYTES = 16
_NO_SUBSCRIBERS = 0x10
_UNSUPPORTED_VERSION = 0x84
_PACKET_TOO_LARGE = 0x95
_PROTOCOLS = {"5": aiomqtt.ProtocolVersion.V5, "3.1.1": aiomqtt.ProtocolVersion.V311}

# The library logs what we go on to raise, with less context.
_unheard = logging.Logger("streamroute.mqtt", logging.CRITICAL)


class ConnectionLost(BusError):
    """The broker may or may not have the message."""


class HandshakeFailed(BusError):
    """The broker is there, and might accept another version of MQTT."""


@dataclass(slots=True)
class _Receipt:
    number: int
    is_settled: bool = False


class Connection(aiomqtt.Client):
    def __init__(
        self,
        settings: BusSettings,
        version: str,
        will: aiomqtt.Will | None,
        deliver: Deliver,
        session: str | None = None,
    ) -> None:
        super().__init__(
            settings.host,
            settings.port,
            username=settings.username,
            password=settings.password,
            tls_context=settings.tls,
            identifier=session or f"streamroute{secrets.token_hex(6)}",
            protocol=_PROTOCOLS[version],
            will=will,
            keepalive=_KEEPALIVE_S,
            timeout=_HANDSHAKE_S,
            logger=_unheard,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **(_lasting(version) if session else {}),
        )
        self._client.manual_ack_set(session is not None)
        self._is_lasting = session is not None
        self._loop_thread = threading.get_ident()
        self._unread = io.BytesIO()
        self._unread_bytes = 0
        self._may_receive = False
        self._receive = self._client._sock_recv  # noqa: SLF001
        self._client._sock_recv = self._take_bytes  # type: ignore[method-assign]  # noqa: SLF001
        self._read_packet = self._client.loop_read
        self._client.loop_read = self._read_packets  # type: ignore[method-assign]
        self.version = version
        self.lost = asyncio.Event()
        self.has_resumed = False
        self._receipts: deque[_Receipt] = deque()
        self._settings = settings
        self._deliver = deliver
        self._verdicts: dict[int, asyncio.Future[ReasonCode | None]] = {}
        self._max_packet_bytes = 2**28
        self._disconnected.add_done_callback(self._on_end)

    async def open(self, filters: list[str]) -> None:
        address = self._settings.address
        # A session has had the retained messages, and an old one could undo what came after it.
        once = SubscribeOptions(1, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)
        options: Any = once if self._is_lasting and self.version == "5" else 1
        try:
            await self.__aenter__()
            subscriptions = [(wanted, options) for wanted in filters]
            patience_s = _RESUMING_S if self._is_lasting else _HANDSHAKE_S
            codes = await self.subscribe(subscriptions, timeout=patience_s) if filters else []
        except MqttConnectError as error:
            cause = str(error.rc).lower()
            failure = HandshakeFailed if error.rc == _UNSUPPORTED_VERSION else BusError
            raise failure(f"the broker at {address} refused the connection: {cause}") from None
        except aiomqtt.MqttError as error:
            if isinstance(error.__context__, OSError) and not isinstance(error.__context__, TimeoutError):
                raise BusError(f"cannot connect to {address}: {error}") from None
            hint = "a client certificate" if self._settings.tls else "mqtts://"
            raise HandshakeFailed(
                f"no MQTT handshake with {address} ({str(error).lower()}); "
                f"is it a broker, or does it need {hint}?"
            ) from None
        for wanted, code in zip(filters, codes, strict=False):
            if isinstance(code, ReasonCode) and code.is_failure:
                raise BusError(f"the broker at {address} refused a subscription to {wanted}: {code}")

    async def send(self, topic: str, payload: bytes, *, retain: bool, correlation: bytes | None) -> bool:
        """Publish at QoS 1. False means that the broker knows of no subscriber."""
        address = self._settings.address
        properties = None
        if correlation is not None and self.version == "5":
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.CorrelationData = correlation
        if len(payload) + len(topic) + len(correlation or b"") + _HEADER_BYTES > self._max_packet_bytes:
            raise TooLarge(
                f"the message has {len(payload):,} bytes; "
                f"the broker at {address} takes packets of {self._max_packet_bytes:,}"
            )
        code = None
        if not self.lost.is_set():
            number = self._client.publish(topic, payload, 1, retain, properties).mid
            self._verdicts[number] = self._loop.create_future()
            try:
                code = await self._verdicts[number]
            finally:
                self._verdicts.pop(number, None)
        if code is None:
            raise ConnectionLost(f"the broker at {address} closed the connection on a message to {topic}")
        if code.is_failure:
            refusal = TooLarge if code.value == _PACKET_TOO_LARGE else Refused
            raise refusal(f"the broker at {address} refused a message to {topic}: {str(code).lower()}")
        return bool(code.value != _NO_SUBSCRIBERS)

    async def close(self) -> None:
        try:
            if self._client.is_connected() and not self.lost.is_set():
                self._client.disconnect()
                await is_set_within(self.lost, _GOODBYE_S)
        finally:
            self._client._sock_close()  # noqa: SLF001
            self._disconnected.cancel()

    def _read_packets(self, max_packets: int = 1) -> MQTTErrorCode:
        """aiomqtt reads one packet for each turn of the event loop, which is slow under a backlog."""
        self._may_receive = True
        code = self._read_packet(max_packets)
        while not code and self._unread.tell() < self._unread_bytes:
            code = self._read_packet(max_packets)
        return code

    def _take_bytes(self, bufsize: int) -> bytes:
        """paho would ask the socket three times or more for each packet. This does once for each turn."""
        if data := self._unread.read(bufsize):
            return data
        if not self._may_receive:
            raise BlockingIOError
        self._may_receive = False
        received = self._receive(max(bufsize, _READ_BYTES))
        self._unread = io.BytesIO(received)
        self._unread_bytes = len(received)
        return self._unread.read(bufsize)

    def _on_end(self, ending: asyncio.Future[None]) -> None:
        if not ending.cancelled():
            ending.exception()  # or asyncio would log that nobody looked at it
        self.lost.set()
        for verdict in self._verdicts.values():
            if not verdict.done():
                verdict.set_result(None)

    def _on_connect(self, client: Any, userdata: Any, flags: Any, code: Any, properties: Any = None) -> None:
        self._max_packet_bytes = getattr(properties, "MaximumPacketSize", self._max_packet_bytes)
        self.has_resumed = bool(flags.session_present)
        super()._on_connect(client, userdata, flags, code, properties)

    def _on_disconnect(self, *_: Any, **__: Any) -> None:
        if not self._connected.done():
            self._connected.set_exception(aiomqtt.MqttError("it hung up"))
        if not self._disconnected.done():
            self._disconnected.set_result(None)

    def _on_message(self, client: Any, userdata: Any, message: MQTTMessage) -> None:
        if self._is_lasting and message.qos > 0:
            self._receipts.append(_Receipt(message.mid))
            self._deliver(message, functools.partial(self._acknowledge, self._receipts[-1]))
        else:
            self._deliver(message, None)

    def _acknowledge(self, receipt: _Receipt) -> None:
        """MQTT wants acknowledgements in the order of arrival, so each waits for those before it."""
        receipt.is_settled = True
        # A number means nothing on the next connection, where the message comes again.
        while self._receipts and self._receipts[0].is_settled and not self.lost.is_set():
            self._client.ack(self._receipts.popleft().number, 1)

    def _on_publish(self, client: Any, userdata: Any, number: int, code: ReasonCode, properties: Any) -> None:
        if (verdict := self._verdicts.get(number)) and not verdict.done():
            verdict.set_result(code)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def write() -> None:
            try:
                client.loop_write()
            except OSError:
                self._on_disconnect()

        def write_or_wait() -> None:
            # The socket can close before this runs, which aiomqtt's own version does not allow for.
            if sock.fileno() >= 0:
                write()
            # Most packets fit the socket's buffer, and so need no turn of the loop to wait for room.
            if sock.fileno() >= 0 and client.want_write():
                self._loop.add_writer(sock.fileno(), write)

        if threading.get_ident() == self._loop_thread:
            self._loop.call_soon(write_or_wait)
        else:  # aiomqtt connects on another
            self._loop.call_soon_threadsafe(write_or_wait)


def _lasting(version: str) -> dict[str, Any]:
    """The options for a session that outlives its connection."""
    if version != "5":
        return {"clean_session": False}
    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.SessionExpiryInterval = _SESSION_EXPIRY_S
    properties.ReceiveMaximum = _UNACKNOWLEDGED
    return {"clean_start": False, "properties": properties}
