"""What a service does on either bus: queries, freshness, replies, the watch loop and health."""

from streamroute_services.runtime.counts import UpdateCounts
