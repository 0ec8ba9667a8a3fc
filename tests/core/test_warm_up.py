from functools import partial

from streamroute.engine.warmup import _PARTS, _exercise
from streamroute.routing import stepwise


def test_every_warm_up_query_runs_to_its_end():
    assert {reply["status"] for reply in _exercise(*_PARTS)} == {"ok"}


def test_it_reaches_each_form_of_the_stepwise_kernels(monkeypatch):
    called = set()
    for name in "best_entry", "sweep", "trace_on", "trace_back":
        kernel = getattr(stepwise, name)
        noting = partial(
            lambda kernel, *given: called.add((kernel, given[1] is None)) or kernel(*given), kernel
        )
        monkeypatch.setattr(stepwise, name, noting)
    _exercise("others")
    assert len(called) == 5
