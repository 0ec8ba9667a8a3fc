"""OSRM's error codes."""


class OsrmError(Exception):
    def __init__(self, code: str, message: str, **more: object) -> None:
        super().__init__(message)
        self.body = {"code": code, "message": message, **more}


def no_segment(index: int, why: str) -> OsrmError:
    """VROOM knows these words, and takes the coordinate's number from their end."""
    return OsrmError("NoSegment", f"Could not find a matching segment for coordinate {index}", reason=why)
