"""Covers with their times and causes, joined into the spans that a search reads."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Ints, Records
from streamroute.index import Network
from streamroute.kernel import kernel
from streamroute.messages import Temporary, to_ms
from streamroute.network import AGAINST, ALONG, NO_SPANS, SPAN, STANDING, Spans
from streamroute.weather import FOREVER
from streamroute.zones.covers import Cover

DRIVING = 1 << ALONG | 1 << AGAINST
BEING_THERE = DRIVING | 1 << STANDING
ALWAYS = (-FOREVER, FOREVER)


class Barrier(NamedTuple):
    rows: Records
    cause: dict[str, Any]
    """As replies give it."""


class Barriers(NamedTuple):
    spans: Spans = NO_SPANS
    causes: tuple[dict[str, Any], ...] = ()


def in_force(update: Temporary) -> tuple[int, int]:
    """The first and the last millisecond."""
    return -FOREVER if update.start is None else to_ms(
        update.start
    ), FOREVER if update.end is None else to_ms(update.end) - 1


def to_rows(network: Network, cover: Cover, times: tuple[int, int], blocks: int | Ints) -> Records:
    nodes = cover.nodes(network) if isinstance(blocks, int) and blocks >> STANDING else cover.road[:0]
    rows = np.zeros(len(cover.road) + len(nodes), SPAN)
    rows["place"] = np.concatenate([cover.road, network.road_count + nodes])
    rows["start"][: len(cover.road)] = cover.start
    rows["end"][: len(cover.road)] = cover.end
    rows["first"], rows["last"] = times
    rows["blocks"] = blocks
    rows["after"] = -1
    return rows


@kernel
def _link(spans: Spans) -> None:
    for index, span in enumerate(spans.rows):
        span["previous"] = spans.latest[span["place"]]
        spans.latest[span["place"]] = index + 1


def join(network: Network, barriers: Iterable[Barrier]) -> Barriers:
    present = [barrier for barrier in barriers if len(barrier.rows)]
    if not present:
        return Barriers()
    rows = np.concatenate([barrier.rows.view(np.uint8) for barrier in present]).view(SPAN)
    rows["cause"] = np.repeat(np.arange(len(present)), [len(barrier.rows) for barrier in present])
    spans = Spans(rows, np.zeros(network.road_count + network.node_count, np.int32))
    _link(spans)
    return Barriers(spans, tuple(barrier.cause for barrier in present))
