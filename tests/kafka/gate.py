"""A front for a stand-in broker. It adds what those lack: TLS, SASL, outages, and spoilt replies."""

import asyncio
import base64
import contextlib
import hashlib
import hmac
import struct

_SASL_HANDSHAKE, _API_VERSIONS, _SASL_AUTHENTICATE = 17, 18, 36
_LOGIN_FAILED = 58


def _text(value):
    return struct.pack(">h", len(value)) + value


async def _read(reader):
    return await reader.readexactly(int.from_bytes(await reader.readexactly(4)))


def _write(writer, frame):
    writer.write(len(frame).to_bytes(4) + frame)


class Gate:
    def __init__(self, url, *, tls=None, login=None):
        self.port, self.mechanisms = 0, set()
        self._behind, self._tls, self._login = int(url.rpartition(":")[2]), tls, login
        self._sessions = set()
        self.spoil = lambda kind, request, response: response

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", self.port, ssl=self._tls)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for session in self._sessions:
            session.cancel()
        await asyncio.gather(*self._sessions, return_exceptions=True)

    def _accept(self, reader, writer):
        self._sessions.add(asyncio.create_task(self._serve(reader, writer)))

    async def _serve(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(EOFError, OSError):
            from_broker, to_broker = await asyncio.open_connection("127.0.0.1", self._behind)
            with contextlib.closing(to_broker):
                is_admitted = not self._login
                while True:
                    request = await _read(reader)
                    kind = int.from_bytes(request[:2])
                    if kind == _SASL_HANDSHAKE:
                        is_admitted = await self._log_in(request, reader, writer)
                    elif is_admitted or kind == _API_VERSIONS:
                        _write(to_broker, request)
                        response = self._rewritten(kind, await _read(from_broker))
                        _write(writer, self.spoil(kind, request, response))
                    else:
                        return

    def _rewritten(self, kind, response):
        if kind == _API_VERSIONS:
            ranges = {entry[0]: entry for entry in struct.iter_unpack(">hhh", response[10:])}
            ranges |= {
                _SASL_HANDSHAKE: (_SASL_HANDSHAKE, 0, 1),
                _SASL_AUTHENTICATE: (_SASL_AUTHENTICATE, 0, 0),
            }
            listed = b"".join(struct.pack(">hhh", *entry) for entry in ranges.values())
            return response[:6] + len(ranges).to_bytes(4) + listed
        # The broker names itself, and clients would go round us.
        return response.replace(*(b"127.0.0.1" + port.to_bytes(4) for port in (self._behind, self.port)))

    async def _log_in(self, request, reader, writer):
        def body():
            return request[10 + int.from_bytes(request[8:10]) :]

        async def hear():
            nonlocal request
            request = await _read(reader)
            return body()[4:]

        def say(token, is_right=True):
            verdict = struct.pack(">h", 0 if is_right else _LOGIN_FAILED) + _text(b"")
            _write(writer, request[4:8] + verdict + len(token).to_bytes(4) + token)
            return is_right

        mechanism, (username, password) = body()[2:], self._login
        self.mechanisms.add(mechanism.decode())
        _write(writer, request[4:8] + struct.pack(">hi", 0, 1) + _text(mechanism))
        if mechanism == b"PLAIN":
            return say(b"", (await hear()).split(b"\0")[1:] == [username, password])

        # RFC 5802.
        digest, first = f"sha{mechanism[-3:].decode()}", (await hear()).removeprefix(b"n,,")
        challenge = b"r=%bgate,s=%b,i=4096" % (first.partition(b",r=")[2], base64.b64encode(b"salt"))
        say(challenge)
        final, _, proof = (await hear()).rpartition(b",p=")
        salted, said = (
            hashlib.pbkdf2_hmac(digest, password, b"salt", 4096),
            b",".join([first, challenge, final]),
        )
        client_key, server_key = (
            hmac.digest(salted, name, digest) for name in (b"Client Key", b"Server Key")
        )
        signature = hmac.digest(hashlib.new(digest, client_key).digest(), said, digest)
        expected = bytes(one ^ other for one, other in zip(client_key, signature, strict=True))
        is_right = first.startswith(b"n=%b," % username) and base64.b64decode(proof) == expected
        return say(b"v=" + base64.b64encode(hmac.digest(server_key, said, digest)), is_right)
