"""Reads alerts and other areas as zones: CAP, GeoJSON and GIS files."""

from streamroute_services.feeds.alerts import cap, geojson, gis
from streamroute_services.feeds.format import Format, gathered

FORMATS = [
    Format("KML, a shapefile or a GeoPackage", "zones", gis.recognises, gathered(gis.read)),
    Format("CAP", "zones", cap.recognises, cap.read),
    Format("GeoJSON", "zones", geojson.recognises, geojson.read),
]
