"""Turns users' files into updates, one format a module."""

from streamroute_services.feeds.area import parse_area
from streamroute_services.feeds.closures import event_of
from streamroute_services.feeds.json_lines import document_values
from streamroute_services.feeds.read import read_updates
