"""What every format's reader is told."""

from collections.abc import Callable
from typing import Any, NamedTuple

from streamroute.files import UNSTATED, TimeStyle
from streamroute.messages import UpdateKind
from streamroute_services.feeds.area import Area
from streamroute_services.feeds.memory import Memory

Update = dict[str, Any]


class ReadRequest(NamedTuple):
    kind: UpdateKind
    area: Area | None
    source_name: str | None
    """Replaces the forecasts' own `source`."""
    report: Callable[[str], None]
    """Told of input that was left out."""
    warn: Callable[[str], None]
    """Told of input that was used, but may not be what the user expects."""
    memory: Memory
    now_s: float
    """By the service's clock."""
    min_severity: str | None
    time_style: TimeStyle = UNSTATED
    """For `parse_table`, or for `parse_times` and `zone_note`."""
