"""Why a metric gets no Hamming codes, and the limits that bound the work of finding out."""

MAX_JUNCTIONS = 100_000
MAX_BITS = 4_096
"""Cuts in one block."""
MAX_CROSSINGS = 1_000_000
"""Points inside roads where one cut ends and the next begins."""

NOT_ISOMETRIC = "a block is not isometric: one of its alternating cuts is not convex"


class NotCertifiedError(Exception):
    """The message is the reason that `build` reports."""
