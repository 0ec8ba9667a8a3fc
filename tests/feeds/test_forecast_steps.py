from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamroute import InputError
from streamroute_services.feeds.forecasts.crop import crop_grid
from streamroute_services.feeds.forecasts.steps import Field, Series, stepped_forecasts
from tests.feeds.reading import series_at

ONE_SITE = crop_grid(np.array([10.0]), np.array([50.0]), np.array([[0]]), None)


def resample(statistic, periods):
    """Both the periods and the result count in hours."""
    fields = [
        Field(int(a * 3600), int(b * 3600), np.array([float(value)])) for (a, b), value in periods.items()
    ]
    forecasts = stepped_forecasts(
        Series("test", 0, None, "precipitation"), ONE_SITE, {statistic: fields}, print
    )
    return {time / 3600: value for time, value in series_at(forecasts, "precipitation", 10, 50).items()}


def test_instants_are_interpolated_and_the_last_holds_for_one_step():
    assert resample("instant", {(4, 4): 9, (0, 0): 1, (1, 1): 3}) == {0: 1, 1: 3, 2: 5, 3: 7, 4: 9}


def test_a_long_gap_between_instants_is_not_bridged():
    assert resample("instant", {(0, 0): 1, (24, 24): 3}) == {0: 1, 24: 3}


def test_an_unknown_instant_spares_its_known_neighbours():
    assert resample("instant", {(0, 0): 1, (2, 2): np.nan, (3, 3): 4}) == {0: 1, 1: None, 2: None, 3: 4}


def test_instants_off_the_hour_keep_their_times():
    assert resample("instant", {(0.5, 0.5): 2, (1.5, 1.5): 4}) == {0.5: 2, 1.5: 4}


def test_the_shortest_maximum_wins_and_gaps_stay_out():
    assert resample("maximum", {(0, 3): 9, (0, 1): 4, (5, 6): 7}) == {0: 4, 1: 9, 2: 9, 5: 7}


def test_parts_of_an_hour_are_kept():
    assert resample("maximum", {(0, 0.5): 9, (0.5, 1): 4}) == {0: 9, 0.5: 4}


def test_a_total_that_rounding_has_lowered_gives_no_negative_rate():
    assert resample("total", {(0, 1): 2, (0, 2): 1.99, (0, 3): 3}) == {0: 2, 1: 0, 2: 1.01}


def test_an_unknown_total_is_not_dry():
    assert resample("total", {(0, 1): 2, (0, 2): np.nan}) == {0: 2, 1: None}


@given(st.lists(st.integers(0, 50), min_size=1, max_size=14), st.integers(1, 14), st.booleans())
def test_rates_are_recovered_from_buckets_of_any_size(rates, bucket, also_since_the_start):
    totals = {}
    for before, hour in pairwise(range(len(rates) + 1)):
        for start in {before // bucket * bucket, *([0] if also_since_the_start else [])}:
            totals[start, hour] = sum(rates[start:hour])
    assert resample("total", totals) == dict(enumerate(rates))


def test_a_period_of_years_is_refused():
    with pytest.raises(InputError, match="the limits are 5,000 hours"):
        resample("total", {(0, 20_000): 1})
