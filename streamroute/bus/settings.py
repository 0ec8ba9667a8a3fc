"""Where the broker is and how to log in. A URL may hold a password, so no error ever quotes one."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from streamroute.errors import InputError
from streamroute.messages import brief, is_plain_name

File = str | os.PathLike[str]

MAX_LEVELS = 8
_MAX_TEXT_LENGTH = 8_192
_MAX_SERVERS = 32
_MAX_KAFKA_PREFIX = 140  # a topic's name has 249 characters, with room for `.replies.` and a plain name
_PORTS = {"mqtt": 1883, "mqtts": 8883, "kafka": 9092, "kafkas": 9093}
_MECHANISMS = {"": "PLAIN"} | {
    f"sasl={name.lower()}": name for name in ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
}
_VERSIONS = {"": ("5", "3.1.1"), "version=5": ("5",), "version=3.1.1": ("3.1.1",)}
_URL_FORM = "write it like mqtt://host:1883, mqtts://user:password@host:8883 or kafka://one:9092,two:9092"


@dataclass(frozen=True)
class BusSettings:
    scheme: str
    host: str
    port: int
    prefix: str
    versions: tuple[str, ...]
    """The protocol versions to try, in order."""
    username: str | None = field(repr=False)
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None
    more_servers: tuple[tuple[str, int], ...] = ()
    """Other Kafka brokers to start from."""
    sasl_mechanism: str = "PLAIN"

    @property
    def is_kafka(self) -> bool:
        return self.scheme.startswith("kafka")

    @property
    def servers(self) -> list[str]:
        places = (self.host, self.port), *self.more_servers
        return [f"{f'[{host}]' if ':' in host else host}:{port}" for host, port in places]

    @property
    def address(self) -> str:
        """The URL without its login, fit for a log."""
        return f"{self.scheme}://{','.join(self.servers)}"


def are_plain_levels(path: str) -> bool:
    levels = path.split("/")
    return len(levels) <= MAX_LEVELS and all(map(is_plain_name, levels))


def bus_settings(
    url: str,
    *,
    prefix: str = "streamroute",
    username: str | None = None,
    password: str | None = None,
    ca_file: File | None = None,
    cert_file: File | None = None,
    key_file: File | None = None,
) -> BusSettings:
    """Check everything that can be checked without connecting. A login given here beats the URL's."""
    for name, text in ("bus URL", url), ("username", username), ("password", password):
        if text and (len(text) > _MAX_TEXT_LENGTH or not text.isprintable()):
            raise InputError(f"the {name} must be at most {_MAX_TEXT_LENGTH:,} printable characters")
    try:
        parts = urlsplit(url)
        if parts.scheme not in _PORTS:
            raise InputError(
                f"the bus URL must start with mqtt://, mqtts://, kafka:// or kafkas://; {_URL_FORM}"
            )
        is_kafka = parts.scheme.startswith("kafka")
        places = parts.netloc.rpartition("@")[2]
        servers = [_server(place, parts.scheme) for place in (places.split(",") if is_kafka else [places])]
    except InputError:
        raise
    except ValueError:
        raise InputError(f"the bus URL has a bad host or port; {_URL_FORM}") from None
    if len(servers) > _MAX_SERVERS:
        raise InputError(f"the bus URL may name at most {_MAX_SERVERS} brokers")
    options = _MECHANISMS if is_kafka else _VERSIONS
    if parts.path.strip("/") or parts.fragment or parts.query not in options:
        raise InputError(
            f"only {' or '.join(f'?{option}' for option in options if option)} may follow the bus URL's "
            "port; percent-encode any '/', '?' or '#' in a password"
        )
    if is_kafka and len(prefix) > _MAX_KAFKA_PREFIX:
        raise InputError(f"on Kafka the prefix may have at most {_MAX_KAFKA_PREFIX} characters")
    if not are_plain_levels(prefix):
        raise InputError(
            f"the prefix {brief(prefix)} must be up to {MAX_LEVELS} names joined by '/', "
            "each of up to 100 letters, digits, '_', '-' or '.'"
        )
    username = username or unquote(parts.username or "") or None
    password = password or unquote(parts.password or "") or None
    if password and not username:
        raise InputError("a password needs a username")
    if is_kafka and (username or parts.query) and not password:
        raise InputError("a Kafka login needs a username and a password")
    is_encrypted = parts.scheme in ("mqtts", "kafkas")
    if not is_encrypted and (ca_file or cert_file or key_file):
        raise InputError(
            f"certificates need an mqtts:// or kafkas:// URL; {parts.scheme}:// is not encrypted"
        )
    return BusSettings(
        scheme=parts.scheme,
        host=servers[0][0],
        port=servers[0][1],
        prefix=prefix,
        versions=_VERSIONS.get(parts.query, ()),
        username=username,
        password=password,
        tls=_tls_context(ca_file, cert_file, key_file) if is_encrypted else None,
        more_servers=tuple(servers[1:]),
        sasl_mechanism=_MECHANISMS.get(parts.query, "PLAIN"),
    )


def _server(place: str, scheme: str) -> tuple[str, int]:
    parts = urlsplit(f"//{place}")
    if not parts.hostname or parts.port == 0:
        raise ValueError
    parts.hostname.encode("idna")
    return parts.hostname, parts.port or _PORTS[scheme]


def _tls_context(ca_file: File | None, cert_file: File | None, key_file: File | None) -> ssl.SSLContext:
    for file in ca_file, cert_file, key_file:
        if file and not Path(file).is_file():
            raise InputError(f"{file}: no such certificate or key file")
    if key_file and not cert_file:
        raise InputError("a client key needs its certificate")

    def refuse_to_prompt() -> str:
        raise InputError(f"{key_file or cert_file}: the key is encrypted; give one without a passphrase")

    try:
        context = ssl.create_default_context(cafile=ca_file and os.fspath(ca_file))
    except OSError as error:
        raise InputError(f"{ca_file}: not readable as PEM certificates ({error.strerror})") from None
    if cert_file:
        try:
            context.load_cert_chain(cert_file, key_file, refuse_to_prompt)
        except OSError as error:
            raise InputError(
                f"{cert_file}: not readable as a PEM certificate with a matching key ({error.strerror})"
            ) from None
    return context
