"""Reads CF NetCDF, which needs the `netcdf` extra."""

from streamroute_services.feeds.forecasts.netcdf.reader import read, recognises
