"""The road route that spends the least distance outside safe zones."""

from streamroute.routing.safest.router import RoadRouter
