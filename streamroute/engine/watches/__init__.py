"""Standing queries, and the events that say when their answers change."""

from streamroute.engine.watches.watches import Watches
