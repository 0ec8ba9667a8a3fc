"""How a feed speaks to its user."""

from collections.abc import Callable


class Console:
    """Passes messages on to the user, and counts those that mean something was lost."""

    def __init__(self, say: Callable[[str], None], warn: Callable[[str], None]) -> None:
        self.say = say
        self.warn = warn
        self.problems = 0

    def report(self, problem: str) -> None:
        self.problems += 1
        self.warn(problem)
