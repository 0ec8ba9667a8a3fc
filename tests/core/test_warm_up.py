from streamroute.engine.warmup import _PARTS, _exercise


def test_every_warm_up_query_runs_to_its_end():
    assert {reply["status"] for reply in _exercise(*_PARTS)} == {"ok"}
