"""Feeds that keep running: weather providers, URLs and watched folders."""

from streamroute_services.feeds.live.console import Console
from streamroute_services.feeds.live.in_service import running_feeds
from streamroute_services.feeds.live.plan import FeedPlan, service_plans
from streamroute_services.feeds.live.run import run_feed
