"""Reads forecasts: GRIB, NetCDF, tables and the providers' JSON."""

from streamroute_services.feeds.forecasts import (
    grib,
    met_norway,
    netcdf,
    nws_gridpoint,
    open_meteo,
    open_meteo_csv,
    tables,
)
from streamroute_services.feeds.forecasts.provider_json import Converter
from streamroute_services.feeds.format import Format, singly

FORMATS = [
    # Before GRIB, whose signature may lie anywhere in a file's start.
    Format("NetCDF", "weather", netcdf.recognises, netcdf.read),
    Format("GRIB", "weather", grib.recognises, grib.read),
    Format("Open-Meteo JSON", "weather", open_meteo.recognises, open_meteo.read),
    Format("Open-Meteo CSV", "weather", open_meteo_csv.recognises, open_meteo_csv.read),
    Format("MET Norway JSON", "weather", met_norway.recognises, met_norway.read),
    Format("NWS gridpoint JSON", "weather", nws_gridpoint.recognises, nws_gridpoint.read),
    Format("forecast CSV", "weather", tables.recognises, singly(tables.read)),
]
