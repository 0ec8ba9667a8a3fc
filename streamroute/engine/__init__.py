"""Applies updates and answers queries, with no I/O."""

from streamroute.engine.answers import TYPES
from streamroute.engine.building import build_network
from streamroute.engine.carry_over import Misfit, Outline, is_closure, outline_of, with_outline
from streamroute.engine.engine import Engine, Retention
from streamroute.engine.road_updates import PARTLY_APPLIED
from streamroute.engine.service import ServiceEngine, WatchRecord
from streamroute.engine.warmup import compile_kernels, warm_up
from streamroute.zones import Withdrawals, issue_of
