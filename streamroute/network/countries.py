"""What a time zone tells of the place where it is kept."""

import re
from functools import cache
from importlib.resources import files
from typing import NamedTuple

_KEEP_LEFT = frozenset(
    """AG AI AU BB BD BM BN BS BT BW CC CK CX CY DM FJ FK GB GD GG GS GY HK ID IE IM IN JE JM JP KE KI KN
    KY LC LK LS MO MS MT MU MV MW MY MZ NA NF NP NR NU NZ PG PK PN SB SC SG SH SR SZ TC TH TK TL TO TT TV
    TZ UG VC VG VI WS ZA ZM ZW""".split()  # noqa: SIM905
)


class Country(NamedTuple):
    code: str
    lat_lon: tuple[float, float]
    """Of the city that the zone is named for."""

    @property
    def drives_on_left(self) -> bool:
        return self.code in _KEEP_LEFT


@cache
def country_of(time_zone: str) -> Country | None:
    """None for zones such as UTC."""
    table = files("tzdata").joinpath("zoneinfo/zone.tab").read_text(encoding="utf-8")
    place = r"([-+]\d\d)(\d\d)\d*([-+]\d\d\d)(\d\d)\d*"
    row = re.search(rf"^(\w\w)\t{place}\t{re.escape(time_zone)}(?:\t|$)", table, re.MULTILINE)
    return row and Country(row[1], (_degrees(row[2], row[3]), _degrees(row[4], row[5])))


def _degrees(whole: str, minutes: str) -> float:
    return int(whole) + int(whole[0] + minutes) / 60
