"""Logs of one line a record, whatever text a message quotes, and with no password in them."""

import json
import logging
import sys
import threading
import time
from enum import StrEnum

LONGEST_TEXT = 8_192

_log = logging.getLogger("streamroute")
_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class LogFormat(StrEnum):
    text = "text"
    json = "json"


class LogLevel(StrEnum):
    debug = "debug"
    info = "info"
    warning = "warning"
    error = "error"


class LineFormatter(logging.Formatter):
    def __init__(self, log_format: LogFormat, secret: str | None) -> None:
        super().__init__()
        self.log_format = log_format
        self._secret = secret

    def format(self, record: logging.LogRecord) -> str:
        moment = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created))
        texts = {"message": self._cleaned(record.getMessage())}
        if record.exc_info:
            texts["exception"] = self._cleaned(self.formatException(record.exc_info))
        if self.log_format == LogFormat.text:
            return f"{moment}Z {record.levelname} {_escaped(' '.join(texts.values()))}"
        extra = {
            name: value if isinstance(value, int) else self._cleaned(str(value))
            for name, value in vars(record).items()
            if name not in _STANDARD_FIELDS
        }
        head = {
            "time": f"{moment}.{int(record.msecs):03}Z",
            "level": record.levelname.lower(),
            "logger": record.name,
        }
        return json.dumps(head | texts | {name: extra[name] for name in extra if name not in head | texts})

    def _cleaned(self, text: str) -> str:
        # Our own messages never quote the password, but a library's might.
        if self._secret:
            text = text.replace(self._secret, "***")
        if len(text) <= LONGEST_TEXT:
            return text
        # A traceback names its cause last, so both ends are kept.
        return f"{text[: LONGEST_TEXT // 2]}...{text[-LONGEST_TEXT // 2 + 3 :]}"


def configure_logs(log_format: LogFormat, level: LogLevel, secret: str | None = None) -> None:
    root = logging.getLogger()
    for handler in root.handlers:
        handler.setFormatter(LineFormatter(log_format, secret))
    _log.setLevel(level.upper())
    # Below warnings, libraries log whole packets, and those hold logins.
    root.setLevel(max(_log.level, logging.WARNING))
    logging.captureWarnings(True)
    sys.excepthook = lambda _, error, __: _log.critical("the service failed", exc_info=error)
    threading.excepthook = lambda failure: _log.error("a thread failed", exc_info=failure.exc_value)


def logs_are_json() -> bool:
    formatters = (handler.formatter for handler in logging.getLogger().handlers)
    return any(isinstance(one, LineFormatter) and one.log_format == LogFormat.json for one in formatters)


def _escaped(text: str) -> str:
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)
