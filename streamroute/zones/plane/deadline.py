"""Giving up in time."""

from streamroute.errors import InputError
from streamroute.kernel import working_time


def check_deadline(deadline: float) -> None:
    if working_time() > deadline:
        raise InputError("the safest path was not found in time; a retry reuses the finished work", "timeout")
