"""Reads GRIB, which needs the `grib` extra."""

from streamroute_services.feeds.forecasts.grib.reader import read, recognises
