"""OSRM's error codes."""

from typing import Literal

Code = Literal[
    "InvalidUrl",
    "InvalidService",
    "InvalidVersion",
    "InvalidOptions",
    "InvalidQuery",
    "InvalidValue",
    "NoSegment",
    "NoRoute",
    "NoMatch",
    "TooBig",
    "NotImplemented",
]


class OsrmError(Exception):
    def __init__(self, code: Code, message: str, **more: object) -> None:
        super().__init__(message)
        self.body = {"code": code, "message": message, **more}


def no_segment(index: int, why: str) -> OsrmError:
    """VROOM knows these words, and takes the coordinate's number from their end."""
    return OsrmError("NoSegment", f"Could not find a matching segment for coordinate {index}", reason=why)
