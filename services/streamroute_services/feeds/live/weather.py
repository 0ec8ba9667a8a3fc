"""Polls a weather provider for a grid of places over the network."""

import asyncio
import hashlib
import re
from collections import Counter
from http import HTTPStatus
from typing import Any

import orjson
from yarl import URL

from streamroute.errors import InputError
from streamroute.files import read_chunks
from streamroute.messages import encode
from streamroute_services.feeds.forecasts import Converter, met_norway, nws_gridpoint, open_meteo
from streamroute_services.feeds.live.console import Console
from streamroute_services.feeds.live.grid import GridPoint, ProviderGrid, choose_grid
from streamroute_services.feeds.live.http import Fetcher, FetchError
from streamroute_services.feeds.live.plan import FeedPlan
from streamroute_services.feeds.live.poller import Poll
from streamroute_services.feeds.live.providers import PROVIDERS
from streamroute_services.feeds.payloads import gather, split_forecast
from streamroute_services.feeds.request import Update

REPLY_BYTES = 32 * 2**20
_READERS = {"open-meteo": open_meteo, "met-norway": met_norway, "nws": nws_gridpoint}
_FAILURES_IN_A_ROW = 3
"""A single place may be broken for days; more than a few mean an outage."""
_NWS_LOOKUP_S = 86_400
_NWS_GRIDPOINT = re.compile(r"/gridpoints/\w+/\d+,\d+$")

_Places = tuple[GridPoint, ...]


class WeatherPoller:
    def __init__(self, plan: FeedPlan, fetcher: Fetcher, console: Console) -> None:
        self._provider = PROVIDERS[plan.name]
        self.every_s = plan.every_s or self._provider.every_s
        self._plan = plan
        self._fetcher = fetcher
        self._console = console
        self._grid: ProviderGrid | None = None
        self._outside: set[_Places] = set()
        self._failed: Counter[_Places] = Counter()
        self._sent: dict[_Places, tuple[bytes, float]] = {}
        """The digest of each request's forecasts, and when they were first seen."""

    async def poll(self, poll: Poll) -> None:
        grid = self._grid_for(poll)
        size = self._provider.places_a_request
        requests = [tuple(grid.places[first : first + size]) for first in range(0, len(grid.places), size)]
        new: list[Update] = []
        versions = {}
        failures = []
        in_a_row = 0
        # Places that keep failing go last, where they cannot hold up the others.
        for places in sorted(requests, key=self._failed.__getitem__):
            try:
                forecasts = await self._forecasts(places, poll.forecast_hours)
            except FetchError as error:
                failures.append(error)
                self._failed[places] += 1
                in_a_row += 1
                is_refusal = error.status in (None, HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.FORBIDDEN)
                if is_refusal or error.wait_s or in_a_row == _FAILURES_IN_A_ROW:
                    break
                continue
            in_a_row = self._failed[places] = 0
            # Of the forecasts, since Open-Meteo's replies differ each time in `generationtime_ms`.
            digest = hashlib.sha256(encode(forecasts)).digest()
            sent_digest, issued = self._sent.get(places, (b"", 0.0))
            if digest != sent_digest:
                issued = poll.now_s
            elif not poll.resend:
                continue
            versions[places] = digest, issued
            new += [{"issued": issued} | forecast | {"radius_m": grid.radius_m} for forecast in forecasts]
        if new:
            await poll.send(gather(part for forecast in new for part in split_forecast(forecast)))
        self._sent |= versions
        if failures:
            raise failures[-1]
        if self._outside.issuperset(requests):
            raise InputError("no place in the area has a forecast; the NWS covers only the United States")

    def _grid_for(self, poll: Poll) -> ProviderGrid:
        if poll.area is None:
            raise InputError("the service's network has no latitudes and longitudes to ask about")
        is_public = self._plan.base_url is None
        allowed = self._provider.most_places(self.every_s) if is_public else self._provider.places_a_poll
        grid = choose_grid(
            poll.area, most_places=self._plan.places or allowed, finest_m=self._provider.finest_m
        )
        if grid != self._grid:
            self._grid = grid
            self._console.say(
                f"places: {len(grid.places):,}, each reaching {grid.radius_m / 1000:,.0f} km. "
                f"{self._provider.credit}"
            )
        return grid

    async def _forecasts(self, places: _Places, hours: float) -> list[Update]:
        url: URL | None = self._url(*self._provider.question(places, hours))
        if url and self._plan.name == "nws":
            url = await self.nws_gridpoint(url, places)
        if url is None:
            return []
        # Kept for the interval, so that a retry spends no calls on the places that did answer.
        document = await self._document(url, keep_s=self.every_s)
        convert: Converter = _READERS[self._plan.name].forecasts
        if self._plan.name == "open-meteo":
            document = open_meteo.at_places(document, [(place.lon, place.lat) for place in places])
        warnings: list[str] = []
        try:
            forecasts = await asyncio.to_thread(convert, document, self._plan.source_name, warnings.append)
        except InputError as error:
            raise FetchError(f"the reply is no forecast: {error}", HTTPStatus.OK) from None
        for warning in warnings:
            self._console.warn(warning)
        return forecasts

    async def nws_gridpoint(self, point: URL, places: _Places) -> URL | None:
        if places in self._outside:
            return None
        try:
            link = (await self._document(point, keep_s=_NWS_LOOKUP_S))["properties"]["forecastGridData"]
            # Only the path is taken, so that a reply cannot send us to another host.
            path = link and _NWS_GRIDPOINT.findall(link)[0]
        except FetchError as error:
            if error.status != HTTPStatus.NOT_FOUND or places in self._sent:
                raise
            path = None
        except (LookupError, TypeError):
            raise FetchError("the reply names no forecastGridData", HTTPStatus.OK) from None
        if path:
            return self._url(path, {})
        self._outside.add(places)
        self._console.warn(f"the NWS has no forecast for latitude {places[0].lat}, longitude {places[0].lon}")
        return None

    def _url(self, path: str, query: dict[str, str]) -> URL:
        """The base URL's own query is kept, for a key or a choice of model."""
        base = URL(self._plan.base_url or self._provider.base_url)
        return base.with_path(base.path.rstrip("/") + path).with_query(query | dict(base.query))

    async def _document(self, url: URL, *, keep_s: float) -> Any:
        copy = await self._fetcher.get(url, limit=REPLY_BYTES, keep_s=keep_s)
        try:
            return orjson.loads(b"".join(read_chunks(copy.path, limit=REPLY_BYTES)))
        except orjson.JSONDecodeError:
            copy.fresh_until = 0
            copy.conditions = {}
            raise FetchError("the reply is not JSON", HTTPStatus.OK) from None
