"""Reads conditional values, such as `no @ (Mo-Fr 07:00-09:00 AND weight>7.5); yes @ delivery`."""

import math
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import islice, product

from opening_hours import validate

from streamroute.network.importers.osm_values import size_limit_m, weight_limit_t
from streamroute.network.rules import HAZMAT, OPERATORS, Access, Certainty, Clause, Comparison
from streamroute.network.schedules import SUN_EVENT

CAR_SIZE = {"height_m": 1.8, "width_m": 1.8, "length_m": 4.5, "weight_t": 2.0, "axle_load_t": 1.0}
"""What a road must let through to be kept."""

MAX_CONDITION_LENGTH = 1000
MAX_ALTERNATIVES = 16

ALWAYS = Clause(Access.OPEN)
UNKNOWN = Clause(Access.OPEN, certainty=Certainty.UNKNOWN)

PURPOSES = {
    **dict.fromkeys(["destination", "delivery", "customers", "customer", "local"], Access.DESTINATION),
    **dict.fromkeys(["private", "permit", "permit_holder", "license", "restricted"], Access.PRIVATE),
    **dict.fromkeys(["residents", "resident", "residential", "employees"], Access.PRIVATE),
}
OTHER_USERS = frozenset(
    """agricultural forestry emergency military psv bus taxi tourist_bus coach school_bus disabled
    bicycle foot moped motorcycle""".split()  # noqa: SIM905
)
_FIELDS = {
    **dict.fromkeys(["weight", "weightrating", "gcweight"], "weight_t"),
    "axleload": "axle_load_t",
    "height": "height_m",
    "width": "width_m",
    "length": "length_m",
}
_COMPARISON = re.compile(rf"(?:max)?({'|'.join(_FIELDS)}) ?([<>]=?|=) ?([^;|@]+)")
_DAYS = "Mo|Tu|We|Th|Fr|Sa|Su"
_MONTHS = "Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec"
_SHORT_NAMES = {
    **{
        day[:letters]: day[:2].title()
        for day in "monday tuesday wednesday thursday friday saturday sunday".split()  # noqa: SIM905
        for letters in (2, 3, None)
    },
    **{
        month[:letters]: month[:3].title()
        for month in """january february march april may june july august september october november
        december""".split()  # noqa: SIM905
        for letters in (3, 4, None)
    },
}
_SLIPS = [
    (re.compile(pattern), mended)
    for pattern, mended in [
        ("[\u2013\u2014]", "-"),
        (r"\b(\d\d?)[.h](\d\d) ?- ?(\d\d?)[.h](\d\d)\b", r"\1:\2-\3:\4"),
        (rf"(:\d\d),(?={_DAYS}|{_MONTHS}|PH)", r"\1, "),
        (rf"\b({_DAYS}), ?(?=\d\d?:)", r"\1 "),
        (rf"\b({_DAYS}) (\d\d?)-(\d\d?)(?![\d:])", r"\1 \2:00-\3:00"),
        (r"[; ]+$", ""),
    ]
]
_ROUGH = re.compile(rf'PH|SH|unknown|"|\d\+|{SUN_EVENT.pattern}')


def comparison(field: str, operator: str, value: float) -> Comparison:
    return Comparison(field, operator, value, OPERATORS[operator](CAR_SIZE[field], value))


@lru_cache(4096)
def conditional_values(text: str) -> list[tuple[str, Clause]]:
    """Each value with a clause that holds its condition. The last comes first, because it wins."""
    if len(text) > MAX_CONDITION_LENGTH:
        return [("", UNKNOWN)]
    found = [(value, clause) for value, condition in _pairs(text) for clause in _alternatives(condition)]
    return found[::-1]


def times_clause(text: str) -> Clause:
    """For a value in the syntax of `opening_hours`, give or take the usual slips."""
    if len(text) > MAX_CONDITION_LENGTH:
        return UNKNOWN
    times = re.sub("[A-Za-z]+", lambda word: _SHORT_NAMES.get(word[0].lower(), word[0]), text.strip())
    for slip, mended in _SLIPS:
        times = slip.sub(mended, times)
    if times == "24/7":
        return ALWAYS
    if not times or times.startswith('"') or not validate(times):
        return UNKNOWN
    certainty = Certainty.ROUGH if _ROUGH.search(times) else Certainty.SURE
    return ALWAYS._replace(times=(times,), certainty=certainty)


def old_style_times(tags: Mapping[str, str]) -> Clause:
    """From `day_on`, `hour_on` and their `_off`. Times that cannot be read are taken as always."""
    parts = []
    for unit in "day", "hour":
        starts, ends = (re.findall(r"[^;, ]+", tags.get(f"{unit}_{end}", "")) for end in ("on", "off"))
        if len(starts) != len(ends):
            return ALWAYS
        spans = (
            [f"{end}:00" if end.isdigit() else end for end in span] for span in zip(starts, ends, strict=True)
        )
        parts.append(",".join(map("-".join, spans)))
    clause = times_clause(" ".join(parts))
    return clause._replace(text=" ".join(parts).strip()) if clause.times else ALWAYS


def _pairs(text: str) -> Iterator[tuple[str, str]]:
    """A semicolon may part two pairs, two values or two times."""
    pieces = re.sub(r"\)\s*,(?=[^@()]*@)", ");", text).split("@")
    if len(pieces) == 1:
        yield text.strip(), ""
    value = pieces[0]
    for number, piece in enumerate(pieces[1:], 2):
        condition = piece
        onward = ""
        if number < len(pieces):
            cut = piece.find(";", piece.rfind(")")) if ")" in piece else piece.rfind(";")
            # Without a separator, there is no telling where the condition ends.
            condition = piece[:cut] if cut >= 0 else ""
            onward = piece[cut + 1 :]
        yield value.strip(), condition
        value = onward


def _alternatives(condition: str) -> list[Clause]:
    """The condition holds when any of them does."""
    flat = re.sub(r"[()]", " ", condition)
    if re.search(r"\sOR\s", flat, re.IGNORECASE) and re.search(r"\sAND\s", flat, re.IGNORECASE):
        return [UNKNOWN]
    terms = [_term(" ".join(term.split())) for term in re.split(r"\sAND\s|&&?", flat, flags=re.IGNORECASE)]
    choices = list(islice(product(*terms), MAX_ALTERNATIVES + 1))
    return [UNKNOWN] if len(choices) > MAX_ALTERNATIVES else [_all_of(choice) for choice in choices]


def _all_of(clauses: tuple[Clause, ...]) -> Clause:
    return ALWAYS._replace(
        mode=max(clause.mode for clause in clauses),
        comparisons=tuple(test for clause in clauses for test in clause.comparisons),
        times=tuple(times for clause in clauses for times in clause.times),
        purpose=max(clause.purpose for clause in clauses),
        certainty=max(clause.certainty for clause in clauses),
    )


def _term(text: str) -> list[Clause]:
    """Empty if it never holds for our vehicles."""
    word = text.lower()
    if word in PURPOSES:
        return [ALWAYS._replace(purpose=PURPOSES[word])]
    if word in OTHER_USERS:
        return []
    if word in ("hgv", "goods", "motorcar"):
        return [ALWAYS._replace(mode=word)]
    if re.fullmatch(r"hazmat(?::\w+|=yes)?", word):
        return [ALWAYS._replace(comparisons=(HAZMAT,))]
    if parts := _COMPARISON.fullmatch(word):
        field = _FIELDS[parts[1]]
        read = weight_limit_t if field.endswith("_t") else size_limit_m
        value = read(parts[3], unreadable=math.inf)
        if value < math.inf:
            return [ALWAYS._replace(comparisons=(comparison(field, parts[2], value),))]
    whole = times_clause(text)
    # A comma within times does not part two conditions.
    pieces = re.split(r";| OR | or " if re.search(r"\d", text) else r"[;,]| OR | or ", text)
    if whole != UNKNOWN or len(pieces) == 1:
        return [whole]
    clauses = [clause for piece in pieces if piece.strip() for clause in _term(piece.strip())]
    if UNKNOWN in clauses:
        # The part that was not read may be an exception to the times that were.
        return [c._replace(certainty=Certainty.ROUGH) if c.times else c for c in clauses]
    return clauses
