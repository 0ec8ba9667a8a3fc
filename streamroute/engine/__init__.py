"""Applies updates and answers queries, with no I/O."""

from streamroute.engine.building import build_network
from streamroute.engine.engine import Engine, answer, encoded_events
from streamroute.engine.tracks import apply_tracks, track
from streamroute.engine.updates import apply_update
from streamroute.engine.warmup import _PARTS, _exercise, warm_up
