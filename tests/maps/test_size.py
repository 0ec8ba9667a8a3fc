from streamroute.index import Network


def test_a_town_takes_no_more_room_with_turns_than_format_1_did_without(built):
    path = built("porto.osm.pbf")
    assert path.stat().st_size <= 724 * Network(path).node_count
