"""Travel times against real taxis, each predicted before it sets off."""

from benchmarks.taxis import median_error, read_trips, replay, share_in_range
from tests.samples import sample


def test_learned_times_are_near_those_of_real_taxis(built):
    trips = read_trips(sample("data/positions/porto-taxi-trips.csv.gz"))
    learned, plain = (
        replay(built("porto.osm.pbf"), trips, learn_speeds=learns, every=8) for learns in (True, False)
    )
    assert len(learned) > 70
    assert median_error(learned) < 0.22 < 0.33 < median_error(plain)
    assert 0.65 < share_in_range(learned) < 0.9
