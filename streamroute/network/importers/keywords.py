"""What a keyword may look like, and the rules by which a user derives more from OSM tags."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from streamroute.errors import MapError

MAX_KEYWORD_LENGTH = 64
MAX_KEYWORD_RULES = 64

_RULE = re.compile(r"(?:(?P<name>[^@=]+)@)?(?P<key>[^@=\s]+)(?:=(?P<values>.+))?")


class KeywordRule(NamedTuple):
    keyword: str
    key: str
    values: frozenset[str]
    """Empty: any value but `no`."""

    def matches(self, tags: Mapping[str, str]) -> bool:
        value = tags.get(self.key)
        if value is None:
            return False
        if not self.values:
            return value != "no"
        return not self.values.isdisjoint(part.strip() for part in value.split(";"))


def parse_keyword_rules(specs: Sequence[str]) -> list[KeywordRule]:
    """Read `[NAME@]KEY[=VALUE[,VALUE]...]`. The name ends at `@` because OSM keys contain colons."""
    if len(specs) > MAX_KEYWORD_RULES:
        raise MapError(f"{len(specs)} keyword rules are more than the limit of {MAX_KEYWORD_RULES}")
    return [_parse_rule(spec.strip()) for spec in specs]


def _parse_rule(spec: str) -> KeywordRule:
    parts = _RULE.fullmatch(spec)
    if parts is None:
        raise MapError(f"the keyword rule {spec[:100]!r} is not KEY, KEY=VALUE or NAME@KEY=VALUE")
    keyword = (parts["name"] or spec).strip().lower()
    if not 0 < len(keyword) <= MAX_KEYWORD_LENGTH:
        raise MapError(
            f"the keyword {keyword[:100]!r} must have 1 to {MAX_KEYWORD_LENGTH} characters; "
            "name it, as in NAME@KEY=VALUE"
        )
    values = parts["values"].split(",") if parts["values"] else []
    return KeywordRule(keyword, parts["key"], frozenset(value.strip() for value in values))
