"""Reads alerts and other areas as zones: CAP and GeoJSON."""

from streamroute_services.feeds.alerts import cap, geojson
from streamroute_services.feeds.format import Format

FORMATS = [
    Format("CAP", "zones", cap.recognises, cap.read),
    Format("GeoJSON", "zones", geojson.recognises, geojson.read),
]
