"""Binds a query's rules to the forecasts as they are now."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Records
from streamroute.errors import InputError
from streamroute.messages import Rule, convert
from streamroute.weather.addresses import addresses
from streamroute.weather.checks import CHECK
from streamroute.weather.forecasts import Forecasts
from streamroute.weather.layer import Layer, Lease

# Confidences are stored in single precision, and a chance equal to the threshold must block.
_CHANCE_ROUNDING = 1 - 1e-6


class BoundRules(NamedTuple):
    rules: list[Rule]
    leases: list[list[Lease]]
    """For each rule, the layers of its variable."""
    checks: Records
    views: list[Layer]
    """What each check reads."""

    def last_known(self) -> "BoundRules":
        """The same rules against the held values alone."""
        return _bound(self.rules, self.leases, (True,))


def hold(forecasts: Forecasts, rules: Sequence[Rule], field: str) -> list[list[Lease]]:
    """For each rule, the layers of its variable. This is the only part that needs the engine's lock."""
    leases = []
    for index, rule in enumerate(rules):
        try:
            leases.append([layer.hold() for layer in forecasts.layers(rule.variable, rule.unit)])
            for lease in leases[-1]:
                convert(0.0, rule.variable, rule.unit, lease.layer.unit)
        except InputError as error:
            raise InputError(f"{field}[{index}]: {error}", error.code) from None
    return leases


def bind(rules: Sequence[Rule], leases: list[list[Lease]], persists: bool = False) -> BoundRules:
    for lease in chain.from_iterable(leases):
        lease.layer.prepare(persists)
    # Held values go first, so that a storm which outlasts its forecast is named as one that never lifts.
    return _bound(list(rules), leases, (True, False) if persists else (False,))


def _bound(rules: list[Rule], leases: list[list[Lease]], held: tuple[bool, ...]) -> BoundRules:
    rows = []
    views = []
    for index, rule in enumerate(rules):
        for lease in leases[index]:
            for is_held in held:
                # Held values include the forecast, which then only tells where it has gaps. But a site
                # that has ended must not keep its neighbours' storm off its roads.
                blocks = is_held or True not in held or lease.layer.has_ended_sites
                for view in lease.layer.held_views() if is_held else lease.layer.views():
                    views.append(view)
                    rows.append(_check(view, rule, index, is_held, blocks))
    return BoundRules(rules, leases, np.array(rows, CHECK), views)


def _check(layer: Layer, rule: Rule, index: int, is_held: bool, blocks: bool) -> tuple[float, ...]:
    sign, bound = (1, rule.above or 0.0) if rule.below is None else (-1, rule.below)
    # Rounded like the stored values, so that one equal to the limit stays equal.
    limit = float(np.float32(convert(bound, rule.variable, rule.unit, layer.unit)))
    cells = layer.cells
    node_site = layer.coverage.node_site
    stretches = layer.coverage.stretches
    return (
        *addresses(layer.edges, cells.value, cells.confidence, layer.peaks, node_site, *stretches),
        *(len(layer.edges) - 1, layer.head, layer.capacity, *cells.value.shape[:2], len(layer.peaks)),
        *(len(node_site), len(stretches.first) - 1, len(stretches.sites), index, is_held),
        *(sign, sign * limit if blocks else np.inf, rule.probability * _CHANCE_ROUNDING),
    )
