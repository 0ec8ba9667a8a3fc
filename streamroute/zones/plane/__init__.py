"""Safest paths across open ground, by way of safe zones."""

from streamroute.zones.plane.safest import PlaneRouter
