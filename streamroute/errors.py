"""The errors that a caller can cause or must handle. Each message names its cause and its place."""


class StreamrouteError(Exception):
    """Base of every error that streamroute raises on purpose."""


class InputError(StreamrouteError, ValueError):
    """A message, file or option is wrong. `code` is the one that an error reply carries."""

    def __init__(self, message: str, code: str = "invalid") -> None:
        super().__init__(message)
        self.code = code


class MapError(InputError):
    """A map or a built network cannot be read."""


class BusError(StreamrouteError):
    """The broker cannot be reached, refuses us, or brings no reply in time."""
